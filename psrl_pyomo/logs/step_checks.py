"""Checks on outcomes that depend on time, or on how a state was reached."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtrc

from psrl_pyomo.errors import listing
from psrl_pyomo.logs.episodes import LoggedEpisodes
from psrl_pyomo.logs.findings import EDGES, FALSE_ALARM, LEVELS, WINDOWS, Excess, Finding, Strata, excess_chance
from psrl_pyomo.logs.rows import Rows, skipped_numbers
from psrl_pyomo.mdp.space import Floats, Ints, Mask, Space
from psrl_pyomo.mdp.task import TableTask
from psrl_pyomo.proofs.alarms import start_limits

FEW_LATE = 10  # A log may open in the middle of this many episodes, wherever its file puts them.
LATE_SHARE = 0.05  # Beyond those, a state may open this share as many late episodes as the log shows arrivals at it.
KEEP_EVERY_ROW = "Export the log again with every step once, those that change nothing and accidents too."


@dataclass(frozen=True)
class Sign:
    """A pair whose outcomes show it, and the chance of so strong a sign in one test of a sound log."""

    state: str
    action: str
    p_value: float


class Dependence:
    """Tests the steps from living states, in the order of time. `drift` and `memory` are the signs that it finds."""

    def __init__(self, steps: Rows, episodes: LoggedEpisodes | None, space: Space) -> None:
        self._steps, self._episodes, self._space = steps, episodes, space
        order, living = episodes.in_time_order if episodes else slice(None), space.living[steps.state]
        self._rows: Ints | slice = order if living.all() else np.arange(len(steps))[order][living[order]]
        self._strata = Strata(steps.pair[self._rows], steps.target[self._rows])
        self.drift, self.memory = list[Sign](), list[Sign]()

    def _finding(self, check: str, excess: Excess | None, rows: Ints | slice, cause: str, cure: str) -> Finding | None:
        if excess is None:
            return None
        least: dict[int, float] = {}
        for at in np.argsort(excess.chances, kind="stable").tolist():
            least.setdefault(int(excess.strata[at]), float(excess.chances[at]))
        signs = self.memory if check == "markov" else self.drift
        signs += [Sign(*self._space.pairs[pair], chance) for pair, chance in least.items()]
        shown = self._steps.shown(np.arange(len(self._steps))[rows][excess.rows])
        return Finding(check, f"{cause} at {listing((sign.state, sign.action) for sign in signs)}", shown, cure)

    def check_drift(self, markov: bool) -> Finding | None:
        """Unless the process seems `markov`, an episode's visits to a pair go together, so only its first counts."""
        steps, rows, strata = self._steps, self._rows, self._strata
        if not markov and self._episodes is not None:
            visits = (np.cumsum(self._episodes.opens) * self._space.n_pairs + steps.pair)[rows]
            rows = np.arange(len(steps))[rows][np.sort(np.unique(visits, return_index=True)[1])]
            strata = Strata(steps.pair[rows], steps.target[rows])
        pair = steps.pair[rows]
        period, by_pair = np.empty(len(pair), dtype=np.int8), np.bincount(pair)
        period[np.argsort(pair.astype(np.min_scalar_type(len(by_pair))), kind="stable")] = _periods(by_pair)
        excess = strata.in_windows(period, WINDOWS, FALSE_ALARM / 2)
        if excess is None:
            hazard = Strata(pair, self._space.unsafe[steps.target[rows]])
            excess = hazard.pooled(_periods(np.array([len(pair)])), WINDOWS, FALSE_ALARM / 2, adaptive=True)
        cure = (
            "Find what changed, and collect a new log of the system as it is now. If the rows were sorted by their "
            "outcomes, put them back in the order of time."
        )
        return self._finding("stationary", excess, rows, "the process drifts: outcomes change over the log", cure)

    def check_memory(self) -> Finding | None:
        if self._episodes is None:
            return None
        space, rows = self._space, self._rows
        previous = np.where(self._episodes.opens, 0, np.roll(self._steps.pair, 1) + 1)[rows]
        actions = np.unique(space.pair_action, return_inverse=True)[1]
        groupings = [np.arange(space.n_pairs + 1), np.r_[0, space.pair_state + 1], np.r_[0, actions + 1]]
        age = np.frexp(self._episodes.index[rows].astype(np.float32))[1]  # 0, 1, 2 to 3, 4 to 7, and so on.
        excess = self._strata.in_contexts(previous, groupings, FALSE_ALARM * 3 / 4)
        excess = excess or self._strata.in_contexts(age, [np.arange(33)], FALSE_ALARM / 4)
        cause = "the process is not Markov in these states: outcomes depend on how or when the state was reached"
        cure = (
            "Add to the state what the outcomes depend on, such as finer bins, and check it on a new log. "
            "Repeated rows and unlike machines in one log look the same."
        )
        return self._finding("markov", excess, rows, cause, cure)


def _periods(sizes: Ints) -> NDArray[np.int8]:
    """Give each place in some sequences, which lie end to end, its level within its own."""
    lengths = np.diff(np.round(sizes[:, None] * EDGES).astype(np.int64))
    return np.repeat(np.tile(np.arange(LEVELS, dtype=np.int8), len(sizes)), lengths.ravel())


def drifting_window(labels: NDArray) -> slice | None:
    """Find a window of a sequence that holds far more than its share of one label, such as a failure or a start."""
    edges, kinds = np.round(len(labels) * EDGES).astype(np.int64), np.unique(labels, return_inverse=True)[1]
    size = int(kinds.max(initial=0)) + 1
    before = np.cumsum([np.zeros(size), *(np.bincount(kinds[a:b], minlength=size) for a, b in pairwise(edges))], axis=0)
    first, last = np.array(WINDOWS).T
    drawn = (edges[last] - edges[first])[:, None]
    chance = excess_chance(before[last] - before[first], drawn, before[-1], len(labels)).min(axis=1)
    worst = int(chance.argmin())
    return slice(edges[first[worst]], edges[last[worst]]) if chance[worst] < FALSE_ALARM / len(WINDOWS) / size else None


def check_links(episodes: LoggedEpisodes, unsafe: Mask) -> Finding | None:
    steps, ticks, cure = episodes.steps, episodes.ticks, KEEP_EVERY_ROW
    if (broken := episodes.broken).any():
        cause = f"{broken.sum():,} step(s) do not begin where the one before ended, so rows were dropped or repeated"
        if not episodes.named or steps.step is None:
            cure += " If it is shuffled, or interleaves several machines, add `episode` and `step` columns."
        return Finding("links", cause, steps.shown(broken), cure)
    cure += ' If `step` is a time and every step is there, leave it out with `columns={"step": ""}`.'
    if ticks is not None and len(skipping := np.flatnonzero(ticks > 1)):
        cause = f"`step` skips ahead at {len(skipping):,} row(s), so rows were dropped, as when only changes are logged"
        return Finding("links", cause, steps.shown(np.flatnonzero(~episodes.opens)[skipping]), cure)
    if episodes.late.any() and (late := _unexplained_late(episodes, unsafe)).any():
        cause = (
            f"{late.sum():,} episodes all through the log lack their first steps, by `step`, so rows were dropped, "
            "as when only changes are logged"
        )
        return Finding("links", cause, steps.shown(episodes.first[late]), cure)
    return None


def _unexplained_late(episodes: LoggedEpisodes, unsafe: Mask) -> Mask:
    """Find the late episodes, unless the log can simply have joined them midway."""
    late, state = episodes.late & ~episodes.at_opening, episodes.state
    in_file_order = np.argsort(episodes.steps.position[episodes.first])
    leading = int(np.argmin(episodes.late[in_file_order]))
    if 2 * leading <= len(late):
        late[in_file_order[:leading]] = False
    allowed = FEW_LATE + LATE_SHARE * np.bincount(episodes.steps.landing, minlength=len(unsafe))
    excess = np.bincount(state[late], minlength=len(unsafe)) > np.where(unsafe, 0, allowed)
    return late & (excess[state] | (late.sum() > FEW_LATE + LATE_SHARE * len(late)))


def check_numbers(episodes: LoggedEpisodes) -> Finding | None:
    """Check that no episodes are missing altogether, as one is that loses its only row."""
    assert episodes.steps.episode is not None
    at_edge = episodes.at_opening | episodes.at_closing | episodes.late
    skipped = skipped_numbers(episodes.steps.episode[episodes.first], at_edge)
    if not skipped:
        return None
    cause = f"by their numbers, {skipped:,} episode(s) are missing beside these {len(at_edge):,}. They may be accidents"
    return Finding("all-episodes", cause, [], "Export the log again with every episode.", loses_episodes=True)


def check_counts(rows: Rows, heading: str) -> Finding | None:
    """Check that `count` is in a table of counts, which has each move once."""
    moves = np.stack([rows.pair, rows.target, *([] if rows.step is None else [rows.step])])
    again = np.delete(np.arange(len(rows)), np.unique(moves, axis=1, return_index=True)[1])
    if not len(again):
        return None
    cause = f"{len(again):,} row(s) repeat a move, so the rows may be single steps and {heading!r} count something else"
    cure = f'If it does, give `ignore="{heading}"`. If not, add up the rows of each move.'
    return Finding("counts", cause, rows.shown(again), cure)


def check_start(task: TableTask, seen: Floats, openings: Rows | None = None) -> Finding | None:
    """Check how many episodes were `seen` to begin in each state against the problem's start."""
    most = start_limits(task)
    chance = np.where(seen > 0, bdtrc(np.maximum(seen, 1) - 1, int(seen.sum()), np.minimum(most, 1)), 1.0)
    if not (surprising := chance < FALSE_ALARM / int(np.count_nonzero(most))).any():
        return None
    cause = (
        f"more episodes begin in {listing(task.space.names(surprising))} than `start` allows: "
        f"{seen[surprising].sum():,.0f} of {seen.sum():,.0f}"
    )
    cure = "Give `start` its true probabilities, or import the log with no start given, so that it is counted."
    return Finding("start", cause, [] if openings is None else openings.shown(surprising[openings.state]), cure)
