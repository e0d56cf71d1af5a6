"""Putting a log's rows in order, episode by episode: from its `episode` and `step` columns, or from how rows join.

Rows may be interleaved or newest first. With `episode` and `step` they may be in any order, and `step` may be a clock.
Episodes then go by that clock, across files too. Different events at one time keep their file's order. Without those
two columns, episodes are found from how the rows join, if they do.

A step that is counted twice narrows the bounds falsely. So the same content twice is refused, and so is a repeated
(`episode`, `step`), unless it is a clock's time for different events in one file. Without those two columns overlap
cannot be ruled out, and you are warned. Two simulated runs with one seed share their random numbers, so do not pool
their counts.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from psrl_pyomo.logs.steps import Steps
from psrl_pyomo.logs.ties import Timed
from psrl_pyomo.numerics.arrays import Ints, Mask

MIN_JOINS = 20  # With fewer rows to go by, rows count as a sequence only if all of them join.
MIN_AGREEMENT = 0.5  # Rows that join this much more often than by chance are a sequence with faults, not a shuffle.


@dataclass(frozen=True)
class Ordering:
    """`rows` lists the rows episode by episode. The masks go by place in that list, and `position` by row."""

    rows: Ints
    new_name: Mask  # The first row under an episode's name, or of the file if there are no names.
    position: Ints  # In the files, with a file that is newest first turned round.
    chronological: bool = True  # Whether that position is the order in which the steps happened.
    linked: bool = True  # Whether the rows of an episode are in order.

    @cached_property
    def untouched(self) -> bool:
        """Whether the files have the rows in this order, oldest first, as most do."""
        return all(bool((order[1:] > order[:-1]).all()) for order in (self.rows, self.position))

    def listed(self, column: NDArray) -> NDArray:
        """A column in the order of `rows`, with no copy if it is so already."""
        return column if self.untouched else column[self.rows]


def order_rows(steps: Steps, over: Mask, starts: Mask | None) -> Ordering | None:
    """None if the rows form no episodes.

    `over` marks the rows that end theirs; `starts` the states that can begin one.
    """
    if steps.episode is None:
        found = _by_joins(steps, over, starts)
    elif steps.step is None:
        found = _by_name(steps, steps.episode)
    else:
        found = _by_step(steps)
    return found if found is None or steps.in_order else replace(found, chronological=False)


def _by_step(steps: Steps) -> Ordering:
    assert steps.episode is not None and steps.step is not None
    rows = np.arange(len(steps))
    same = steps.episode[1:] == steps.episode[:-1]
    unsorted = (steps.episode[1:] < steps.episode[:-1]).any() or (same & (steps.step[1:] <= steps.step[:-1])).any()
    if not unsorted:
        return Ordering(rows, np.r_[True, ~same], rows)
    event = (steps.state, steps.pair, steps.landing)
    rows = Timed(steps.episode, steps.step, steps.source, event, steps.where, steps.in_order, linked=True).order()
    same, source = np.diff(steps.episode[rows]) == 0, steps.source[rows]
    within, later = same & (source[1:] == source[:-1]), rows[1:] > rows[:-1]
    forward, backward = (np.bincount(source[1:][within & way], minlength=source.max() + 1) for way in (later, ~later))
    position = _positions(steps, backward > forward)
    return Ordering(rows, np.r_[True, ~same], position, chronological=not np.minimum(forward, backward).any())


def _positions(steps: Steps, newest_first: Mask) -> Ints:
    position = np.arange(len(steps))
    for source in np.flatnonzero(newest_first):
        own = steps.source == source
        position[own] = position[own][::-1]
    return position


def _by_name(steps: Steps, episode: Ints) -> Ordering:
    rows = np.argsort(episode, kind="stable")
    same, source = np.diff(episode[rows]) == 0, steps.source[rows]
    state, landing, within = steps.state[rows], steps.landing[rows], same & (source[1:] == source[:-1])
    forward, backward = (
        np.bincount(source[1:][within & joins], minlength=source.max() + 1)
        for joins in (landing[:-1] == state[1:], landing[1:] == state[:-1])
    )
    newest_first = (backward > forward) | ((backward == forward) & (backward.sum() > forward.sum()))
    position, new_name = _positions(steps, newest_first), np.r_[True, ~same]
    if newest_first.any():
        rows = np.lexsort((position, episode))
        state, landing = steps.state[rows], steps.landing[rows]
    if (within & (landing[:-1] != state[1:])).any() and (ends := _ends_only(state, landing, new_name)) is not None:
        return Ordering(rows[ends], new_name, position, chronological=False, linked=False)
    return Ordering(rows, new_name, position)


def _ends_only(state: NDArray, landing: NDArray, new_name: Mask) -> Ints | None:
    """If each episode's rows are one path out of order: an order that has a first and a last step in their places."""
    episode, size = np.cumsum(new_name) - 1, len(state)
    width = int(max(state.max(), landing.max())) + 1
    keys, place = np.unique(np.r_[episode * width + state, episode * width + landing], return_inverse=True)
    surplus = np.bincount(place, np.repeat([1, -1], size))
    if np.bincount(keys // width, np.maximum(surplus, 0)).max() > 1:
        return None
    opening, closing = surplus[place[:size]] > 0, surplus[place[size:]] < 0
    return np.lexsort((np.where(closing, 2, np.where(opening, 0, 1)), episode))


def _by_joins(steps: Steps, over: Mask, starts: Mask | None) -> Ordering | None:
    ways = (slice(None), slice(None, None, -1))
    forward, backward = (_agreement(steps.state[way], steps.landing[way], over[way], starts) for way in ways)
    if max(forward, backward) < MIN_AGREEMENT:
        return None
    if steps.step is not None and min(forward, backward) >= MIN_AGREEMENT:  # Both ways fit, so go by `step`.
        rises = np.diff(steps.step)
        forward = float(np.count_nonzero(~over[:-1] & (rises > 0)))
        backward = float(np.count_nonzero(~over[1:] & (rises < 0)))
    rows = np.arange(len(steps))
    if backward > forward:
        rows = rows[::-1]
    return Ordering(rows, np.arange(len(steps)) == 0, rows, chronological=forward != backward)


def _agreement(state: NDArray, landing: NDArray, over: Mask, starts: Mask | None) -> float:
    """Cohen's kappa for 'the next row begins where this one leads', which after an ending is any start."""
    joins, going = landing[:-1] == state[1:], ~over[:-1]
    moving = going & (landing != state)[:-1]  # Rows that stay put also join in a table that is sorted by state.
    if (joins | ~going).all():
        return 2.0 if moving.any() else 1.0  # Of two ways in which all rows join, one that shows a move wins.
    n_states = max(int(landing.max()) + 1, 0 if starts is None else len(starts))
    shares = np.bincount(state, minlength=n_states) / len(state)
    hits, chance, size = float(joins[moving].sum()), float(shares[landing[:-1][moving]].sum()), int(moving.sum())
    if starts is not None and (starting := float(shares[starts].sum())) < 1 - MIN_AGREEMENT / 2:
        hits, chance = hits + float(starts[state[1:][~going]].sum()), chance + starting * int((~going).sum())
        size += int((~going).sum())
    return (hits - chance) / (size - chance) if size >= MIN_JOINS and size > chance else 0.0
