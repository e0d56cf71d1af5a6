"""Some rows of a table, held as Arrow columns, and read as names or numbers with the row at fault named."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.headers import Wanted
from psrl_pyomo.fileio.names import as_name, unescape_formula
from psrl_pyomo.fileio.numbers import BLANK_CELLS, decimal_mark, parse_count, parse_number
from psrl_pyomo.numerics.arrays import Floats, Ints, Mask
from psrl_pyomo.portable.readings import column_key
from psrl_pyomo.portable.spelling import written

Codes = NDArray[np.int32]
MAX_DIGITS = 17
EMPTY_NAME = "a name is empty. Fill it in, also under a merged cell. If the row only sums up others, delete it."
UNCALCULATED = "#UNCALCULATED!"  # Stands for a workbook's formula that has no stored value.
# As spreadsheets show them, in several languages.
SHEET_ERROR = re.compile(r"#(N/[ADB]|NV|DIV/0!|NAME\?|NOM\?|[A-Z¡]{3,12}!|¿NOMBRE\?|GETTING_DATA)|Err:5\d\d")


@dataclass
class Layout:
    """What all chunks of a table share. Of several columns under one name, the second is `state 2`, and so on."""

    label: Any
    unit: str  # What its owner calls a row.
    headings: list[str]  # As they are written.
    wanted: Wanted
    delimiter: str = ""
    in_order: bool = True  # False for one of several parts whose order says nothing.

    def __post_init__(self) -> None:
        self.header = list(map(column_key, self.headings))
        self.places = self.wanted.places(str(self.label), self.header)
        self.footnote: str | None = None  # Where one stood. No row may follow it.
        self.parts = {
            name: [name, *(f"{name} {at}" for at in range(2, len(places) + 1))] for name, places in self.places.items()
        }
        self.column_at = {
            at: part for name, places in self.places.items() for at, part in zip(places, self.parts[name], strict=True)
        }
        self.key_place, self.key = next(iter(self.column_at.items()))
        self.marks: dict[str, str | None] = {}  # The decimal mark that each column has shown so far.

    @property
    def row_prefix(self) -> str:
        """What stands before a row's number in a message."""
        return f"{self.label}, {self.unit}"

    def heading(self, column: str) -> str:
        return self.headings[next(at for at, name in self.column_at.items() if name == column)].strip()

    def unused(self) -> list[str]:
        return [heading.strip() for at, heading in enumerate(self.headings) if at not in self.column_at and heading]

    def chunk(self, lines: Sequence[int], columns: Any) -> "Chunk":
        if self.footnote is not None:
            raise InputError(f"{self.footnote}: only its first cell is filled. Fill in the rest, or delete a remark.")
        return Chunk(self, lines, {name: _whole(columns[name]) for name in self.column_at.values()})


def _whole(column: Any) -> Any:
    if hasattr(column, "chunks"):
        return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    return column


def cell_text(value: Any) -> str:
    """As a CSV of the same table would have it."""
    if isinstance(value, list | tuple | dict | np.ndarray):
        return written(value)
    if isinstance(value, bytes):
        return _bytes_text(value)
    return "" if value is None or value != value else str(value)


def _bytes_text(value: bytes) -> str:
    """Bytes that are no text, such as a UUID's, must stay distinct."""
    try:
        text = value.decode()
    except UnicodeDecodeError:
        return value.hex()
    return text if text.isprintable() else value.hex()


class SheetError(InputError):
    """A cell holds a spreadsheet's error in place of a value."""


def _sheet_fault(text: str) -> str:
    if text == UNCALCULATED:
        return "it is a formula with no stored value. Open the workbook in a spreadsheet program, and save it again."
    return f"it holds the spreadsheet's error {text}. Correct its formula."


@dataclass
class Chunk:
    layout: Layout
    lines: Sequence[int]
    columns: dict[str, Any]

    def __len__(self) -> int:
        return len(self.lines)

    def where(self, row: int) -> str:
        return self.locator()(row)

    def locator(self) -> Callable[[int], str]:
        """`where`, without keeping the cells alive."""
        place, lines = self.layout.row_prefix, self.lines
        return lambda row: f"{place} {lines[row]}"

    def distinct(self, column: str, rows: Ints | None = None) -> tuple[list[str], Codes]:
        """The different cells as text, in the order in which they first come, and each row's place among them."""
        import pyarrow as pa

        cells = self.columns[column] if rows is None else self.columns[column].take(rows)
        if pa.types.is_dictionary(cells.type) and (rows is not None or not self.layout.delimiter):
            cells = cells.dictionary_decode()  # Categories may be unused, or in any order.
        if getattr(cells.type, "unit", "") == "ns":
            cells = cells.cast(pa.string())  # Python's times have no nanoseconds.
        try:
            coded = cells if pa.types.is_dictionary(cells.type) else cells.dictionary_encode("encode")
        except pa.ArrowNotImplementedError:
            coded = pa.array(map(cell_text, cells.to_pylist()), pa.string()).dictionary_encode()
        is_float = pa.types.is_floating(coded.dictionary.type)
        values = coded.dictionary.to_numpy(zero_copy_only=False) if is_float else coded.dictionary.to_pylist()
        texts, codes = list(map(cell_text, values)), coded.indices.to_numpy().astype(np.int32, copy=False)
        for at, text in enumerate(texts):
            if text.startswith(("#", "Err:")) and SHEET_ERROR.fullmatch(text.strip()):
                first = int((codes == at).argmax())
                raise SheetError(f"{self.cell(column, first if rows is None else rows[first])}: {_sheet_fault(text)}")
        return texts, codes

    def cell(self, column: str, row: int) -> str:
        return f"{self.where(row)}, `{self.layout.heading(column)}`"

    def fault(self, column: str, rows: Mask, message: object) -> InputError:
        return InputError(f"{self.cell(column, int(rows.argmax()))}: {message}")

    def coded_names(self, column: str, blanks: bool = False) -> tuple[list[str], Codes]:
        cells, codes = self.distinct(column)
        for at, cell in enumerate(cells):
            if not blanks and not cell.strip():
                raise self.fault(column, codes == at, EMPTY_NAME)
            try:
                cells[at] = as_name(unescape_formula(cell.strip())) if cell.strip() else ""
            except InputError as error:
                raise self.fault(column, codes == at, error) from None
        return cells, codes

    def names(self, column: str) -> list[str]:
        cells, codes = self.coded_names(column)
        return list(map(cells.__getitem__, codes.tolist()))

    def digits(self, column: str) -> tuple[Ints, Ints] | None:
        """A column of whole numbers with no sign, and how many digits each was written with."""
        import pyarrow as pa
        import pyarrow.compute as pc

        cells = self.columns[column]
        cells = cells.cast(pa.string()) if pa.types.is_integer(cells.type) else cells
        if cells.null_count or not pa.types.is_string(cells.type) or not pc.all(pc.ascii_is_decimal(cells)).as_py():
            return None
        widths = pc.binary_length(cells).to_numpy()
        return None if widths.max() > MAX_DIGITS else (cells.cast(pa.int64()).to_numpy(), widths)

    def plain_numbers(self, column: str, blanks: bool = False) -> Floats | None:
        """The column, if no cell needs a second look."""
        import pyarrow as pa
        import pyarrow.compute as pc

        cells = self.columns[column]
        cells = cells.dictionary_decode() if pa.types.is_dictionary(cells.type) else cells
        if pa.types.is_floating(cells.type) and cells.type != pa.float64():
            # By its digits, as in a CSV. Widened, a single 0.7 is 0.69999999, and falls into the bin below.
            coded = cells.cast(pa.float32()).dictionary_encode()
            digits = coded.dictionary.to_numpy().astype(cells.type.to_pandas_dtype()).astype(str)
            cells = pa.array(digits.astype(float)).take(coded.indices)
        elif pa.types.is_string(cells.type):
            if self.layout.marks.get(column) == "," and not pc.any(pc.match_substring(cells, ".")).as_py():
                cells = pc.replace_substring(cells, ",", ".")
            elif self.layout.marks.get(column) == ",":
                return None
            if blanks and not pc.min(pc.binary_length(cells)).as_py():
                cells = pc.if_else(pc.equal(cells, ""), None, cells)
        try:
            values = cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            return None
        return values if (np.isfinite(values) | (blanks & np.isnan(values))).all() else None

    def numbers(self, column: str, *, whole: bool = False, blanks: bool = False) -> Floats:
        """The column as finite numbers. With `blanks`, an empty cell is NaN."""
        if whole and (plain := self.digits(column)) is not None:
            return plain[0].astype(float)
        if not whole and (values := self.plain_numbers(column, blanks)) is not None:
            return values
        cells, codes = self.distinct(column)
        mark, parsed = self.decimal_mark(column, cells, whole), np.full(len(cells), np.nan)
        for at, cell in enumerate(cells):
            try:
                if not (blanks and cell.strip().casefold() in BLANK_CELLS):
                    parsed[at] = parse_count(cell, mark) if whole else parse_number(cell, mark)
            except InputError as error:
                raise self.fault(column, codes == at, error) from None
        return parsed[codes]

    def decimal_mark(self, column: str, cells: list[str], whole: bool = False) -> str | None:
        marks, delimiter = self.layout.marks, self.layout.delimiter
        mark = marks[column] = marks.get(column) or decimal_mark(cells)
        if mark is None and whole and delimiter == ",":
            return "." if any("," in cell and not cell.endswith(",000") for cell in cells) else None
        if mark is None and not whole and delimiter == ";" and not any("." in cell for cell in cells):
            return ","
        return mark
