"""Read the tables that people type and export: CSV files and workbooks, whose header may stand under a title."""

import csv
import io
import re
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from psrl_pyomo.errors import InputError, listing
from psrl_pyomo.logs.cells import UNCALCULATED, Sheet
from psrl_pyomo.logs.headings import HEADER_WITHIN, NoHeaderError, Wanted, find_header
from psrl_pyomo.mdp.space import Ints
from psrl_pyomo.storage import BLOCK, MAX_LINE_BLOCKS, Content, PathLike, first_bytes

DELIMITERS = ",;\t| "  # The space comes last, as a title may name the columns too.
MAX_SHEET_BYTES = 2**30
ZIPPED, OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
AMOUNTS = ("cost", "reward", "count", "probability")  # Merged over several rows, one may be for each or for all.


def read_csv(path: PathLike, content: Content, choices: Sequence[Wanted]) -> Sheet:
    """Find the delimiter and the header that show the wanted columns, and read the rows below as text."""
    import pyarrow as pa

    top = content[: MAX_LINE_BLOCKS * BLOCK].splitlines(keepends=True)[: HEADER_WITHIN + 1]
    cuts = [(mark, line) for mark in DELIMITERS for line in range(min(len(top), HEADER_WITHIN))]
    delimiter, line = cuts[find_header(path, [_cells(top[line], mark) for mark, line in cuts], choices)[0]]
    headings, start = _cells(top[line], delimiter), sum(map(len, top[: line + 1]))
    first_row = top[line + 1] if line + 1 < len(top) else b""
    if re.match(rb'"1"', first_row) and len(_cells(first_row, delimiter)) == len(headings) + 1:
        headings = ["", *headings]  # R begins each row with its number, which has no heading.
    body, quoted = pa.py_buffer(content)[start:], content.find(b'"', start) >= 0
    if quoted and delimiter != " " and (padded := f'{delimiter} "'.encode()) in top[line] + first_row:
        body = pa.py_buffer(content[start:].replace(padded, f'{delimiter}"'.encode()))
    if not body.size:
        return Sheet(str(path), headings, [pa.array([], pa.string())] * len(headings), [])
    table, odd = _parse_csv(path, body, len(headings), delimiter, quoted)
    lines = (
        _csv_lines(path, table, odd, line + 1, delimiter) if odd or quoted else range(line + 2, line + 2 + len(table))
    )
    return Sheet(str(path), headings, table.columns, lines, "line", "," if delimiter == ";" else None)


def _parse_csv(path: PathLike, body: Any, width: int, delimiter: str, quoted: bool) -> tuple[Any, list[Any]]:
    """Give Arrow's table and the rows of another width. The table is None if one of those has several cells."""
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    names, odd = list(map(str, range(width))), list[Any]()
    dialect = {"delimiter": delimiter, "newlines_in_values": quoted, "ignore_empty_lines": False}

    def skip(row: Any) -> str:
        odd.append(row)
        return "skip" if row.number is not None and row.actual_columns == 1 else "error"

    def parse(threads: bool) -> Any:
        return arrow_csv.read_csv(
            body,
            arrow_csv.ReadOptions(column_names=names, use_threads=threads, block_size=2 * MAX_LINE_BLOCKS * BLOCK),
            arrow_csv.ParseOptions(**dialect, invalid_row_handler=None if threads else skip),
            arrow_csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, pa.string())),
        )

    with suppress(pa.ArrowInvalid):
        return parse(threads=True), []
    try:
        return parse(threads=False), odd  # Only one thread knows the numbers of the rows that it skips.
    except pa.ArrowInvalid as error:
        if not odd:
            raise InputError(f"{path}: it cannot be read as a table ({error}). Check its quotes.") from None
        return None, odd


def _cells(line: bytes | bytearray, delimiter: str) -> list[str]:
    text = line.decode(errors="replace").lstrip("#").rstrip("\r\n")
    with suppress(csv.Error):
        return next(csv.reader([text], delimiter=delimiter, skipinitialspace=delimiter != " "), [])
    return []


def _csv_lines(path: PathLike, table: Any, odd: list[Any], header: int, delimiter: str) -> Ints:
    """Give each row's line. Of the rows of another width, only comments and a footnote may be skipped."""
    import pyarrow.compute as pc

    for later, row in enumerate(reversed(odd)):
        is_last = table is not None and row.number + later == len(table) + len(odd)
        if row.actual_columns > 1 or not (is_last or re.fullmatch(r"[\s\x1a]*|#.*", row.text)):
            raise InputError(
                f"{path}, line {header + row.number}: {row.actual_columns} cells under {row.expected_columns} "
                "headings. Give every row all of its cells, and put quotes round any that holds the delimiter."
            )
    rows = np.delete(np.arange(len(table) + len(odd)), [row.number - 1 for row in odd])
    breaks = np.sum([pc.count_substring(cells, "\n").to_numpy() for cells in table.columns], axis=0)
    lines = header + 1 + rows + np.cumsum(breaks) - breaks
    swallowed = f"\n(?:[^\n]*{re.escape(delimiter)}){{{min(table.num_columns, 3) - 1}}}"
    for cells in table.columns if breaks.any() else ():
        if (row := pc.index(pc.match_substring_regex(cells, swallowed), True).as_py()) >= 0:
            raise InputError(f"{path}, line {lines[row]}: a quote runs on over the next rows. Close or remove it.")
    return lines


def is_workbook(path: PathLike) -> bool:
    if (head := first_bytes(path)).startswith(ZIPPED):
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            return not WORKBOOK_PARTS.isdisjoint(archive.namelist())
    return head.startswith(OLD_EXCEL) and not str(path).lower().endswith(".doc")


def read_workbook(path: PathLike, choices: Sequence[Wanted], only: str | None = None) -> Sheet:
    """Read the one sheet that has the wanted columns."""
    import pyarrow as pa
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        is_xlsx, has_formulas = _inspect(path)
        with Path(path).open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        if only is not None and only not in book.sheet_names:
            raise InputError(f"{path}: it has no sheet {only!r}. Its sheets are {listing(book.sheet_names)}.")
        sheets = {name: book.get_sheet_by_name(name) for name in ([only] if only else book.sheet_names)}
    except (CalamineError, zipfile.BadZipFile, OSError) as error:
        raise InputError(f"{path}: this workbook cannot be read ({error}). Save it again as .xlsx or CSV.") from None
    headers, faults = {}, []
    for name, sheet in sheets.items():
        top = [list(map(_sheet_text, row)) for row in sheet.to_python(skip_empty_area=False, nrows=HEADER_WITHIN)]
        try:
            headers[name] = find_header(f"{path}, sheet {name!r}", top, choices)
        except NoHeaderError as fault:
            faults.append((sheet.total_height, fault))
    if len(headers) > 1:
        raise InputError(
            f"{path}: the sheets {listing(headers)} all have these columns, and may overlap. "
            f"Name each that you mean, as in '{path}#{next(iter(headers))}'."
        )
    if not headers:
        raise max(faults, key=lambda fault: fault[0])[1]
    [(name, (line, wanted))] = headers.items()
    label, rows = f"{path}, sheet {name!r}", sheets[name].to_python(skip_empty_area=False)
    if has_formulas:
        _show_errors(path, name, rows)
    headings = list(map(_sheet_text, rows[line]))
    amounts = {place for column, place in wanted.places(label, headings).items() if column in AMOUNTS}
    for (first, column), (last, right) in sheets[name].merged_cell_ranges or ():
        if line < first < min(last, len(rows)) and column == right < len(headings):  # Only its first cell has a value.
            if column in amounts and rows[first][column] != "":
                raise InputError(
                    f"{label}, row {first + 1}, `{headings[column]}`: one cell is merged over several rows, so it may "
                    "be the amount of each or of all. Give each row its own."
                )
            for row in rows[first + 1 : last + 1]:
                row[column] = rows[first][column]
    columns = [pa.array(list(map(_sheet_text, cells[line + 1 :])), pa.string()) for cells in zip(*rows, strict=True)]
    return Sheet(label, headings, columns, range(line + 2, len(rows) + 1), hides_errors=not is_xlsx)


def _inspect(path: PathLike) -> tuple[bool, bool]:
    """Say whether a workbook is an .xlsx, and whether it then has a formula or an error."""
    if not first_bytes(path).startswith(ZIPPED):
        return False, False
    with zipfile.ZipFile(path) as book:
        if sum(part.file_size for part in book.infolist()) > MAX_SHEET_BYTES:
            raise InputError(f"{path}: unpacked, it has over 1 GiB, the limit for a workbook. Save it as CSV.")
        sheets = (book.read(name) for name in book.namelist() if re.fullmatch(r"xl/worksheets/.*\.xml", name))
        return "xl/workbook.xml" in book.namelist(), any(re.search(rb"[<:]f[ >/]| t=.e.[ >]", xml) for xml in sheets)


def _show_errors(path: PathLike, name: str, rows: list[list[Any]]) -> None:
    """Fill in the errors and idle formulas, which calamine gives as empty. openpyxl sees them, but is far slower."""
    import openpyxl

    content = Path(path).read_bytes()
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True)
    values = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    formulas = []
    for sheet in (book[name], values[name]):
        sheet.reset_dimensions()
    for number, cells in enumerate(zip(book[name].iter_rows(), values[name].iter_rows(), strict=True)):
        for place, (written, value) in enumerate(islice(zip(*cells, strict=True), len(rows[0]))):
            if value.data_type == "e":
                rows += [[""] * len(rows[0]) for _ in range(len(rows), number + 1)]
                rows[number][place] = value.value
            elif written.data_type == "f" and number < len(rows):
                formulas.append((number, place, value))
    # Programs that write formulas cannot work them out. openpyxl stores no value, and XlsxWriter 0 for each.
    all_zero = getattr(book.calculation, "fullCalcOnLoad", False) and all(cell.value == 0 for _, _, cell in formulas)
    for number, place, cell in formulas:
        if all_zero or (cell.value is None and cell.data_type not in ("s", "str")):
            rows[number][place] = UNCALCULATED


def _sheet_text(cell: Any) -> str:
    """Spell a cell as its workbook shows it: a whole number is held as a float, but has no point."""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
