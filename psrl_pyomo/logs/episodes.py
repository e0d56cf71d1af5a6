"""A log's episodes: where each begins and stops, and what its `step` column says of them."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from psrl_pyomo.fileio.cells import Codes
from psrl_pyomo.logs.episode_names import counted_order, out_of_order
from psrl_pyomo.logs.rows import Rows
from psrl_pyomo.numerics.arrays import Floats, Ints, Mask, ranges

MIN_EPISODES = 20  # With fewer, the first steps do not show whether `step` starts again in each episode.
# At most this many episodes, or this share, can be at a file's edge. More means that it is not in the order of time.
EDGE_EPISODES, EDGE_SHARE = 64, 0.05
PAUSE_SLACK = 2  # The pause that the edge cut may be longer than any that the log shows.
SCATTER = 0.1  # First steps that jump by this share of their spread from one episode to the next are no clock.


class LoggedEpisodes:
    """`steps` stand episode by episode, and `first` and `last` have each episode's rows among them."""

    def __init__(self, steps: Rows, acting: Mask, starts: Mask | None) -> None:
        assert steps.opens is not None
        self.steps, self.opens, self.step, self.named = steps, steps.opens, steps.step, steps.episode is not None
        self.first = np.flatnonzero(self.opens)
        self.last = np.r_[self.first[1:], len(steps)] - 1
        self.length, self.state, self.source = self.last - self.first + 1, steps.state[self.first], steps.source
        self.counted = counted = self.named or bool(self.step is not None and (np.diff(self.step) < 0).any())
        # With no sign of them, an episode that is cut in a start state cannot be told from the next.
        self.all_seen = counted or bool(steps.flags.any())
        follows_end = np.r_[True, (~acting[steps.target[self.last]] | (steps.flags[self.last] > 0))[:-1]]
        self.fair_sample = follows_end | self.all_seen  # Whether its opening would have been seen in any state.
        if starts is None:
            starts = np.bincount(self.state[follows_end | counted], minlength=len(acting)) > 0
        self.in_start = starts[self.state]
        self.broken = np.r_[False, steps.landing[:-1] != steps.state[1:]]  # Rows that do not follow from the last.
        self.broken[self.first] &= ~(follows_end | self.in_start | counted)

    @cached_property
    def index(self) -> Codes:
        """Each row's number within its episode."""
        return np.arange(len(self.steps), dtype=np.int32) - np.repeat(self.first.astype(np.int32), self.length)

    @cached_property
    def lowest_step(self) -> NDArray:
        """By episode, the least first step in its file. A file of few may have joined them all midway, so in any."""
        assert self.step is not None
        source = self.source[self.first]
        lowest = np.full(source.max() + 1, self.step.max())
        np.minimum.at(lowest, source, self.step[self.first])
        return np.where(np.bincount(source) < MIN_EPISODES, lowest.min(), lowest)[source]

    @cached_property
    def step_restarts(self) -> bool:
        """Whether `step` counts within each episode, and is not one clock for the whole log."""
        if self.step is None:
            return False
        firsts, lowest = self.step[self.first], self.lowest_step
        if 2 * np.count_nonzero(firsts == lowest) >= len(firsts) and (len(firsts) > 2 or lowest[0] in (0, 1)):
            return True
        if len(firsts) < MIN_EPISODES or lowest.max() > 1 or 2 * len(np.unique(firsts)) > len(firsts):
            return False
        jumps = np.diff(firsts[self._in_file_order])
        return bool(np.abs(jumps).mean() > SCATTER * firsts.std() > 0 and (jumps < 0).mean() > SCATTER)

    @cached_property
    def ticks(self) -> Floats | None:
        """If `step` is a counter: by how many it goes up into each row that opens no episode."""
        if self.step is None or not self.step_restarts:
            return None
        rises = np.diff(self.step)[~self.opens[1:]]
        unit = float(rises.min()) if len(rises) else 1.0
        if unit == rises.max(initial=unit) > 0:
            return np.ones(len(rises))
        if unit <= 0 or (np.abs(rises / unit - np.round(rises / unit)) > 1e-3).any():
            return None
        stays_put = bool((self.steps.state == self.steps.landing).any())
        if np.mean(rises < 1.5 * unit) < 0.5 and (stays_put or unit != 1):
            return None  # Steps of uneven length. With no row that stays put, such rows may have been dropped instead.
        return np.round(rises / unit)

    @cached_property
    def late(self) -> Mask:
        """By episode, whether its `step` shows that it began before its first row."""
        if self.step is None or self.ticks is None:
            return np.zeros(len(self.first), dtype=bool)
        return self.step[self.first] > self.lowest_step

    @cached_property
    def doubtful(self) -> Mask:
        """By episode, whether the log may have joined it midway."""
        if self.ticks is not None:
            return self.late
        source = self.source[self.first]
        return self.at_opening & ~((np.bincount(source)[source] == 1) & self.in_start)

    @cached_property
    def has_clock(self) -> bool:
        return self.named and self.step is not None and not self.step_restarts and len(self.first) >= MIN_EPISODES

    @cached_property
    def _in_file_order(self) -> Ints:
        return np.argsort(self.steps.position[self.first], kind="stable")

    @cached_property
    def order_is_known(self) -> bool:
        if self.has_clock or not self.steps.in_order or self.steps.episode is None:
            return self.has_clock or self.steps.in_order
        return not out_of_order(self.steps.episode[self.first[self._in_file_order]])

    @cached_property
    def in_time_order(self) -> Ints | slice:
        """The rows, as near to the order in which they happened as the log shows."""
        position = self.steps.position
        if self.has_clock and self.step is not None:
            return np.lexsort((position, self.step))
        if (position[1:] > position[:-1]).all() or (self.named and not self.order_is_known):
            return slice(None)
        return np.argsort(position, kind="stable")

    @cached_property
    def by_beginning(self) -> Ints:
        """The episodes, in the order in which they began."""
        order = self.in_time_order
        return (
            np.arange(len(self.first))
            if isinstance(order, slice)
            else self.first.searchsorted(order[self.opens[order]])
        )

    @cached_property
    def replay_order(self) -> tuple[Ints | slice, Ints]:
        """The rows and the episodes, in an order that does not depend on how each turned out.

        Rows that are written as episodes end put quick accidents first. Where the names count, they undo that.
        """
        begun, names = self.by_beginning, self.steps.episode
        counted = begun if names is None else begun[counted_order(names[self.first[begun]])]
        if np.array_equal(counted, begun):
            return self.in_time_order, begun
        return ranges(self.first[counted], self.length[counted]), counted

    @cached_property
    def at_opening(self) -> Mask:
        """By episode, whether it may have been going on as its file opened."""
        return self._at_edge(self.first, -1)

    @cached_property
    def at_closing(self) -> Mask:
        return self._at_edge(self.last, 1)

    @cached_property
    def _pauses(self) -> list[tuple[NDArray, float]]:
        """The files' order and any clock, each with the longest pause within an episode."""
        within = ~self.opens[1:] & (self.source[1:] == self.source[:-1])
        clocks = [(self.steps.position, 1), *([(self.step, 0)] if self.has_clock and self.step is not None else [])]
        return [(clock, np.abs(np.diff(clock)).max(initial=1, where=within) - adjacent) for clock, adjacent in clocks]

    def _at_edge(self, ends: Ints, way: int) -> Mask:
        """Where episodes are interleaved, any whose end row is nearer the edge than the longest pause may be cut."""
        source, found = self.source[ends], np.zeros(len(ends), dtype=bool)
        for clock, pause in self._pauses:
            time = clock[ends] * way
            latest = np.full(source.max() + 1, time.min())
            np.maximum.at(latest, source, time)
            near = time >= latest[source] - PAUSE_SLACK * pause
            few = np.bincount(source, near) <= np.maximum(EDGE_EPISODES, EDGE_SHARE * np.bincount(source))
            found |= (near & few[source]) | ((time == latest[source]) & (clock is self.steps.position))
        return found
