"""The names of a log's states and actions, from one column or several, with readings put in their bins.

`--column state=x,y` joins columns in names such as `3_4`, and `--goal` and `--unsafe` may then be expressions over
them. `--bin temp=50,90` makes the bins `..50`, `50..90` and `90..`. An edge belongs to the bin above it, and an unsafe
region must end at an edge. A policy's controller takes a state as it was logged, as in `act({"temp": 63.2, "valve":
"open"})` or `act((63.2, "open"))`.

Counting episodes needs no bins. For `certify PROBLEM logged`, import readings as they are, with `--column state=temp
--goal 'temp<50' --unsafe 'temp>=90'`. Each reading is then a state, so import again for a new log.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.chunks import EMPTY_NAME, Chunk, Codes
from psrl_pyomo.fileio.numbers import BLANK_CELLS, parse_number
from psrl_pyomo.fileio.text import located
from psrl_pyomo.portable.readings import Readings, bin_names
from psrl_pyomo.portable.spelling import composed, plain_part

UNREAD = BLANK_CELLS | {"nan", "-nan", "+nan", "inf", "-inf", "#n/a", "<na>", "nat", "-", "--", "?", "missing"}


def read_readings(columns: Mapping[str, Any] | None, bins: Mapping[str, Any] | None) -> Readings:
    """Several headings, or edges, come as a list or with commas between."""
    joined = {
        role: text if isinstance(text, str) else ",".join(map(str, text)) for role, text in (columns or {}).items()
    }
    with located("`bins`"):
        listed = {
            name: edges.split(",") if isinstance(edges, str) else np.ravel(edges).tolist()
            for name, edges in (bins or {}).items()
        }
        return Readings(joined, {name: tuple(map(parse_number, edges)) for name, edges in listed.items()})


class Names:
    """Numbers names as they first come. `parts` has each name's cells, column by column.

    A problem may declare two spellings of an accent as two names. Where none is `declared`, they are one.
    """

    def __init__(self, readings: Readings, role: str, declared: bool) -> None:
        self._declared = declared
        self._edges = list(map(readings.edges, readings.headings(role)))
        self._numbers: dict[str, int] = {}
        self._spellings: dict[str, str] = {}
        self.names, self.parts = list[str](), list[tuple[str, ...]]()

    def column(self, chunk: Chunk, role: str, blanks: bool = False) -> Codes:
        """With `blanks`, a row whose cells are all empty has the name ''."""
        columns = chunk.layout.parts[role]
        edges = self._edges if len(columns) == len(self._edges) else [None] * len(columns)
        rows: list[tuple[str, ...]] = [()]
        codes: Codes = np.zeros(0, dtype=np.int32)
        for column, own_edges in zip(columns, edges, strict=True):
            cells, own = (
                chunk.coded_names(column, blanks) if own_edges is None else _binned(chunk, column, own_edges, blanks)
            )
            if len(columns) == 1 and own_edges is None:
                rows, codes = [(cell,) for cell in cells], own
                continue
            keys = own if column == columns[0] else codes.astype(np.int64) * len(cells) + own
            keys, first, place = np.unique(keys, return_index=True, return_inverse=True)
            order = np.argsort(first)
            codes, cells = np.argsort(order).astype(np.int32)[place], list(map(plain_part, cells))
            rows = [(*rows[key // len(cells)], cells[key % len(cells)]) for key in keys[order].tolist()]
        return np.array([self._number(chunk, role, parts, codes, at) for at, parts in enumerate(rows)], np.int32)[codes]

    def _number(self, chunk: Chunk, role: str, parts: tuple[str, ...], codes: Codes, at: int) -> int:
        if any(parts) and not all(parts):
            raise chunk.fault(chunk.layout.parts[role][parts.index("")], codes == at, EMPTY_NAME)
        number = self.number(parts)
        known = self.parts[number]
        if len(known) == len(parts) and known != self._spelled(parts):
            clash = f"{parts} and {known} would both be named {self.names[number]!r}. Replace the underscores in one."
            raise chunk.fault(role, codes == at, clash)
        return number

    def number(self, parts: tuple[str, ...]) -> int:
        parts = self._spelled(parts)
        name = "_".join(filter(None, parts))
        if (number := self._numbers.setdefault(name, len(self.names))) == len(self.names):
            self.names.append(name)
            self.parts.append(parts)
        return number

    def _spelled(self, parts: tuple[str, ...]) -> tuple[str, ...]:
        """An accent may be one character or two. Each cell is spelled as it first was."""
        if self._declared or all(map(str.isascii, parts)):
            return parts
        return tuple(self._spellings.setdefault(composed(part), part) for part in parts)


def _binned(chunk: Chunk, column: str, edges: tuple[float, ...], blanks: bool) -> tuple[list[str], Codes]:
    """A word among the readings, such as a goal's name, stays a name."""
    names = bin_names(edges)
    if (values := chunk.plain_numbers(column)) is not None:
        return names, np.searchsorted(edges, values, side="right").astype(np.int32)
    cells, codes = chunk.coded_names(column, blanks)
    mark = chunk.decimal_mark(column, cells)
    for at, cell in enumerate(cells):
        try:
            cells[at] = names[int(np.searchsorted(edges, parse_number(cell, mark), side="right"))]
        except InputError as error:
            if cell and cell not in names and (re.search(r"\d", cell) or cell.casefold() in UNREAD):
                raise chunk.fault(column, codes == at, error) from None
    return cells, codes
