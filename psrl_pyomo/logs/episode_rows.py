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
FOR_ALL_STEPS = ("episode", "unsafe", "state", "action")  # One value of these holds for the whole episode.
_LIST = re.compile(r"(?s)\s*(?:\[(.*)\]|c?\((.*)\)|\{([^:]*)\})\s*")


def holds_episodes(table: Chunk) -> bool:
    """A state may be a list too, such as a position. Then its episode has further rows, or it has a next state."""
    head = {name: _lists(column.slice(0, TELLING_ROWS)) for name, column in table.columns.items()}
    listed = {name for name, lists in head.items() if lists is not None}
    if "state" not in listed or "count" in head:
        return False
    if listed & {"cost", "reward", "step", *FLAGS}:
        return True
    if "episode" in head and len(table.distinct("episode")[0]) < len(table):
        return False
    if "next_state" not in head:
        return True
    lengths = [_lengths(head[name]) for name in ("state", "action") if name in listed]
    return len(lengths) == 2 and np.array_equal(lengths[0], lengths[1]) and len(set(lengths[0].tolist())) > 1


def as_steps(table: Chunk, prefix: str) -> Chunk:
    """With one state more than actions, each step has its next state. Unnamed episodes are numbered after `prefix`."""
    import pyarrow as pa

    lists = {name: found for name, column in table.columns.items() if (found := _lists(column)) is not None}
    if "state" not in lists:
        raise table.fault(
            "state",
            np.array([_items(cell) is None for cell in table.columns["state"].to_pylist()]),
            "it is no list, as the others are.",
        )
    states = _lengths(lists["state"])
    per_step = next((name for name in ("next_state", "action", "reward", "cost", *FLAGS) if name in lists), "state")
    with_last = int(states[0] == _lengths(lists[per_step])[0] + 1)
    steps = states - with_last
    if (steps < 1).any():
        raise table.fault("state", steps < 1, "the episode has no step. It may be an accident, so give it one.")
    row, index = np.repeat(np.arange(len(table)), steps), ranges(np.zeros(len(steps), dtype=np.int64), steps)
    layout, columns = table.layout, {}
    for role, parts in layout.parts.items():
        for name in parts:
            if name in lists:
                sizes = _lengths(lists[name])
                extra = with_last * (role == "state" or (role in ("step", "unsafe") and sizes[0] == states[0]))
                if (wrong := sizes != steps + extra).any():
                    raise table.fault(name, wrong, "its length does not fit that of the episode's states. Correct it.")
                values, places = decoded(lists[name].flatten()), (np.cumsum(sizes) - sizes)[row] + index
                columns[name] = values.take(places + extra * (role == "unsafe"))
                if role == "state" and with_last:
                    columns["next_state" + name.removeprefix(role)] = values.take(places + 1)
            elif role in FOR_ALL_STEPS:
                columns[name] = table.columns[name].take(row)
            elif role in FLAGS:
                columns[name] = table.columns[name].take(pa.array(row, mask=index < steps[row] - 1))
            else:
                logger.warning(
                    f"{layout.label}: its `{layout.heading(name)}` has one value an episode, and is not read."
                )
    if "episode" not in columns:
        columns["episode"] = pa.array([f"{prefix}{line}" for line in table.lines]).take(row)
    elif "step" not in columns:
        columns["step"] = pa.array(index)  # So that an episode that is given twice is found.
    headings = {name: name.replace(" ", "#") for name in columns}
    renamed = {name.partition(" ")[0]: "" for name in columns}
    renamed = {
        role: ",".join(own for name, own in headings.items() if name.partition(" ")[0] == role) for role in renamed
    }
    flat = replace(layout, headings=list(headings.values()), wanted=Wanted(list(renamed), (), renamed), delimiter="")
    return flat.chunk(
        np.asarray(table.lines)[row].tolist(), {name: decoded(column) for name, column in columns.items()}
    )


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
