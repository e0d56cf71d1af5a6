"""Running every check that a log allows.

`plan`, `certify`, `learn --log` and `Learner` refuse a log that fails a check, with exit status 2. `check` lists every
failure, with exit status 3. The statistical ones are exact tests, corrected for their number. They have little power on
rare events.

- `links` fails if a step does not begin where the one before ended, an episode goes on after its end, or `step` skips.
  Often rows were dropped or repeated, or only changes were logged.
- `endings` fails if more than ten episodes, and more than a share p, stop for no reason that the log gives. It also
  fails if such stops follow some moves into a state, and not others. Often the logger dies in accidents, or gives them
  a living state.
- `terminations` fails if `terminated` or `done` is true in a living state, as when a crash shows only in the flag.
- `resets` fails if episodes that stop short land in a start state far more often than others, as when the last row has
  the next episode's first observation.
- `counts` fails if rows that are single steps have a `count` other than 1.
- `start` fails if more episodes begin in a state than `start` allows.
- `stationary` fails if an action's outcomes differ between the early, middle and late parts of the log, as with wear,
  or with rows sorted by outcome.
- `markov` fails if they depend on the state or action before, or on the step's number, as with bins that are too
  coarse.
- `unsafe-transitions` fails if the problem marks a reward as unsafe, and the log does not show each step's reward. It
  also fails if a column `unsafe` flags an episode in which the problem sees no accident.

`--assume NAME` goes on despite one failed check. Use it only when you know why the log looks so, as when a test rig
starts its episodes in other states. The certificate lists it under `waived`, and what the log did not allow under
`unchecked`. Counts have no order, so that is nearly everything. Unless `step` counts 0, 1, 2 and so on, a dropped row
that stays put leaves no trace. `all-episodes` is listed if the episodes' numbers have gaps.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from psrl_pyomo.logs.checks.dependence import Dependence, Sign, Timeline
from psrl_pyomo.logs.checks.endings import Endings, check_terminations, open_sources
from psrl_pyomo.logs.checks.findings import Finding
from psrl_pyomo.logs.checks.links import check_counts, check_links
from psrl_pyomo.logs.checks.start import check_start
from psrl_pyomo.logs.columns import DONE, TERMINATED
from psrl_pyomo.logs.episode_names import skipped_share
from psrl_pyomo.logs.episodes import LoggedEpisodes, logged_episodes
from psrl_pyomo.logs.rows import Numbers32
from psrl_pyomo.logs.starts import doubtful_openings, lowest_step_rows
from psrl_pyomo.logs.steps import Steps, places_in_groups
from psrl_pyomo.mdp import TableTask
from psrl_pyomo.numerics.arrays import Ints
from psrl_pyomo.safety.assumptions import CHECKS

ORDERED_CHECKS = ("links", "endings", "resets", "start", "markov")  # They need rows that form episodes.
SKIPPED_OF_LIMIT = 0.1  # Fewer missing episodes than this share of p could hide little.


class Inspection:
    """`findings` are the checks that failed, and `unchecked` those that some of the rows did not allow."""

    def __init__(self, task: TableTask, groups: Sequence[Steps]) -> None:
        self.task, self.groups, self.findings, self.unchecked = task, groups, list[Finding](), set[str]()
        self.endings: list[Endings] = []
        self.drift: list[Sign] | None = None
        self.not_markov: list[Sign] | None = None
        self.broken_links: int | None = None
        self.joined_midway = 0
        self.episodes = [logged_episodes(steps, task.space.acting, task.start > 0) for steps in groups]
        self._open_sources, openings = open_sources(groups, task.start > 0), []
        for steps, episodes in zip(groups, self.episodes, strict=True):
            if steps.episode is None or steps.step is None:
                self.unchecked.add("overlap")
            openings.append((steps, self._check_loose(steps) if episodes is None else self._check_episodes(episodes)))
        self._add(check_start(task, openings))
        if any(steps.count is None for steps in groups):
            self._check_dependence()
        self.findings.sort(key=lambda finding: list(CHECKS).index(finding.check))

    def _add(self, *findings: Finding | None) -> None:
        self.findings += filter(None, findings)

    def _check_loose(self, steps: Steps) -> Ints:
        """Check rows that form no episodes, and return those that `step` shows to open one."""
        space = self.task.space
        self.unchecked |= {*ORDERED_CHECKS, *(() if steps.count is None else ("stationary", "counts"))}
        ended = (steps.flags & TERMINATED > 0) | (steps.flags == DONE)
        ended &= space.living[steps.target] & (steps.count is None or steps.count > 0)
        self._add(check_terminations(steps, np.flatnonzero(ended), space))
        if steps.count is not None:
            self._add(check_counts(steps, space.acting))
        return lowest_step_rows(steps)

    def _check_episodes(self, episodes: LoggedEpisodes) -> Ints:
        """Check rows that form episodes, and return those that surely open one."""
        endings = Endings(episodes, self.task, self._open_sources)
        self.endings.append(endings)
        self._add(check_links(episodes, self.task.space.unsafe), endings.check_stops())
        self._add(endings.check_terminations(), endings.check_resets())
        if not episodes.ordering.linked:
            self.unchecked |= {"links", "markov", "resets"}
        elif episodes.ticks is None:
            self.unchecked.add("links")  # Without a counter, a dropped row that stays put leaves no trace.
        if (names := episodes.steps.episode) is not None:
            if skipped_share(names[episodes.rows[episodes.restarts]]) > SKIPPED_OF_LIMIT * self.task.p:
                self.unchecked.add("all-episodes")  # A fair sample has gaps too, so this proves nothing.
            self.broken_links = (self.broken_links or 0) + int(episodes.broken.sum())
        self.joined_midway += int(episodes.late.sum())
        return episodes.rows[episodes.first[episodes.fair_sample & ~doubtful_openings(episodes)]]

    def _check_dependence(self) -> None:
        parts = [
            (steps, *_in_time_order(steps, episodes))
            for steps, episodes in zip(self.groups, self.episodes, strict=True)
            if steps.count is None
        ]
        rows_kept, columns = [], []
        while parts:  # Each is let go once it is used, to save memory.
            steps, rows, previous, index = parts.pop(0)
            if not (living := self.task.space.living[steps.state]).all():
                kept = living[rows]
                rows, previous, index = rows[kept], previous[kept], index[kept]
            rows_kept.append((steps, rows))
            columns.append((steps.pair[rows], steps.target[rows], previous, index))
        places = partial(places_in_groups, rows_kept)
        pair, target, previous, index = (
            columns[0] if len(columns) == 1 else map(np.concatenate, zip(*columns, strict=True))
        )
        dependence = Dependence(Timeline(pair, target, previous, index, places), self.task.space)
        self.drift, drifting = dependence.drift()
        self.not_markov, remembering = dependence.memory()
        self._add(drifting, remembering)
        if any(episodes is not None and episodes.named and not episodes.order_is_known for episodes in self.episodes):
            self.unchecked.add("stationary")

    @property
    def has_episodes(self) -> bool:
        """Shares of δ go by this, which is the log's form, and not by any check of its outcomes."""
        return bool(self.episodes) and None not in self.episodes

    @property
    def n_episodes(self) -> int:
        return sum(len(ends.last_rows) for ends in self.endings)

    @property
    def stop_states(self) -> Ints:
        """Where each episode stopped that nothing explains."""
        states = [ends.episodes.landing[ends.episodes.last[ends.unexplained]] for ends in self.endings]
        return np.concatenate([np.zeros(0, dtype=np.int64), *states])


def _in_time_order(steps: Steps, episodes: LoggedEpisodes | None) -> tuple[Ints, Numbers32, Numbers32]:
    """The rows, and for each the pair before it under its episode's name and its index in its episode."""
    if episodes is None or not episodes.ordering.linked:
        rows = np.arange(len(steps)) if episodes is None else episodes.rows
        return rows, np.full(len(steps), -1, dtype=np.int32), np.full(len(steps), -1, dtype=np.int32)
    places = episodes.in_time_order
    previous = np.roll(episodes.ordering.listed(steps.pair), 1)
    previous[episodes.ordering.new_name if episodes.named else episodes.opens] = -1
    if episodes.ordering.untouched and not episodes.has_clock:
        return episodes.rows, previous, episodes.index
    return episodes.rows[places], previous[places], episodes.index[places]
