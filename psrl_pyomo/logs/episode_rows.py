"""Logs that have a row for each episode, with lists in its cells, made into a row for each step."""

import ast
import json
import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from psrl_pyomo.errors import logger
from psrl_pyomo.fileio.chunks import Chunk, cell_text
from psrl_pyomo.fileio.headers import Wanted
from psrl_pyomo.fileio.typed_tables import decoded
from psrl_pyomo.logs.columns import FLAGS
from psrl_pyomo.numerics.arrays import Ints, ranges
from psrl_pyomo.portable.spelling import split_outside_brackets

TELLING_ROWS = 200
DISTINCT_SHARE = 0.9  # An episode that is listed twice should be refused, and not make the rows look like steps.
FOR_ALL_STEPS = ("episode", "unsafe", "state", "action")  # One value of these holds for the whole episode.
_LIST = re.compile(r"(?s)\s*(?:\[(.*)\]|c?\((.*)\)|\{([^:]*)\})\s*")


def holds_episodes(table: Chunk) -> bool:
    """A state may be a list too, such as a position. Then all have one length, and an episode has several rows."""
    head = {name: _lists(column.slice(0, TELLING_ROWS)) for name, column in table.columns.items()}
    listed = {name for name, lists in head.items() if lists is not None}
    if "state" not in listed or "count" in head:
        return False
    if "episode" in head and len(table.distinct("episode")[0]) < DISTINCT_SHARE * len(table):
        return False
    if listed & {"cost", "reward", "step", *FLAGS}:
        return True
    lengths = _lengths(head["state"])
    uneven = lengths.min() < lengths.max()
    if "next_state" not in head:
        return bool(uneven) or "episode" in head
    return bool(uneven) and "action" in listed and np.array_equal(lengths, _lengths(head["action"]))


def as_steps(table: Chunk, prefix: str) -> Chunk:
    """Unnamed episodes are numbered after `prefix`."""
    import pyarrow as pa

    episodes, columns = _Episodes(table), dict[str, Any]()
    for role, parts in table.layout.parts.items():
        for name in parts:
            columns |= episodes.spread(role, name)
    if "episode" not in columns:
        columns["episode"] = pa.array([f"{prefix}:{line}" for line in table.lines]).take(episodes.row)
    elif "step" not in columns:
        columns["step"] = pa.array(episodes.index)  # So that an episode that is given twice is found.
    by_role: dict[str, list[str]] = {}
    for name in columns:
        by_role.setdefault(name.partition(" ")[0], []).append(name)
    wanted = Wanted(list(by_role), renamed={role: ",".join(names) for role, names in by_role.items()})
    layout = replace(table.layout, headings=list(columns), wanted=wanted, delimiter="")
    lines = np.asarray(table.lines)[episodes.row].tolist()
    return layout.chunk(lines, {name: decoded(column) for name, column in columns.items()})


class _Episodes:
    """`row` and `index` have each step's episode, and its place in that."""

    def __init__(self, table: Chunk) -> None:
        self._table = table
        self._lists = {name: found for name, cells in table.columns.items() if (found := _lists(cells)) is not None}
        if "state" not in self._lists:
            plain = np.array([_items(cell) is None for cell in table.columns["state"].to_pylist()])
            raise table.fault("state", plain, "it is no whole list, as the others are. Correct it.")
        self._states = _lengths(self._lists["state"])
        per_step = (name for name in ("next_state", "action", "reward", "cost", *FLAGS) if name in self._lists)
        # With one state more than steps, the last is where the episode ended.
        self._with_last = self._states[0] == _lengths(self._lists[next(per_step, "state")])[0] + 1
        self._steps = self._states - 1 if self._with_last else self._states
        if (empty := self._steps < 1).any():
            raise table.fault("state", empty, "the episode has no step. It may be an accident, so give it one.")
        self.row = np.repeat(np.arange(len(table)), self._steps)
        self.index = ranges(np.zeros_like(self._steps), self._steps)

    def spread(self, role: str, name: str) -> dict[str, Any]:
        """The columns of steps that one column makes."""
        import pyarrow as pa

        cells, layout = self._table.columns[name], self._table.layout
        if name in self._lists:
            return self._spread_list(role, name)
        if role in FOR_ALL_STEPS:
            return {name: cells.take(self.row)}
        if role in FLAGS:
            return {name: cells.take(pa.array(self.row, mask=self.index < self._steps[self.row] - 1))}
        logger.warning(f"{layout.label}: its `{layout.heading(name)}` has one value an episode, and is not read.")
        return {}

    def _spread_list(self, role: str, name: str) -> dict[str, Any]:
        sizes = _lengths(self._lists[name])
        by_state = role == "state" or (role in ("step", "unsafe") and sizes[0] == self._states[0])
        if (wrong := sizes != (self._states if by_state else self._steps)).any():
            raise self._table.fault(name, wrong, "its length does not fit that of the episode's states. Correct it.")
        values, places = decoded(self._lists[name].flatten()), (np.cumsum(sizes) - sizes)[self.row] + self.index
        if self._with_last and role == "state":
            return {name: values.take(places), f"next_{name}": values.take(places + 1)}
        if self._with_last and by_state and role == "unsafe":
            return {name: values.take(places + 1)}
        return {name: values.take(places)}


def _lengths(lists: Any) -> Ints:
    import pyarrow.compute as pc

    return pc.list_value_length(lists).fill_null(0).to_numpy().astype(np.int64)


def _lists(column: Any) -> Any:
    """The column as Arrow's lists, if all of its cells are lists or spell them."""
    import pyarrow as pa

    column = decoded(column)
    if hasattr(column.type, "value_type"):
        return column
    if not pa.types.is_string(column.type) or _items(column[0].as_py()) is None:
        return None
    cells = list(map(_items, column.to_pylist()))
    return None if None in cells else pa.array(cells, pa.list_(pa.string()))


def _items(text: str | None) -> list[str] | None:
    """As JSON, Python, NumPy, R or PostgreSQL write a list. NumPy's `...` stands for items that are lost."""
    if not (found := _LIST.fullmatch(text or "")) or re.search(r"[\s,]\.\.\.[\s,]", found[0]):
        return None
    inside = " ".join(next(part for part in found.groups() if part is not None).split())
    parts = split_outside_brackets(inside, ",")
    if len(parts) == 1:
        quoted = re.findall(r"'([^']*)'|" r'"([^"]*)"', inside)
        return ["".join(pair) for pair in quoted] or [part for part in split_outside_brackets(inside, " ") if part]
    for parse in (json.loads, ast.literal_eval):
        with suppress(ValueError, SyntaxError, RecursionError, MemoryError):
            return list(map(cell_text, parse(f"[{inside}]")))
    return [part.strip().strip("'\"") for part in parts]
