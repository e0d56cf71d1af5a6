"""Any table, from a file or from memory, as chunks of the wanted columns.

A table is CSV, Parquet, a folder of Parquet, an Arrow file or stream, or an Excel or OpenDocument workbook. In Python
it may also be a pandas, Polars or Arrow table. If several sheets of a workbook could be meant, name one as
`book.xlsx#Sheet2`. A file of another kind is named, with the way to convert it.

- Text may be UTF-8 or UTF-16, with a BOM and any line end. Anything else is read as Windows-1252, with a warning.
- Commas, semicolons, tabs or bars are found from the header, which may be under a title, in any case, with spaces. R's
  `write.table` is read as it is.
- Empty rows, a row of totals and a footnote are skipped, the last two with a warning.
- A merged cell's name or time holds for all of its rows. A merged cost or count is refused, and so is `#DIV/0!` or a
  formula that was never worked out.
- In a folder of Parquet, subfolders such as `action=fast` are columns. The parts have no order in time, unless `step`
  is a clock.
"""

from collections.abc import Callable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

from psrl_pyomo.fileio.arrow_files import ARROW_FILE, ARROW_STREAM, PARQUET, arrow_chunks, folder_chunks, parquet_chunks
from psrl_pyomo.fileio.chunks import Chunk
from psrl_pyomo.fileio.csv_tables import csv_chunks
from psrl_pyomo.fileio.headers import Wanted
from psrl_pyomo.fileio.kinds import DOCUMENTS, first_bytes, naming_kind
from psrl_pyomo.fileio.text import PathLike
from psrl_pyomo.fileio.typed_tables import frame_chunks
from psrl_pyomo.fileio.workbooks import is_workbook, workbook_chunks


def _names_sheet(path: PathLike) -> bool:
    book, mark, _ = str(path).rpartition("#")
    return bool(mark) and not Path(path).exists() and is_workbook(book)


def _sheet_chunks(path: PathLike, wanted: Wanted) -> Iterator[Chunk]:
    book, _, sheet = str(path).rpartition("#")
    return workbook_chunks(book, wanted, sheet)


# How each form is known, and how it is read. Any other file is taken for text.
FORMS: tuple[tuple[Callable[[PathLike], bool], Callable[[PathLike, Wanted], Iterator[Chunk]]], ...] = (
    (_names_sheet, _sheet_chunks),
    (lambda path: Path(path).is_dir(), folder_chunks),
    (lambda path: first_bytes(path).startswith(PARQUET), parquet_chunks),
    (lambda path: first_bytes(path).startswith((ARROW_FILE, ARROW_STREAM)), arrow_chunks),
    (is_workbook, workbook_chunks),
)


def table_label(table: Any) -> str:
    return str(table) if isinstance(table, PathLike) else f"the {type(table).__name__}"


def read_chunks(table: Any, wanted: Wanted, label: str | None = None, streamed: bool = False) -> Iterator[Chunk]:
    """A file is known by its first bytes, whatever its name. `BOOK.xlsx#SHEET` names one sheet of a workbook."""
    if not isinstance(table, PathLike):
        yield from frame_chunks(table, label or table_label(table), wanted)
    elif read := next((read for fits, read in FORMS if fits(table)), None):
        yield from read(table, wanted)
    else:
        chunks = csv_chunks(table, wanted, streamed)
        with naming_kind(table, DOCUMENTS):
            first = list(islice(chunks, 1))
        yield from chain(first, chunks)
