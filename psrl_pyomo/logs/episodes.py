"""A log's episodes: where each begins and stops, and what its `step` column says of them."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from psrl_pyomo.logs.episode_names import counted_order, out_of_order
from psrl_pyomo.logs.ordering import Ordering, order_rows
from psrl_pyomo.logs.rows import Numbers32
from psrl_pyomo.logs.steps import Steps
from psrl_pyomo.numerics.arrays import Floats, Ints, Mask, ranges

MIN_EPISODES = 20  # With fewer, the first steps do not show whether `step` starts again in each episode.
# At most this many episodes, or this share, can be at a file's edge. More means that it is not in the order of time.
EDGE_EPISODES, EDGE_SHARE = 64, 0.05
PAUSE_SLACK = 2  # The pause that the edge cut may be longer than any that the log shows.
SCATTER = 0.1  # First steps that jump by this share of their spread from one episode to the next are no clock.


class LoggedEpisodes:
    """Arrays go by place in `rows`, apart from `first` and `last`, which have each episode's places."""

    def __init__(self, steps: Steps, ordering: Ordering, over: Mask, starts: Mask | None) -> None:
        self.steps, self.ordering, self.rows = steps, ordering, ordering.rows
        self.state, self.landing, self.source, self.over = (
            ordering.listed(column) for column in (steps.state, steps.landing, steps.source, over)
        )
        self.step = None if steps.step is None else ordering.listed(steps.step)
        self.in_start = np.ones(len(self.rows), dtype=bool) if starts is None else starts[self.state]
        self.opens, self.broken = self._boundaries(self.in_start)
        self.first = np.flatnonzero(self.opens)
        self.last = np.r_[self.first[1:], len(self.rows)] - 1
        self.named = steps.episode is not None
        # With no sign of them, an episode that is cut in a start state cannot be told from the next.
        self.all_seen = (
            self.named or bool(steps.flags.any()) or bool(self.step is not None and (np.diff(self.step) < 0).any())
        )
        # The places at which `step` should start again.
        self.restarts = np.flatnonzero(ordering.new_name) if self.named else self.first

    def _boundaries(self, starting: Mask) -> tuple[Mask, Mask]:
        """The rows that open an episode, and those that follow neither from the row before nor from a start."""
        apart = np.r_[False, self.landing[:-1] != self.state[1:]] & self.ordering.linked
        after_end = np.r_[False, self.over[:-1]] & self.ordering.linked
        opens = self.ordering.new_name.copy()
        if self.steps.episode is not None:
            opens |= apart & np.r_[False, self.source[1:] != self.source[:-1]] & starting
            opens |= after_end & starting  # The name may be a machine's, which plays many episodes.
            return opens, ~opens & (apart | after_end)
        if self.step is not None and (falls := np.r_[False, self.step[1:] < self.step[:-1]]).any():
            opens |= falls | (self.step == self.step.min())
        opens |= after_end | (apart & starting)
        return opens, ~opens & apart

    @cached_property
    def fair_sample(self) -> Mask:
        """By episode: whether its opening would have been seen in any state, so that it may count towards the start."""
        return np.r_[True, self.over[self.last[:-1]]] | self.all_seen

    @cached_property
    def index(self) -> Numbers32:
        """Each row's number within its episode."""
        return np.arange(len(self.rows), dtype=np.int32) - np.repeat(
            self.first.astype(np.int32), self.last - self.first + 1
        )

    @cached_property
    def lowest_step(self) -> NDArray:
        """By source. A file of few episodes may have joined them all midway, so it goes by the others."""
        assert self.step is not None
        lowest = np.full(self.source.max() + 1, self.step.max())
        np.minimum.at(lowest, self.source[self.restarts], self.step[self.restarts])
        few = np.bincount(self.source[self.restarts], minlength=len(lowest)) < MIN_EPISODES
        return np.where(few, lowest.min(), lowest)

    @cached_property
    def step_restarts(self) -> bool:
        """Whether `step` counts within each episode, and is not one clock for the whole log."""
        if self.step is None:
            return False
        firsts, lowest = self.step[self.restarts], self.lowest_step[self.source[self.restarts]]
        if 2 * np.count_nonzero(firsts == lowest) >= len(firsts) and (len(firsts) > 1 or lowest[0] in (0, 1)):
            return True
        if len(firsts) < MIN_EPISODES or lowest.max() > 1 or 2 * len(np.unique(firsts)) > len(firsts):
            return False
        in_file_order = firsts[np.argsort(self.ordering.position[self.rows[self.restarts]])]
        jumps = np.diff(in_file_order)
        return bool(np.abs(jumps).mean() > SCATTER * firsts.std() > 0 and (jumps < 0).mean() > SCATTER)

    @cached_property
    def ticks(self) -> Floats | None:
        """If `step` is a counter: by how many it goes up into each row, which is 1 for an opening row."""
        if self.step is None or not self.step_restarts:
            return None
        rises = np.diff(self.step)[~self.opens[1:]]
        unit = float(rises.min()) if len(rises) else 1.0
        if unit <= 0 or (np.abs(rises / unit - np.round(rises / unit)) > 1e-3).any():
            return None
        stays_put = bool((self.state == self.landing).any())
        if len(rises) and np.mean(rises < 1.5 * unit) < 0.5 and (stays_put or unit != 1):
            return None  # Steps of uneven length. With no row that stays put, such rows may have been dropped instead.
        return np.where(self.opens, 1.0, np.round(np.r_[0.0, np.diff(self.step)] / unit))

    @cached_property
    def late(self) -> Mask:
        """By episode: whether its `step` shows that it began before its first row."""
        if self.step is None or not self.step_restarts or self.ticks is None:
            return np.zeros(len(self.first), dtype=bool)
        restarting = self.ordering.new_name[self.first] | (not self.named)
        return restarting & (self.step[self.first] > self.lowest_step[self.source[self.first]])

    @cached_property
    def has_clock(self) -> bool:
        return self.named and self.step is not None and not self.step_restarts and len(self.restarts) >= MIN_EPISODES

    @cached_property
    def in_time_order(self) -> Ints:
        """The places, as near to the order in which they happened as the log shows."""
        position = self.ordering.listed(self.ordering.position)
        if self.has_clock and self.step is not None:
            return np.lexsort((position, self.step))
        if self.ordering.untouched:
            return position
        if not self.order_is_known and self.named:
            return np.arange(len(position))  # By the episodes' numbers.
        places = np.empty_like(position)
        places[position] = np.arange(len(position))
        return places

    @cached_property
    def by_beginning(self) -> Ints:
        """The episodes, in the order in which they began."""
        return self.first.searchsorted(self.in_time_order[self.opens[self.in_time_order]])

    @cached_property
    def replay_order(self) -> tuple[Ints, Ints]:
        """The places and the episodes, in an order that does not depend on how each turned out.

        Rows that are written as episodes end put quick accidents first. Where the names count, they undo that.
        """
        begun = self.by_beginning
        if self.steps.episode is None or len(self.restarts) != len(self.first):
            return self.in_time_order, begun
        counted = begun[counted_order(self.steps.episode[self.rows[self.first[begun]]])]
        if np.array_equal(counted, begun):
            return self.in_time_order, begun
        return ranges(self.first[counted], (self.last - self.first + 1)[counted]), counted

    @cached_property
    def order_is_known(self) -> bool:
        if self.has_clock or not self.ordering.chronological or self.steps.episode is None:
            return self.has_clock or self.ordering.chronological
        openings = self.rows[self.restarts]
        return not out_of_order(self.steps.episode[openings[np.argsort(self.ordering.position[openings])]])

    def at_edge(self, closing: bool) -> Mask:
        """By episode: whether it may have been going on as its file opened, or with `closing` as it closed.

        Where episodes are interleaved, that is any whose end row is nearer the edge than the longest pause in one.
        """
        ends, found = self.last if closing else self.first, np.zeros(len(self.first), dtype=bool)
        within, source = ~self.opens[1:] & (self.source[1:] == self.source[:-1]), self.source[ends]
        position = self.ordering.listed(self.ordering.position)
        clocks = [position, self.step] if self.has_clock and self.step is not None else [position]
        for clock in clocks:
            longest = np.abs(np.diff(clock))[within].max(initial=1)
            pause = PAUSE_SLACK * (longest - 1 if clock is position else longest)  # Adjacent rows have no pause.
            time = clock[ends] * (1 if closing else -1)
            latest = np.full(source.max() + 1, time.min())
            np.maximum.at(latest, source, time)
            near = time >= latest[source] - pause
            few = np.bincount(source, near) <= np.maximum(EDGE_EPISODES, EDGE_SHARE * np.bincount(source))
            found |= near & few[source]
            if clock is position:
                found |= time == latest[source]
        return found


def ending_rows(steps: Steps, acting: Mask) -> Mask:
    return ~acting[steps.target] | (steps.flags > 0)


def logged_episodes(steps: Steps, acting: Mask, starts: Mask | None) -> LoggedEpisodes | None:
    """None for counts, and for rows that follow no order."""
    if steps.count is not None:
        return None
    over = ending_rows(steps, acting)
    ordering = order_rows(steps, over, starts)
    return None if ordering is None else LoggedEpisodes(steps, ordering, over, starts)
