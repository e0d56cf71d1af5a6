"""How episodes stop: at an end, cut short, or for no reason that the log gives."""

import numpy as np

from psrl_pyomo.errors import listing
from psrl_pyomo.logs.episodes import LoggedEpisodes
from psrl_pyomo.logs.findings import FALSE_ALARM, Finding, excess_chance
from psrl_pyomo.logs.rows import DONE, TERMINATED, TRUNCATED, Rows
from psrl_pyomo.logs.step_checks import check_start
from psrl_pyomo.mdp.counts import Counts
from psrl_pyomo.mdp.space import Floats, Ints, Mask, Space, distinct, ranges, sum_by
from psrl_pyomo.mdp.task import TableTask

FEW_STOPS = 10  # Up to this many unexplained stops are counted as accidents however short the log is.
MIN_POOLED_STATES = 4  # Fewer may well all lead back to the start, in a loop that is as long as the limit.
MULTIPLE_SHARE = 0.9  # With no episode names, this share of the stops must fit a limit for it to count as one.
SAMPLED_EXCESS = 1.25  # Episodes that a log joined midway do not leave a state this many times as often as they enter.
IN_EPISODES = "Give the log step by step, with `episode` and `step` columns."


class Endings:
    """Says of each episode whether it was `cut` by a flag or a limit, `terminated` while living, or is `unexplained`.

    Only the end of the last file explains a stop, as a logger that dies in an accident ends its file too.
    """

    def __init__(self, episodes: LoggedEpisodes, task: TableTask) -> None:
        self.episodes, self._task, steps = episodes, task, episodes.steps
        flags, target = steps.flags[episodes.last], steps.target[episodes.last]
        self.landing = steps.landing[episodes.last]
        unfinished = task.space.living[self.landing] & task.space.acting[target]
        going_on = episodes.at_closing & (episodes.source[episodes.last] == len(steps.places.files) - 1)
        going_on &= steps.in_order or episodes.has_clock or not episodes.named
        self.at_horizon = episodes.all_seen & (episodes.length >= (task.horizon or np.inf))
        limited = (self._at_limit(unfinished) & ~(going_on & (flags == 0))) | self.at_horizon
        done = unfinished & (flags == DONE)
        self.cut = unfinished & (flags & TERMINATED == 0) & ((flags & TRUNCATED > 0) | limited)
        if (self.cut & done).any() and not self._also_played_earlier(self.cut & done):
            self.cut &= ~done
        self.terminated = unfinished & (flags > 0) & ~self.cut & task.space.living[target]
        self.stopped = unfinished & (flags == 0) & ~self.cut
        self.unexplained = self.stopped & ~going_on

    def _at_limit(self, stopped: Mask) -> Mask:
        """Find the stops at a length that is common to several, and that no episode of their file gets past."""
        episodes, found = self.episodes, np.zeros(len(stopped), dtype=bool)
        length, source = episodes.length, episodes.source[episodes.last]
        if episodes.all_seen and (longest := stopped & (length == length.max())).sum() > 1:
            found |= longest
        for own in (source == number for number in np.flatnonzero(np.bincount(source[stopped]) > 1)):
            if episodes.all_seen:
                fitting, holds = stopped & own & (length == length[own].max()), True
            else:  # An episode that is cut in a start state runs on unseen into the next.
                limit = int(np.bincount(length[stopped & own]).argmax())
                fitting = stopped & own & (length % limit == 0)
                seams = (episodes.index % limit == 0) & (episodes.index > 0)
                seams[: episodes.last[0] + 1] = False  # The first may have been joined midway.
                holds = limit > 1 and bool((self._task.start > 0)[episodes.steps.state[seams]].all())
                holds &= bool(fitting.sum() >= MULTIPLE_SHARE * (stopped & own & ~episodes.at_closing).sum())
            if holds and fitting.sum() > 1:
                found |= fitting | (stopped & own & (episodes.late | episodes.at_opening))
        return found

    def _also_played_earlier(self, cut: Mask) -> bool:
        """`done` may mean a crash. A time limit also cuts moves that, earlier in an episode, are not the last."""
        steps, width = self.episodes.steps, self._task.space.n_states
        moves = steps.pair.astype(np.int64) * width + steps.target
        return bool(np.isin(moves[self.episodes.last[cut]], distinct(moves[steps.flags == 0])).mean() > 0.5)

    def check_terminations(self) -> Finding | None:
        return check_terminations(self.episodes.steps, self.episodes.last[self.terminated], self._task.space)

    def check_stops(self) -> Finding | None:
        """Unexplained stops count as accidents. Once those alone are above p, nothing can be certified."""
        stops = int(self.unexplained.sum())
        if stops <= max(FEW_STOPS, self._task.p * len(self.unexplained)):
            return self._check_last_moves()
        cause = (
            f"{stops:,} of {len(self.unexplained):,} episodes stop before a goal or an unsafe state, and "
            "neither a flag nor a common length explains it. They may be accidents whose last rows were lost, and "
            "are more than p allows"
        )
        cure = "Restore the lost rows. If a time limit cut some, mark those, and only those, in a `truncated` column."
        return Finding("endings", cause, self.episodes.steps.shown(self.episodes.last[self.unexplained]), cure)

    def _check_last_moves(self) -> Finding | None:
        """A stop is charged to the state where it is. That is wrong if it comes from the move that led there."""
        steps, width, stops = self.episodes.steps, self._task.space.n_states, self.episodes.last[self.unexplained]
        if not (steps.state != steps.landing)[stops].any():
            return None
        moves = steps.pair.astype(np.int64) * width + steps.landing
        suspects, stopped = np.unique(moves[stops], return_counts=True)
        made = np.bincount(suspects.searchsorted(moves[np.isin(moves, suspects)]))
        stops_there, arrivals, openings = (
            np.bincount(states, minlength=width)[suspects % width]
            for states in (steps.landing[stops], steps.landing, self.episodes.state)
        )
        # An episode that stops at its opening leaves no row, so openings speak only against a move that mostly stops.
        arrivals = arrivals + openings * (2 * stopped > made)
        leaving = self._task.space.pair_state[suspects // width] != suspects % width  # The others are charged anyway.
        failing = suspects[
            leaving & (excess_chance(stopped, made, stops_there, arrivals) < FALSE_ALARM / len(suspects))
        ]
        if not len(failing):
            return None
        cause = (
            "episodes stop for no given reason far more often after some moves than after others into the same state, "
            "so those rows may be accidents with a wrong `next_state`"
        )
        cure = "Give each the state that it really ended in."
        return Finding("endings", cause, steps.shown(stops[np.isin(moves[stops], failing)]), cure)

    def check_resets(self) -> Finding | None:
        """An environment that resets itself gives the next episode's start as the last observation."""
        steps, space = self.episodes.steps, self._task.space
        cut = np.zeros(len(steps), dtype=bool)
        cut[self.episodes.last[self.cut | self.unexplained]] = True
        if not cut.any():
            return None
        going = space.living[steps.landing] & space.acting[steps.target]  # As the last row of a stop must be.
        home = (self._task.start > 0)[steps.landing]
        tables = [
            np.bincount(steps.pair[rows], minlength=space.n_pairs) for rows in (cut & home, cut, going & home, going)
        ]
        # A last entry pools all pairs, for those that are played only at the cut.
        pooled = len(np.unique(steps.state[cut])) >= MIN_POOLED_STATES and np.array_equal(going & home, cut & going)
        tables = [np.r_[table, table.sum() if pooled else 0] for table in tables]
        failing = excess_chance(*tables) < FALSE_ALARM / np.count_nonzero(tables[1])
        if not failing.any():
            return None
        cause = (
            "episodes that stop short land in a start state far more often than others do, so their last row "
            "seems to show the observation after a reset"
        )
        shown = cut & home & (failing[:-1][steps.pair] | failing[-1])
        return Finding("resets", cause, steps.shown(shown), "Log the final observation as that row's `next_state`.")


def check_terminations(steps: Rows, rows: Ints, space: Space) -> Finding | None:
    if not len(rows):
        return None
    cause = (
        f"{len(rows):,} row(s) are flagged as the end of an episode, but land in the living state "
        f"{listing(space.names(np.unique(steps.landing[rows])))}. Those may be crashes"
    )
    cure = "Give each the goal or unsafe state that it ended in. Where a time limit cut it, flag it as `truncated`."
    return Finding("terminations", cause, steps.shown(rows), cure)


def check_flow(task: TableTask, counts: Counts, cut: Floats, *, counted: bool) -> tuple[Floats, Finding | None]:
    """Find the stops at each state of data in no order. `cut` has the arrivals that a flag ends.

    `counted` says that the data came as counts, which may have been sampled pair by pair.
    """
    space, starts = task.space, task.start > 0
    entered, left = sum_by(counts.target, counts.hits, space.n_states) - cut, space.state_totals(counts.visits)
    elsewhere = space.living & ~starts & (left > SAMPLED_EXCESS * entered + FEW_STOPS)
    if space.recoverable:  # An accident and the way back from it may both be lost.
        elsewhere &= entered > 0
        elsewhere[counts.target[space.unsafe[space.pair_state[counts.pair]]]] = False
    visits = counts.visits[(counts.visits > 0) & ~space.passing[space.pair_state]]
    if (len(visits) > 1 and visits.min() == visits.max()) or (counted and elsewhere.any()):
        return np.zeros(space.n_states), None
    stops, begun = np.maximum(entered - left, 0) * space.living, np.maximum(left - entered, 0)
    cure = IN_EPISODES + (" Counts that were sampled pair by pair have no episodes, and may be vouched for." * counted)
    if stops.sum() > FEW_STOPS:
        cause = (
            f"it enters {listing(space.names(stops > 0))} {stops.sum():,.0f} times more often than it leaves, so "
            "episodes stop there. They may be accidents whose last rows were lost"
        )
        return stops, Finding("endings", cause, [], f"Restore the lost rows. {cure}")
    if begun[space.unsafe].sum() > 1:
        lost = listing(space.names(space.unsafe & (begun > 0)))
        cause = f"it leaves {lost} more often than it enters, so accidents were lost"
        return stops, Finding("endings", cause, [], f"Restore the lost rows. {cure}")
    if (blind := starts & (entered > 0)).any():
        cause = (
            f"its rows form no episodes, and it returns to the start {listing(space.names(blind))}, so nothing can "
            "show whether episodes stop there, as they do when a logger loses accidents"
        )
        return stops, Finding("endings", cause, [], cure)
    return stops, None if counted else check_start(task, begun * (starts | (begun[~starts].sum() > FEW_STOPS)))


def with_stops_as_accidents(counts: Counts, task: TableTask, stops: Floats) -> Counts:
    """Give each action one more accident for each stop at its state, as the lost step may have been any of them."""
    states = np.flatnonzero(stops)
    stop, pair, hazard = lost_steps(task, states)
    return counts.plus(pair, hazard, stops[states][stop].astype(np.int64))


def lost_steps(task: TableTask, states: Ints) -> tuple[Ints, Ints, Ints]:
    """For each stop and each action there that `support` lets be unsafe: the stop, the pair and the unsafe state."""
    space, support = task.space, task.support
    hazard = np.where(support.named | ~space.unsafe.any(), -1, space.unsafe.argmax())
    risky = space.unsafe[support.target]
    hazard[support.pair[risky]] = support.target[risky]
    sizes = space.action_count[states]
    stop = np.repeat(np.arange(len(states)), sizes)
    pair = ranges(space.first_pair[states], sizes)
    kept = hazard[pair] >= 0
    return stop[kept], pair[kept], hazard[pair[kept]]
