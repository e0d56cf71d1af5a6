"""Proposing arms by a search over a correction to the baseline, or over the gains of a user's controller."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from psrl_pyomo.mdp import Counts, Playable, SystemTask
from psrl_pyomo.mdp.explorers import Explorer
from psrl_pyomo.planners.portfolio.arms import BASELINE, EXPLORER, Arm, Suggestion
from psrl_pyomo.planners.portfolio.evolution import Evolution
from psrl_pyomo.planners.portfolio.families import Corrections, Family, Gains, Survey
from psrl_pyomo.planners.portfolio.stepwise import StepwiseProposer
from psrl_pyomo.planners.portfolio.verdicts import MIN_EPISODES
from psrl_pyomo.planners.settings import Settings
from psrl_pyomo.planners.solve_log import SolveLog
from psrl_pyomo.recording.episodes import Episodes, SystemEpisodes

SURVEYED = 30  # Episodes of each policy that the search may start from.
GENERATIONS, GENERATIONS_AFTER_FAILURE = 3, 2  # From one arm to the next.
ROLL_OUT = 100.0  # In episodes times p: how long the search leaves the room to each promising candidate.
MENDABLE = 0.2  # It starts from no candidate that fails more often than this, or than p.
FAILURES_TO_GIVE_UP = 3  # The fewest, on a candidate.


class SearchProposer(StepwiseProposer):
    name = "search"

    @classmethod
    def obstacle(cls, task: Any) -> str | None:
        return None if task.search.parameters else Corrections.obstacle(task.system)

    def __init__(self, task: SystemTask, settings: Settings, solves: SolveLog) -> None:
        super().__init__(task, settings, solves)
        self._own = {BASELINE: self._baseline, **dict(task.candidates)}
        self._surveys: dict[str, Survey] = defaultdict(Survey)
        self._masked = any(policy.takes_mask for policy in self._own.values())
        self._start: str | None = None  # The name of the arm that the search began from, once it has.
        self._family: Family
        self._evolution: Evolution
        self._next_generation, self._awaits_verdict = GENERATIONS, False

    def needs_steps(self, arm: str) -> bool:
        surveying = self._start is None and not self._task.search.parameters
        return surveying and arm in self._own and self._surveys[arm].episodes < SURVEYED

    def observe(self, batch: Episodes, names: Sequence[str]) -> None:
        assert isinstance(batch, SystemEpisodes) and batch.arm is not None
        super().observe(batch, names)
        self._masked |= batch.masked and self._start is None
        for path, arm, failed, cost in zip(batch.paths, batch.arm, batch.failed.tolist(), batch.costs, strict=True):
            if names[arm] == EXPLORER:
                lasted = len(path.costs) if path.harm is None else path.harm
                self._evolution.tell(failed, -lasted if failed else float(cost))
            elif self.needs_steps(names[arm]):
                self._surveys[names[arm]].add(path)

    def propose(self, counts: Counts, arms: Sequence[Arm]) -> list[Suggestion]:
        if self._start is None:
            if (start := self._best_start(arms)) is not None:
                self._begin(start)
                self._evolution = Evolution.around_zero(self._family.size, self.seed)
            return []
        self._note_gain(arms)
        evolution = self._evolution
        if self._awaits_verdict and self._verdicts.is_risky(arms[-1]):
            evolution.step_back(self._safe_point(arms))
            self._next_generation, self._awaits_verdict = evolution.generation + GENERATIONS_AFTER_FAILURE, False
        elif self._awaits_verdict and not self._verdicts.is_open(arms[-1], arms):
            evolution.caution = 0
        if evolution.generation < self._next_generation or not self._trial_is_over(arms):
            return []
        self._next_generation, self._awaits_verdict = evolution.generation + GENERATIONS, True
        self._progress.proposed_at = self._progress.episodes
        return [Suggestion(self._family.policy(evolution.point), 0.0, 0.0, point=evolution.point.tolist())]

    def _best_start(self, arms: Sequence[Arm]) -> str | None:
        """The cheapest of the user's policies, once those that promise most have been rolled out."""
        own, p, named = [arm for arm in arms if arm.own], self._task.p, self._task.search.start
        is_early = self._progress.episodes * p < ROLL_OUT * (len(own) - 1)
        if is_early and any(self._is_rolling_out(arm, own) for arm in own[1:]):
            return None
        known = [arm for arm in own if arm.episodes >= MIN_EPISODES and arm.risk <= max(p, MENDABLE)]
        start = named or min(known, key=lambda arm: arm.cost, default=own[0]).name
        if self._task.search.parameters:
            return start
        if self._surveys[start].episodes < MIN_EPISODES:  # It was named, and hardly plays.
            self._surveys[start] = self._surveys[BASELINE]
        return start if self._surveys[start].episodes >= MIN_EPISODES else None

    def _is_rolling_out(self, arm: Arm, own: Sequence[Arm]) -> bool:
        p = self._task.p
        if arm.proof.bound <= p or (arm.failures >= FAILURES_TO_GIVE_UP and arm.risk > p):
            return False
        return not arm.episodes or arm.cost < min(one.cost for one in own if one is own[0] or one.proof.bound <= p)

    def _begin(self, start: str) -> None:
        self._start, base, search = start, self._own[start], self._task.search
        if search.parameters:
            self._family = Gains(search, base)
        else:
            self._family = Corrections(self._system, base, self._surveys[start], self._masked)

    def _safe_point(self, arms: Sequence[Arm]) -> Any:
        best = self._verdicts.best([arm for arm in arms if arm.point is not None or arm.name == self._start])
        return None if best is None else np.array(best.point or np.zeros(self._family.size))

    def explorer(self, counts: Counts, prices: Sequence[float]) -> tuple[Playable, float] | None:
        if self._start is None:
            return None
        return self.live_explorer(), self._worth()

    def live_explorer(self) -> Playable:
        return Explorer(self._lineup, self._family.policy(self._evolution.point))

    def _lineup(self) -> list[Playable]:
        return list(map(self._family.policy, self._evolution.samples()))

    def state(self) -> dict[str, Any]:
        return super().state() | {
            "surveys": {name: survey.state() for name, survey in self._surveys.items()},
            "masked": self._masked,
            "start": self._start,
            "evolution": None if self._start is None else self._evolution.state(),
            "next_generation": self._next_generation,
            "awaits_verdict": self._awaits_verdict,
        }

    def restore(self, state: Any) -> None:
        super().restore(state)
        self._surveys.update({name: Survey(**survey) for name, survey in state["surveys"].items()})
        self._masked, self._next_generation = state["masked"], state["next_generation"]
        self._awaits_verdict = state["awaits_verdict"]
        if state["start"] is not None:
            self._begin(state["start"])
            self._evolution = Evolution.restored(state["evolution"])
