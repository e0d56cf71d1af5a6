"""A log's rows as arrays, in the order of its files."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from psrl_pyomo.fileio.memory import release_freed
from psrl_pyomo.logs.rows import LogChunk, Numbers32, concatenated, joined_locator
from psrl_pyomo.numerics.arrays import BLOCK_ROWS, Ints, Mask

SHOWN_ROWS = 3
WHEN_ABSENT = {"cost": np.nan, "count": 1}  # The columns that can be in some files of a group and not in others.


@dataclass(frozen=True)
class Steps:
    """Rows that have the same columns. `landing` is where the system got to, and `target` is that once relabelled."""

    state: Numbers32
    pair: Numbers32
    landing: Numbers32
    target: Numbers32
    flags: NDArray[np.int8]
    source: NDArray[np.int16]
    count: Ints | None  # None if every row is one step.
    episode: Ints | None
    step: NDArray | None
    cost: NDArray[np.float32] | None
    where: Callable[[int], str]
    in_order: bool = True

    def __len__(self) -> int:
        return len(self.state)

    def places(self, rows: NDArray) -> list[str]:
        return first_places(self.where, rows)


def first_places(where: Callable[[int], str], rows: NDArray) -> list[str]:
    """Where the first few of some rows are, given as numbers or as a mask."""
    numbers = np.flatnonzero(rows) if rows.dtype == bool else np.sort(rows)
    return [where(row) for row in numbers[:SHOWN_ROWS].tolist()]


def places_in_groups(parts: Sequence[tuple[Steps, Ints]], shown: Mask) -> list[str]:
    """`parts` has some rows of each group, and `shown` is a mask over all of those, end to end."""
    masks = np.split(shown, np.cumsum([len(rows) for _, rows in parts])[:-1])
    places = [place for (steps, rows), mask in zip(parts, masks, strict=True) for place in steps.places(rows[mask])]
    return places[:SHOWN_ROWS]


class StepCollector:
    """Gathers chunks into `Steps`. Episodes may run on from file to file only where they have names."""

    def __init__(self) -> None:
        self._parts: dict[object, dict[str, list[Any]]] = {}

    def add(self, chunk: LogChunk, state: NDArray, pair: NDArray, landing: NDArray, target: NDArray) -> None:
        # Rows with an episode and a step are single steps, so repeats among them are found whatever else they have.
        layout: object
        if chunk.episode is None:
            layout = chunk.source
        elif chunk.step is not None:
            layout = "steps"
        else:
            layout = ("names", chunk.count is None)
        numbers = {"state": state, "pair": pair, "landing": landing, "target": target}
        columns: dict[str, Any] = {name: column.astype(np.int32, copy=False) for name, column in numbers.items()}
        columns |= {name: getattr(chunk, name) for name in ("flags", "count", "episode", "step", "where", "in_order")}
        columns["cost"] = None if chunk.cost is None else chunk.cost.astype(np.float32)
        columns["source"] = np.full(len(state), chunk.source, dtype=np.int16)
        for name, column in columns.items():
            self._parts.setdefault(layout, {}).setdefault(name, []).append(column)

    def groups(self) -> list[Steps]:
        return [_joined(self._parts.pop(layout)) for layout in list(self._parts)]


def _joined(parts: dict[str, list[Any]]) -> Steps:
    sizes = list(map(len, parts["state"]))
    where = joined_locator(sizes, parts.pop("where"))
    in_order = all(parts.pop("in_order"))
    columns: dict[str, Any] = {}
    if relabels_nothing := all(map(operator.is_, parts["landing"], parts["target"])):
        del parts["landing"]
    for name in list(parts):
        pieces = parts.pop(name)
        if sum(sizes) > BLOCK_ROWS:
            release_freed()
        if all(piece is None for piece in pieces):
            columns[name] = None
        else:
            sized = zip(pieces, sizes, strict=True)
            columns[name] = concatenated(
                name, [np.full(size, WHEN_ABSENT[name]) if piece is None else piece for piece, size in sized]
            )
    if relabels_nothing:
        columns["landing"] = columns["target"]
    if columns["count"] is not None and (columns["count"] == 1).all():
        columns["count"] = None
    return Steps(**columns, where=where, in_order=in_order)
