"""Give a log in the order of time: step by step for replay, and episode by episode for counting failures."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from psrl_pyomo.logs.checks import Endings, drifting_window, lost_steps
from psrl_pyomo.logs.episodes import LoggedEpisodes
from psrl_pyomo.logs.findings import Finding
from psrl_pyomo.mdp.relabelling import plus_relabelled
from psrl_pyomo.mdp.space import Counts, Ints, Mask, Space
from psrl_pyomo.mdp.task import TableTask
from psrl_pyomo.proofs.certificate import Stacks
from psrl_pyomo.proofs.replay_verifier import LOST, MAX_SEEDING_STEPS


@dataclass(frozen=True)
class StepHistory:
    """The logged steps. `start_at` has the first step of each start.

    `lost_*` are the accidents that may have been lost, each with the number of steps before it. Which stops count so
    depends on the whole log, so only the stacks get them.
    """

    task: TableTask
    pair: NDArray
    landing: NDArray
    target: NDArray
    cost: NDArray
    start_at: Ints
    start: Ints
    lost_at: Ints
    lost_pair: Ints
    lost_target: Ints
    stopped_at: Ints  # The state of each such stop.

    def __len__(self) -> int:
        return len(self.pair)

    def first_part(self, steps: int) -> tuple[TableTask, Counts]:
        """Give the task and the counts that the first steps alone show. A counted start is counted in them too."""
        task, part = self.task, slice(steps)
        pair = self.pair[part].astype(np.int64)
        counts = Counts.empty(task.space).plus_costs(pair, self.cost[part].astype(float))
        if task.start_episodes is not None:
            starts = self.start[(self.start_at < steps) & (self.start != LOST)]
            seen = np.bincount(starts, minlength=task.space.n_states) if len(starts) else task.space.living
            task = replace(task, start=seen / seen.sum(), start_episodes=None, unknown_starts=0)
        return task, plus_relabelled(counts, pair, self.landing[part], self.target[part], None)

    def stacks(self, skipped: int) -> Stacks:
        """Stack all but the first steps, which are kept apart."""
        size, later = self.task.space.n_pairs, self.lost_at >= skipped
        pair, target = (
            np.insert(logged[skipped:], self.lost_at[later] - skipped, lost[later])
            for logged, lost in ((self.pair, self.lost_pair), (self.target, self.lost_target))
        )
        targets = target[np.argsort(pair.astype(np.min_scalar_type(size)), kind="stable")]
        starts = None if self.task.start_episodes is None else self.start[self.start_at >= skipped]
        doubtful = int(self.task.space.action_count[self.stopped_at].sum()) if self.task.limits else 0
        seeding = slice(min(skipped, MAX_SEEDING_STEPS))
        apart = self.pair[seeding].astype(np.int64) * self.task.space.n_states + self.target[seeding]
        return Stacks(np.bincount(pair, minlength=size), targets.astype(np.int64), starts, doubtful, apart)


def step_history(task: TableTask, endings: Endings, count_stops: bool) -> StepHistory:
    """Put the steps in the order for replay. With `count_stops`, each unexplained stop may have lost an accident."""
    episodes, steps, order = endings.episodes, endings.episodes.steps, endings.episodes.replay_order[0]
    time = np.empty(len(steps), dtype=np.int64)
    time[order] = np.arange(len(steps))
    stops = episodes.last[endings.unexplained & count_stops]
    stop, pair, hazard = lost_steps(task, steps.landing[stops])
    openings, start = _starts(episodes)
    cost = np.full(len(steps), np.nan, dtype=np.float32) if steps.cost is None else steps.cost[order].astype(np.float32)
    return StepHistory(
        task=task,
        pair=steps.pair[order],
        landing=steps.landing[order],
        target=steps.target[order],
        cost=cost,
        start_at=time[openings],
        start=start,
        lost_at=time[stops][stop] + 1,
        lost_pair=pair,
        lost_target=hazard,
        stopped_at=steps.landing[stops].astype(np.int64),
    )


def order_doubt(task: TableTask, endings: Endings, waived: Collection[str]) -> str | None:
    """Say why the order of some episodes' steps is not known, if it is not."""
    if not endings.episodes.order_is_known:
        return "its rows, or its files, do not seem to be in the order of time, oldest first"
    if "stationary" in waived:
        return "its outcomes change with the order of its rows"
    if task.start_episodes is None:
        return None
    if "start" in waived:  # The walkers take their starts from the log.
        return "its episodes do not begin as those of the problem do"
    starts = _starts(endings.episodes)[1]
    if drifting_window(starts[starts != LOST]) or episode_failures(task, endings)[1]:
        return "its start was counted, and where or how well its episodes go changes with their order"
    return None


def _starts(episodes: LoggedEpisodes) -> tuple[Ints, Ints]:
    """Give the row and the state of each opening that counts, in the order of time."""
    begun = episodes.replay_order[1]
    order = begun[(episodes.fair_sample & (episodes.late | ~episodes.doubtful))[begun]]
    return episodes.first[order], np.where(episodes.late, LOST, episodes.state)[order].astype(np.int64)


def episode_failures(task: TableTask, endings: Endings) -> tuple[list[Mask], list[Finding]]:
    """Say which episodes fail the risk and each further limit, in the order in which they began, and find any drift.

    An episode whose fate is not known fails them all.
    """
    episodes, space = endings.episodes, task.space
    end, timed_out = episodes.steps.target[episodes.last], endings.cut & endings.at_horizon
    failed = [harmed(space, episodes) | ~(space.goal[end] | timed_out)]
    failed += [limit.states[end] | (space.acting[end] & ~timed_out) for limit in task.limits]
    order = episodes.by_beginning[(episodes.late | ~episodes.doubtful)[episodes.by_beginning]]
    failures = [(own | episodes.late)[order] for own in failed]
    whole = np.flatnonzero(~(episodes.at_opening | episodes.at_closing)[order])  # Those at an edge fail for being cut.
    for own in failures:
        if (window := drifting_window(own[whole])) is not None:
            shown = episodes.steps.shown(episodes.last[order[whole[window][own[whole[window]]]]])
            cause = "the share of episodes that fail changes over the log, so the system or the behaviour changed"
            return failures, [Finding("stationary", cause, shown, "Collect a new log of both as they are now.")]
    return failures, []


def harmed(space: Space, episodes: LoggedEpisodes) -> Mask:
    """Say of each episode whether it reaches an unsafe state."""
    return np.logical_or.reduceat(space.unsafe[episodes.steps.target], episodes.first)
