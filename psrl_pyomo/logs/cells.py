"""Hold a table's cells, and read a column strictly as names, numbers or flags, naming the row at fault."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import psutil
from numpy.typing import NDArray

from psrl_pyomo.errors import InputError
from psrl_pyomo.mdp.names import FLOATED_INTEGER, as_name, by_decimal_mark, decimal_mark, parse_number
from psrl_pyomo.mdp.portable.readings import plain_part, written
from psrl_pyomo.mdp.space import Floats, Ints, Mask
from psrl_pyomo.storage import unescape_formula

Codes = NDArray[Any]  # Whole numbers of 32 bits, as a long log has many.
MAX_DIGITS = 17
EMPTY_NAME = "a name is empty. Fill it in, also under a merged cell. If the row is no data, delete it."
UNCALCULATED = "#UNCALCULATED!"  # Stands for a workbook's formula that has no stored value.
# As spreadsheets show them, in several languages.
SHEET_ERROR = re.compile(r"#(N/[ADB]|NV|DIV/0!|NAME\?|NOM\?|[A-Z¡]{3,12}!|¿NOMBRE\?|GETTING_DATA)|Err:5\d\d")
NO_NUMBER = frozenset({"", "na", "n/a", "nan", "null", "none"})
TRUTHS = {
    **dict.fromkeys(("1", "t", "yes", "y", "x", "wahr", "vrai", "verdadero", "vero", "waar"), True),
    **dict.fromkeys(("0", "f", "no", "n", "falsch", "faux", "falso", "onwaar"), False),
}
MEMORY_SHARE = 0.2  # Of the machine's. Reading and checking a table takes about four times its size.


@dataclass(frozen=True)
class Sheet:
    """All of a file's columns, as Arrow arrays. `lines` has the number by which its owner knows each row."""

    label: str
    headings: list[str]
    columns: list[Any]
    lines: Sequence[int] | Ints
    unit: str = "row"
    decimal: str | None = None
    in_order: bool = True
    hides_errors: bool = False


@dataclass(frozen=True)
class Places:
    """Where each row of a table stands: for each file, the words before a row's number, and those numbers."""

    files: Sequence[tuple[str, Sequence[int] | Ints]]

    @cached_property
    def source(self) -> NDArray[np.int32]:
        """The number of each row's file."""
        return np.repeat(np.arange(len(self.files), dtype=np.int32), [len(lines) for _, lines in self.files])

    def where(self, row: int) -> str:
        for prefix, lines in self.files:
            if row < len(lines):
                return f"{prefix} {lines[row]}"
            row -= len(lines)
        raise IndexError(row)


@dataclass(frozen=True)
class Table:
    """A sheet whose wanted columns have been found.

    `columns` go by our names, with the user's `headings`. `others` were not asked for, and go by their headings.
    """

    label: str
    columns: dict[str, Any]
    headings: dict[str, str]
    others: dict[str, Any]
    places: Places
    ignored: tuple[str, ...] = ()  # The headings that the user left out.
    decimal: str | None = None  # The mark that a number has, unless its column shows otherwise.
    in_order: bool = True  # False for the parts of a folder, whose order says nothing.
    hides_errors: bool = False  # Whether an empty cell may be a spreadsheet's error.

    def __len__(self) -> int:
        return sum(len(lines) for _, lines in self.places.files)

    def parts(self, name: str) -> list[str]:
        """List the columns that make up one name, such as `state` and `state 2`."""
        return [column for column in self.columns if column.partition(" ")[0] == name]

    def take(self, rows: Ints) -> "Table":
        """Select rows of one file."""
        [(prefix, lines)] = self.places.files
        return replace(
            self,
            columns={name: cells.take(rows) for name, cells in self.columns.items()},
            others={name: cells.take(rows) for name, cells in self.others.items()},
            places=Places([(prefix, np.asarray(lines)[rows])]),
        )

    def fault(self, column: str, rows: Mask, message: object) -> InputError:
        """Make the error that names the first of some rows."""
        return InputError(f"{self.places.where(int(rows.argmax()))}, `{self.headings[column]}`: {message}")

    def distinct(self, column: str) -> tuple[list[str], Codes]:
        """Give a column's different cells and each row's place among them, but refuse a spreadsheet's errors."""
        texts, codes = distinct(self.columns[column])
        for at, text in enumerate(texts):
            if text == UNCALCULATED:
                cure = "Open the workbook in a spreadsheet program, and save it again."
                raise self.fault(column, codes == at, f"it is a formula with no stored value. {cure}")
            if text.startswith(("#", "Err:")) and SHEET_ERROR.fullmatch(text.strip()):
                raise self.fault(column, codes == at, f"it holds the spreadsheet's error {text}. Correct its formula.")
        return texts, codes

    def coded_names(self, column: str, blanks: bool = False) -> tuple[list[str], Codes]:
        """Read names: the different ones, and each row's place among them. With `blanks`, one may be empty."""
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
        """Read a column that has digits alone: the numbers, and how many digits each was written with."""
        import pyarrow as pa
        import pyarrow.compute as pc

        cells = self.columns[column]
        cells = cells.cast(pa.string()) if pa.types.is_integer(cells.type) else cells
        if cells.null_count or not pa.types.is_string(cells.type) or not pc.all(pc.ascii_is_decimal(cells)).as_py():
            return None
        widths = pc.binary_length(cells).to_numpy()
        return None if widths.max() > MAX_DIGITS else (cells.cast(pa.int64()).to_numpy(), widths)

    def numbers(self, column: str, *, blanks: bool = False) -> Floats:
        """Read finite numbers. With `blanks`, an empty cell is NaN."""
        values = floats(self.columns[column], self.decimal)
        if len(unread := np.flatnonzero(np.isnan(values))):
            cells, codes = distinct(self.columns[column].take(unread))
            for at, cell in enumerate(cells):
                if blanks and cell.strip().casefold() in NO_NUMBER and not self.hides_errors:
                    continue
                self.distinct(column)  # It names a spreadsheet's error.
                row = np.arange(len(values)) == unread[(codes == at).argmax()]
                self._require_filled(column, cell, row)
                try:
                    parse_number(cell)
                except InputError as error:
                    raise self.fault(column, row, error) from None
        return values

    def counts(self, column: str) -> Ints:
        """Read whole numbers. Reading `1.000` wrongly would narrow the intervals, so it is never guessed at."""
        if (plain := self.digits(column)) is not None:
            return plain[0]
        cells, codes = self.distinct(column)
        mark, values = decimal_mark(cells), np.zeros(len(cells), dtype=np.int64)
        for at, cell in enumerate(cells):
            meanings = {value for own, value in by_decimal_mark(cell.strip()).items() if mark in (None, own)}
            if len(meanings) > 1:
                cause = f"the count {cell!r} may be thousands or a decimal. Write it with digits alone."
                raise self.fault(column, codes == at, cause)
            if not meanings or (value := meanings.pop()) < 0 or not value.is_integer():
                raise self.fault(column, codes == at, f"the count {cell!r:.40} is not a whole number of 0 or more.")
            values[at] = min(value, 2.0**62)
        return values[codes]

    def flags(self, column: str, *, amounts: bool = False) -> tuple[Mask, Mask]:
        """Read truths: the cells that are true, and those that are empty. With `amounts`, above 0 is true."""
        cells, codes = self.distinct(column)
        truths = list(map(truth, cells))
        for at, cell in enumerate(cells):
            if not cell.strip():
                self._require_filled(column, cell, codes == at)
            elif truths[at] is None:
                amount = min(by_decimal_mark(cell.strip()).values(), default=-1.0)
                if not amounts or amount < 0:
                    cure = f'Write true or false. If it means something else, give `ignore="{self.headings[column]}"`.'
                    raise self.fault(column, codes == at, f"{cell!r:.40} is neither true nor false. {cure}")
                truths[at] = amount > 0
        return np.array(list(map(bool, truths)))[codes], np.array([one is None for one in truths])[codes]

    def _require_filled(self, column: str, cell: str, rows: Mask) -> None:
        if self.hides_errors and not cell.strip():
            cause = "it is empty, or holds an error that this kind of workbook does not show. Save it as .xlsx or CSV."
            raise self.fault(column, rows, cause)


def joined(tables: Sequence[Table]) -> Table:
    """Put tables end to end. A column that some lack is empty there."""
    import pyarrow as pa

    def stacked(parts: list[dict[str, Any]]) -> dict[str, Any]:
        found = {}
        for name in dict.fromkeys(name for part in parts for name in part):
            own = [part.get(name, pa.nulls(len(table), pa.string())) for part, table in zip(parts, tables, strict=True)]
            own = own if len({cells.type for cells in own}) == 1 else list(map(as_text, own))
            found[name] = pa.chunked_array([chunk for cells in own for chunk in getattr(cells, "chunks", [cells])])
        return found

    return Table(
        tables[0].label,
        stacked([table.columns for table in tables]),
        {name: heading for table in reversed(tables) for name, heading in table.headings.items()},
        stacked([table.others for table in tables]),
        Places([file for table in tables for file in table.places.files]),
        tuple(dict.fromkeys(heading for table in tables for heading in table.ignored)),
        tables[0].decimal if len({table.decimal for table in tables}) == 1 else None,
        all(table.in_order for table in tables),
        any(table.hides_errors for table in tables),
    )


def floats(cells: Any, decimal: str | None = None) -> Floats:
    """Read cells as numbers, with NaN for any that is no finite one. `decimal` is the mark if no cell shows it."""
    import pyarrow as pa
    import pyarrow.compute as pc

    plain = cells
    if pa.types.is_string(cells.type):
        if not pc.min(pc.binary_length(cells)).as_py():
            plain = pc.if_else(pc.equal(cells, ""), None, cells)
        if "," in (decimal, decimal_mark(plain[:100].drop_null().to_pylist())):
            has_points = pc.any(pc.match_substring(plain, ".")).as_py()
            plain = plain if has_points else pc.replace_substring(plain, ",", ".")
    # A short float goes by its digits, as in a CSV. Widened, 0.7 is 0.69999999, and falls into the bin below.
    if cells.type in (pa.float16(), pa.float32()):
        values, places = np.unique(cells.to_numpy(zero_copy_only=False), return_inverse=True)
        plain = pa.array(values.astype(str).astype(float)[places])
    with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
        values = plain.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        return np.where(np.isinf(values), np.nan, values) if np.isinf(values).any() else values
    texts, codes = distinct(cells)
    mark, values = decimal_mark(texts) or decimal, np.full(len(texts), np.nan)
    for at, text in enumerate(texts):
        with suppress(InputError):
            values[at] = parse_number(text, mark)
    return values[codes]


def distinct(cells: Any) -> tuple[list[str], Codes]:
    """Give the different cells as text, in the order in which they first come, and each row's place among them."""
    import pyarrow as pa

    if getattr(cells.type, "unit", "") == "ns":
        cells = cells.cast(pa.string())  # Python's times have no nanoseconds.
    try:
        coded = cells.dictionary_encode("encode")
    except pa.ArrowNotImplementedError:
        coded = pa.array(map(cell_text, cells.to_pylist()), pa.string()).dictionary_encode()
    coded = coded.combine_chunks() if isinstance(coded, pa.ChunkedArray) else coded
    is_float = pa.types.is_floating(coded.dictionary.type)
    values = coded.dictionary.to_numpy(zero_copy_only=False) if is_float else coded.dictionary.to_pylist()
    return list(map(cell_text, values)), coded.indices.to_numpy().astype(np.int32, copy=False)


def as_text(cells: Any) -> Any:
    import pyarrow as pa

    if pa.types.is_string(cells.type):
        return cells.fill_null("")
    texts, codes = distinct(cells)
    return pa.chunked_array([pa.array(texts, pa.string()).take(codes)])


def cell_text(value: Any) -> str:
    """Spell a typed cell as a CSV of the same table would."""
    if isinstance(value, list | tuple | dict | np.ndarray):
        return written(value)
    if isinstance(value, bytes):
        text = value.decode(errors="replace")
        return text if text.isprintable() and "\ufffd" not in text else value.hex()  # A UUID's must stay distinct.
    return "" if value is None or value != value else str(value)


def whole_text(cell: str) -> str:
    """Spell `3.0` as `3`."""
    floated = FLOATED_INTEGER.fullmatch(cell := cell.strip())
    return floated[1] if floated else cell


def truth(cell: str) -> bool | None:
    """Read a cell as true or false, or give None if it is neither."""
    return TRUTHS.get(plain_part(whole_text(cell)).casefold())


def max_table_bytes() -> int:
    return int(MEMORY_SHARE * psutil.virtual_memory().total)
