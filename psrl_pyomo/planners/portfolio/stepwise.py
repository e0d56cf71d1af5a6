"""What the proposers share that learn from their own explorer, and have one arm on trial at a time."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from psrl_pyomo.mdp import SystemTask
from psrl_pyomo.planners.portfolio.allocation import Appetite
from psrl_pyomo.planners.portfolio.arms import EXPLORER, Arm
from psrl_pyomo.planners.portfolio.proposing import ArmProposer
from psrl_pyomo.planners.portfolio.verdicts import Verdicts
from psrl_pyomo.planners.settings import Settings
from psrl_pyomo.planners.solve_log import SolveLog
from psrl_pyomo.recording.episodes import Episodes

LONGEST_TRIAL = 300.0  # In episodes of the whole run, times p. An arm that gets no play must not hold the rest up.
NOTABLE_GAIN = 0.02  # Of the best arm's cost.


@dataclass
class Progress:
    episodes: int = 0
    explored: int = 0
    proposed_at: int = 0  # In episodes.
    gained_at: int = 0  # In the explorer's episodes.
    best_cost: float | None = None


class StepwiseProposer(ArmProposer):
    serves, paced, evidence = SystemTask, False, 0.0
    appetite = Appetite(exploration=10.0, room_share=0.6, challenger_share=0.25)
    patience = 300  # Once this many of the explorer's episodes have brought no gain, it plays less and less.

    def __init__(self, task: SystemTask, settings: Settings, solves: SolveLog) -> None:
        assert task.system is not None and task.baseline is not None
        super().__init__(task, settings, solves)
        self._system, self._baseline = task.system, task.baseline
        self._verdicts, self._progress = Verdicts(task.p), Progress()

    def observe(self, batch: Episodes, names: Sequence[str]) -> None:
        assert batch.arm is not None
        self._progress.episodes += batch.size
        self._progress.explored += sum(names[arm] == EXPLORER for arm in batch.arm.tolist())

    def _note_gain(self, arms: Sequence[Arm]) -> None:
        progress, best = self._progress, self._verdicts.best(arms)
        if best is None:
            progress.gained_at = progress.explored
        elif progress.best_cost is None or best.cost < progress.best_cost - NOTABLE_GAIN * abs(progress.best_cost):
            progress.best_cost, progress.gained_at = best.cost, progress.explored

    def _trial_is_over(self, arms: Sequence[Arm]) -> bool:
        waited = self._progress.episodes - self._progress.proposed_at
        return arms[-1].own or not self._verdicts.is_open(arms[-1], arms) or waited * self._task.p > LONGEST_TRIAL

    def _worth(self) -> float:
        return self.patience / max(self._progress.explored - self._progress.gained_at, self.patience)

    def state(self) -> dict[str, Any]:
        return {"progress": asdict(self._progress)}

    def restore(self, state: Any) -> None:
        self._progress = Progress(**state["progress"])
