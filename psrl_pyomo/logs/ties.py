"""Sorting rows by episode and step, where several may have one time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from psrl_pyomo.errors import InputError
from psrl_pyomo.logs.rows import LogChunk
from psrl_pyomo.numerics.arrays import Ints, Mask

WITHOUT_STEP = 'If they are separate events and the rows are in order, leave `step` out with `columns={"step": ""}`.'
OWN_NAMES = "If they are of two episodes, give each its own name."


@dataclass(frozen=True)
class Timed:
    """`event` has the columns that say what happened. With `linked`, they show whether an order is right."""

    episode: Ints
    step: NDArray
    source: NDArray
    event: Sequence[NDArray]
    where: Callable[[int], str]
    in_order: bool
    linked: bool

    def order(self) -> Ints:
        """The rows episode by episode. Different events at one time keep their file's order."""
        rows = np.lexsort((self.step, self.episode))
        same = np.diff(self.episode[rows]) == 0
        tied = same & (np.diff(self.step[rows]) == 0)
        if not tied.any():
            return rows
        self._refuse_repeats(rows[np.r_[tied, False] | np.r_[False, tied]])
        apart = np.diff(self.source[rows]) != 0
        self._refuse(rows, tied & apart, f"in another file, so the files may overlap. {OWN_NAMES}")
        if self._is_counter(rows, same):
            self._refuse(rows, tied, f"though `step` counts one by one. {OWN_NAMES} {WITHOUT_STEP}")
        newest_first = self._newest_first(rows, same & ~tied & ~apart)
        place = np.where(newest_first[self.source], -1, 1) * np.arange(len(rows))
        rows = np.lexsort((place, self.step, self.episode))
        if not self.linked:
            # A file that was sorted newest first may or may not have turned its ties round.
            doubtful = same & ((np.diff(rows) < 0) | (not self.in_order))
            unknown = tied & np.isin(self.episode[rows[1:]], self.episode[rows[1:][doubtful]])
            cure = "Sort the rows oldest first in one file, or give a finer clock."
            self._refuse(rows, unknown, f"and the file's order does not show which came first. {cure}")
        return rows

    def _refuse_repeats(self, rows: Ints) -> None:
        keys = np.stack(
            [np.unique(column[rows], return_inverse=True)[1] for column in (*self.event, self.step, self.episode)]
        )
        order = np.lexsort((rows, *keys))
        if (again := np.count_nonzero(np.diff(keys[:, order]), axis=0) == 0).any():
            first, second = self._first_pair(rows[order], again)
            raise InputError(
                f"{second}: its episode and step are repeated from {first}, and so is what happened. Counting a step "
                f"twice narrows the intervals falsely, so give each once. {OWN_NAMES} {WITHOUT_STEP}"
            )

    def _refuse(self, rows: Ints, tied: Mask, why: str) -> None:
        if tied.any():
            first, second = self._first_pair(rows, tied)
            raise InputError(f"{second}: its episode and step are repeated from {first}, {why}")

    def _first_pair(self, rows: Ints, pairs: Mask) -> tuple[str, str]:
        at = np.flatnonzero(pairs)[rows[1:][pairs].argmin()]
        return self.where(int(rows[at])), self.where(int(rows[at + 1]))

    def _is_counter(self, rows: Ints, same: Mask) -> bool:
        step = self.step[rows]
        return bool(np.isin(step[np.r_[True, ~same]], (0, 1)).all() and np.isin(np.diff(step)[same], (0, 1)).all())

    def _newest_first(self, rows: Ints, telling: Mask) -> Mask:
        """By source."""
        votes = np.sign(np.diff(rows))[telling]
        return np.bincount(self.source[rows[1:]][telling], votes, self.source.max() + 1) < 0


def timed_order(rows: LogChunk, step: NDArray, linked: bool) -> Ints:
    """The rows of one source, by episode and then by `step`."""
    assert rows.episode is not None
    event, source = (rows.state, rows.action, rows.target), np.zeros(len(step), dtype=int)
    return Timed(rows.episode, step, source, event, rows.where, rows.in_order, linked).order()


def by_episode(rows: LogChunk, linked: bool) -> tuple[Ints, Mask]:
    """The rows episode by episode, and by place in that order, whether a row is its episode's first."""
    assert rows.episode is not None
    order = np.argsort(rows.episode, kind="stable") if rows.step is None else timed_order(rows, rows.step, linked)
    return order, np.r_[True, np.diff(rows.episode[order]) != 0]
