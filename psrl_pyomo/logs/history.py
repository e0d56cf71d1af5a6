"""A log in the order of time, for the kinds of evidence that need one.

Replay needs the order of time, or its proposer would see the future. Where the episodes' numbers or a clock contradict
the order of the rows, or no order can be found, only intervals are used and `advice` says so. Slighter disorder is
undone by taking episodes by their numbers, as a log that is written when they end has quick accidents too early. With
names that count nothing, the order is your word.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from psrl_pyomo.logs.checks.dependence import drifting_window
from psrl_pyomo.logs.checks.endings import Endings, lost_steps
from psrl_pyomo.logs.episodes import LoggedEpisodes
from psrl_pyomo.logs.inspection import Inspection
from psrl_pyomo.logs.outcomes import episode_failures
from psrl_pyomo.logs.starts import doubtful_openings
from psrl_pyomo.mdp import Counts, TableTask
from psrl_pyomo.mdp.relabelling import plus_relabelled
from psrl_pyomo.numerics.arrays import Ints
from psrl_pyomo.safety.replay import LOST, Stacks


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
        """All that the first steps show, and nothing of the rest. A counted start is counted in them alone."""
        task, part = self.task, slice(steps)
        pair = self.pair[part].astype(np.int64)
        counts = Counts.empty(task.space).plus_costs(pair, self.cost[part].astype(float))
        if task.start_episodes is not None:
            starts = self.start[(self.start_at < steps) & (self.start != LOST)]
            seen = np.bincount(starts, minlength=task.space.n_states) if len(starts) else task.space.living
            task = replace(task, start=seen / seen.sum(), start_episodes=None, unknown_starts=0)
        return task, plus_relabelled(counts, pair, self.landing[part], self.target[part], None)

    def stacks(self, skipped: int) -> Stacks:
        size, later = self.task.space.n_pairs, self.lost_at >= skipped
        pair, target = (
            np.insert(logged[skipped:], self.lost_at[later] - skipped, lost[later])
            for logged, lost in ((self.pair, self.lost_pair), (self.target, self.lost_target))
        )
        targets = target[np.argsort(pair.astype(np.min_scalar_type(size)), kind="stable")]
        starts = None if self.task.start_episodes is None else self.start[self.start_at >= skipped]
        doubtful = int(self.task.space.action_count[self.stopped_at].sum()) if self.task.limits else 0
        return Stacks(np.bincount(pair, minlength=size), targets.astype(np.int64), starts, doubtful)


def order_doubt(inspection: Inspection | None, waived: Collection[str]) -> str | None:
    """Why the order of a log's steps is not known, if it is not."""
    if inspection is None or any(steps.count is not None for steps in inspection.groups):
        return "it holds counts, which have no order"
    if not inspection.episodes or not all(one is not None and one.order_is_known for one in inspection.episodes):
        return "its rows, or its files, do not seem to be in the order of time, oldest first"
    if len(inspection.groups) > 1 and any(steps.episode is not None for steps in inspection.groups):
        return "its files differ in their `episode` and `step` columns"
    if "stationary" in waived:
        return "its outcomes change with the order of its rows"
    if inspection.task.start_episodes is None:
        return None
    if "start" in waived:  # The walkers take their starts from the log.
        return "its episodes do not begin as those of the problem do"
    starts = np.concatenate([_starts(ends.episodes)[1] for ends in inspection.endings])
    if drifting_window(starts[starts != LOST]) or episode_failures(inspection)[1]:
        return "its start was counted, and where or how well its episodes go changes with their order"
    return None


def _starts(episodes: LoggedEpisodes) -> tuple[Ints, Ints]:
    """In the order of time: the place of each opening that counts, and its state."""
    kept = episodes.fair_sample & (episodes.late | ~doubtful_openings(episodes))
    begun = episodes.replay_order[1]
    order = begun[kept[begun]]
    return episodes.first[order], np.where(episodes.late, LOST, episodes.state[episodes.first])[order].astype(np.int64)


def step_history(inspection: Inspection, count_stops: bool) -> StepHistory:
    parts, offset = [], 0
    for endings in inspection.endings:
        parts.append(_history_of(inspection.task, endings, count_stops, offset))
        offset += len(parts[-1][0])
    return StepHistory(inspection.task, *(np.concatenate(column) for column in zip(*parts, strict=True)))


def _history_of(task: TableTask, endings: Endings, count_stops: bool, offset: int) -> tuple[NDArray, ...]:
    episodes = endings.episodes
    order = episodes.replay_order[0]
    steps, rows = episodes.steps, episodes.rows[order]
    time = np.empty(len(rows), dtype=np.int64)
    time[order] = np.arange(len(rows))
    stops = episodes.last[endings.unexplained & count_stops]
    stop, pair, hazard = lost_steps(task, episodes.landing[stops])
    cost = np.full(len(rows), np.nan, dtype=np.float32) if steps.cost is None else steps.cost[rows]
    places, start = _starts(episodes)
    logged = steps.pair[rows], steps.landing[rows], steps.target[rows], cost
    return (
        *logged,
        time[places] + offset,
        start,
        time[stops][stop] + 1 + offset,
        pair,
        hazard,
        episodes.landing[stops].astype(np.int64),
    )
