"""Any table, from a file or from memory, as chunks of the wanted columns."""

import zipfile
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any

from psrl_pyomo.fileio.chunks import Chunk
from psrl_pyomo.fileio.csv_tables import csv_chunks
from psrl_pyomo.fileio.headers import Wanted
from psrl_pyomo.fileio.kinds import DOCUMENTS, first_bytes, naming_kind
from psrl_pyomo.fileio.text import PathLike
from psrl_pyomo.fileio.typed_tables import arrow_file_chunks, frame_chunks, workbook_chunks

ARROW_MARKS = {b"PAR1": "parquet", b"ARROW1": "arrow"}
WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}


def table_label(table: Any) -> str:
    return str(table) if isinstance(table, PathLike) else f"the {type(table).__name__}"


def read_chunks(table: Any, wanted: Wanted, label: str | None = None, streamed: bool = False) -> Iterator[Chunk]:
    """A file is known by its first bytes, whatever its name. `BOOK.xlsx#SHEET` names one sheet of a workbook."""
    if not isinstance(table, PathLike):
        yield from frame_chunks(table, label or table_label(table), wanted)
        return
    book, mark, sheet = str(table).rpartition("#")
    if mark and not Path(table).exists() and _is_workbook(book):
        yield from workbook_chunks(book, sheet, wanted)
        return
    if kind := next((kind for mark, kind in ARROW_MARKS.items() if first_bytes(table).startswith(mark)), None):
        yield from arrow_file_chunks(table, kind, wanted)
    elif _is_workbook(table):
        yield from workbook_chunks(table, None, wanted)
    else:
        chunks = csv_chunks(table, wanted, streamed)
        with naming_kind(table, DOCUMENTS):
            first = list(islice(chunks, 1))
        yield from chain(first, chunks)


def _is_workbook(path: PathLike) -> bool:
    if (head := first_bytes(path)).startswith(b"PK\x03\x04"):
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            return not WORKBOOK_PARTS.isdisjoint(archive.namelist())
    return head.startswith(b"\xd0\xcf\x11\xe0") and not str(path).lower().endswith(".doc")
