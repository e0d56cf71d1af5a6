"""Excel and OpenDocument workbooks: the one sheet that has the wanted columns."""

import io
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from psrl_pyomo.errors import InputError, listing
from psrl_pyomo.fileio.chunks import Chunk, Layout
from psrl_pyomo.fileio.headers import HEADER_WITHIN, NoHeaderError, Wanted, find_header
from psrl_pyomo.fileio.kinds import first_bytes
from psrl_pyomo.fileio.sheet_errors import (
    OLD_EXCEL,
    ZIPPED,
    Span,
    old_excel_errors,
    open_document_spans,
    unreadable_workbook,
    with_errors_as_text,
)
from psrl_pyomo.fileio.text import PathLike
from psrl_pyomo.fileio.text_rows import chunk_of_rows

WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
AMOUNTS = ("cost", "reward", "count", "probability")  # Merged over several rows, one may be for each or for all.


def is_workbook(path: PathLike) -> bool:
    if (head := first_bytes(path)).startswith(ZIPPED):
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            return not WORKBOOK_PARTS.isdisjoint(archive.namelist())
    return head.startswith(OLD_EXCEL) and not str(path).lower().endswith(".doc")


def workbook_chunks(path: PathLike, wanted: Wanted, sheet: str | None = None) -> Iterator[Chunk]:
    sheets, merged = _read_sheets(path, sheet)
    headers, faults = {}, []
    for name, rows in sheets.items():
        candidates = ((line, "", list(map(_sheet_text, row))) for line, row in enumerate(rows[:HEADER_WITHIN], 1))
        try:
            headers[name] = find_header(f"{path}, sheet {name!r}", candidates, wanted)
        except NoHeaderError as fault:
            faults.append((len(rows), fault))
    if len(headers) > 1:
        raise InputError(
            f"{path}: the sheets {listing(headers)} all have these columns, and may overlap. "
            f"Name each that you mean, as in '{path}#{next(iter(headers))}'."
        )
    if not headers:
        raise max(faults, key=lambda fault: fault[0])[1]
    [(name, (line, _, headings))] = headers.items()
    layout, rows = Layout(f"{path}, sheet {name!r}", "row", headings, wanted), sheets[name]
    _fill_down(layout, rows, (span for span in merged[name] if span[0][0] >= line))
    if rows[line:]:
        cells = [list(map(_sheet_text, row)) for row in rows[line:]]
        yield from chunk_of_rows(layout, range(line + 1, len(rows) + 1), cells)


def _read_sheets(path: PathLike, sheet: str | None) -> tuple[dict[str, list[list[Any]]], dict[str, list[Span]]]:
    """Each sheet's rows, and its merged ranges."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(with_errors_as_text(path)))
        if sheet is not None and sheet not in book.sheet_names:
            raise InputError(f"{path}: it has no sheet {sheet!r}. Its sheets are {listing(book.sheet_names)}.")
        sheets, merged = {}, open_document_spans(path)
        for name in [sheet] if sheet else book.sheet_names:
            own = book.get_sheet_by_name(name)
            sheets[name] = own.to_python(skip_empty_area=False)
            merged.setdefault(name, own.merged_cell_ranges or [])
    except (CalamineError, zipfile.BadZipFile, SyntaxError, OSError) as error:
        raise unreadable_workbook(path, error) from None
    for name, row, column, text in old_excel_errors(path):
        with suppress(LookupError):
            sheets[name][row][column] = text
    return sheets, merged


def _fill_down(layout: Layout, rows: list[list[Any]], spans: Iterable[Span]) -> None:
    """Only the first cell of a merged range has its value."""
    for (top, column), (bottom, right) in spans:
        down_one_column = right <= column and bottom != top
        if column not in layout.column_at or not down_one_column or top >= len(rows) or rows[top][column] == "":
            continue
        if layout.column_at[column] in AMOUNTS:
            raise InputError(
                f"{layout.label}, row {top + 1}, `{layout.headings[column]}`: one cell is merged over several rows, "
                "so it may be the amount of each or of all. Give each row its own."
            )
        for row in rows[top + 1 : bottom + 1]:
            row[column] = rows[top][column]


def _sheet_text(cell: Any) -> str:
    """A workbook holds every number as a float, and shows a whole one with no point."""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
