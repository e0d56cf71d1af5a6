"""Turning a log with a row for each episode, and lists in its cells, into one with a row for each step."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from psrl_pyomo.fileio.cells import Table, distinct
from psrl_pyomo.fileio.datasets import decoded
from psrl_pyomo.logs.rows import FLAGS
from psrl_pyomo.numerics.arrays import Ints, ranges
from psrl_pyomo.portable.spelling import split_outside_brackets

DISTINCT_SHARE = 0.9  # An episode that is listed twice should be refused, and not make the rows look like steps.
ONE_A_STEP = ("cost", "reward", "step", "episode", *FLAGS)
_LIST = re.compile(r"(?s)\s*(?:\[(.*)\]|c?\((.*)\)|\{([^:]*)\})\s*")


def holds_episodes(table: Table) -> bool:
    """Tell lists of steps from states that are vectors, which all have one length and several rows an episode."""
    if "count" in table.columns or _lists(table.columns["state"][:1]) is None:
        return False
    head = {name: lists for name, cells in table.columns.items() if (lists := _lists(cells[:200])) is not None}
    if "state" not in head:
        return False
    named = "episode" in table.columns
    if named and "episode" not in head and len(distinct(table.columns["episode"])[0]) < DISTINCT_SHARE * len(table):
        return False
    if any(name in head for name in ONE_A_STEP if name != "episode"):
        return True
    lengths = _lengths(head["state"])
    uneven = bool(lengths.min() < lengths.max())
    if "next_state" not in table.columns:
        return uneven or (named and "episode" not in head)
    return uneven and "action" in head and np.array_equal(lengths, _lengths(head["action"]))


def as_steps(table: Table) -> Table:
    """Spread the lists. With one state more than steps, the last is where the episode ended."""
    import pyarrow as pa

    lists = {name: found for name, cells in table.columns.items() if (found := _lists(cells)) is not None}
    if "state" not in lists:
        plain = np.array([_items(cell) is None for cell in table.columns["state"].to_pylist()])
        raise table.fault("state", plain, "it is no whole list, as the others are. Correct it.")
    states = _lengths(lists["state"])
    per_step = next((name for name in ("next_state", "action", "reward", "cost", *FLAGS) if name in lists), "state")
    with_last = bool(states[0] == _lengths(lists[per_step])[0] + 1)
    if (steps := states - with_last).min() < 1:
        raise table.fault("state", steps < 1, "the episode has no step. It may be an accident, so give it one.")
    row, index = np.repeat(np.arange(len(table)), steps), ranges(np.zeros_like(steps), steps)

    def spread(cells: Any, later: bool = False) -> Any:
        sizes = _lengths(cells)
        return decoded(cells.flatten()).take((np.cumsum(sizes) - sizes)[row] + index + later)

    columns, headings, others = dict[str, Any](), dict(table.headings), dict[str, Any]()
    for name, cells in table.columns.items():
        role = name.partition(" ")[0]
        if name in lists:
            by_state = role == "state" or (role in ("step", "unsafe") and _lengths(lists[name])[0] == states[0])
            if (wrong := _lengths(lists[name]) != (states if by_state else steps)).any():
                raise table.fault(name, wrong, "its length does not fit that of the episode's states. Correct it.")
            columns[name] = spread(lists[name], later=with_last and by_state and role == "unsafe")
            if with_last and role == "state":
                columns[f"next_{name}"], headings[f"next_{name}"] = spread(lists[name], later=True), headings[name]
        elif role in FLAGS:
            columns[name] = cells.take(pa.array(row, mask=index < steps[row] - 1))
        elif role in ("cost", "reward", "step"):
            cure = f'Give a list, or leave it out with `ignore="{headings[name]}"`.'
            raise table.fault(name, steps > 0, f"it has one value for a whole episode. {cure}")
        else:
            columns[name] = cells.take(row)
    for heading, cells in table.others.items():
        fits = (own := _lists(cells)) is not None and (_lengths(own) >= steps).all()
        others[heading] = spread(own) if fits else cells.take(row)
        if fits and (_lengths(own) > steps).all():
            others[f"{heading}.next"] = spread(own, later=True)
    if "episode" not in columns:
        columns["episode"] = pa.array([f"{table.label}:{number}" for number in range(len(table))]).take(row)
    elif "step" not in columns and "episode" not in lists:
        columns["step"] = pa.array(index)  # So that an episode that is given twice is found.
    headings = {"episode": "episode", "step": "step"} | headings
    return replace(replace(table, columns={}, others={}).take(row), columns=columns, headings=headings, others=others)


def _lengths(lists: Any) -> Ints:
    import pyarrow.compute as pc

    return pc.list_value_length(lists).fill_null(0).to_numpy().astype(np.int64)


def _lists(column: Any) -> Any:
    """Give the column as Arrow's lists, if all of its cells are lists or spell them."""
    import pyarrow as pa

    if hasattr(column.type, "value_type") and not pa.types.is_map(column.type):
        return column.combine_chunks()
    if not pa.types.is_string(column.type) or _items(column[0].as_py()) is None:
        return None
    cells = list(map(_items, column.to_pylist()))
    return None if None in cells else pa.array(cells, pa.list_(pa.string()))


def _items(text: str | None) -> list[str] | None:
    """Split a list as JSON, Python, NumPy, R or PostgreSQL write it. NumPy's `...` stands for items that are lost."""
    if not (found := _LIST.fullmatch(text or "")) or re.search(r"[\s,]\.\.\.[\s,]", found[0]):
        return None
    inside = " ".join(next(part for part in found.groups() if part is not None).split())
    if quoted := re.fullmatch(r"""(?:(?:'[^']*'|"[^"]*")[, ]*)+""", inside):
        return [item[1:-1] for item in re.findall(r"""'[^']*'|"[^"]*\"""", quoted[0])]
    parts = split_outside_brackets(inside, ",")
    parts = list(filter(None, split_outside_brackets(inside, " "))) if len(parts) == 1 else parts
    return ["" if part.strip() in ("null", "None") else part.strip().strip("'\"") for part in parts]
