"""Some rows of a log as arrays, before their names are matched to a problem."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from psrl_pyomo.fileio.clocks import NANOSECONDS
from psrl_pyomo.numerics.arrays import Floats, Ints, Mask

Numbers32 = NDArray[np.int32]
ARRAYS = ("state", "action", "target", "flags", "count", "cost", "reward", "episode", "step", "unsafe")


@dataclass(frozen=True)
class Roles:
    """What is known of the states that a log has shown. At a `final` one, no action is taken."""

    goal: Mask
    unsafe: Mask
    final: Mask
    start: Mask


@dataclass(frozen=True)
class LogChunk:
    """Some rows of a log. States and actions are numbers into the reader's lists of names."""

    source: int
    state: Numbers32
    action: Numbers32
    target: Numbers32
    flags: NDArray[np.int8]
    count: Ints | None
    cost: Floats | None
    reward: Floats | None  # From its own column.
    episode: Ints | None
    step: NDArray | None  # Floats, or for dates whole nanoseconds.
    unsafe: Mask | None  # What its own column says.
    ours: bool
    where: Callable[[int], str]
    in_order: bool = True  # False for the parts of a folder.

    def select(self, rows: Ints) -> "LogChunk":
        where = self.where
        columns: dict[str, Any] = {name: column[rows] for name in ARRAYS if (column := getattr(self, name)) is not None}
        return replace(self, **columns, where=lambda row: where(int(rows[row])))


def joined_locator(sizes: Iterable[int], locators: Sequence[Callable[[int], str]]) -> Callable[[int], str]:
    offsets = np.cumsum([0, *sizes])

    def where(row: int) -> str:
        part = int(offsets.searchsorted(row, side="right")) - 1
        return locators[part](row - int(offsets[part]))

    return where


def chunks_locator(chunks: Sequence[LogChunk]) -> Callable[[int], str]:
    return joined_locator((len(chunk.state) for chunk in chunks), [chunk.where for chunk in chunks])


def concatenated(name: str, pieces: Sequence[NDArray]) -> NDArray:
    """Beside plain numbers, a date is its seconds since 1970."""
    if name == "step" and len({piece.dtype for piece in pieces}) > 1:
        pieces = [piece / NANOSECONDS if piece.dtype == np.int64 else piece for piece in pieces]
    return np.concatenate(pieces)


def joined(chunks: Sequence[LogChunk]) -> LogChunk:
    """Of one source, so that all have the same columns."""
    present = [name for name in ARRAYS if getattr(chunks[0], name) is not None]
    columns: dict[str, Any] = {name: concatenated(name, [getattr(chunk, name) for chunk in chunks]) for name in present}
    return replace(chunks[0], **columns, where=chunks_locator(chunks))
