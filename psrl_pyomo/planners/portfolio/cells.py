"""Proposing arms on a system whose observations are a Box, or a Tuple of numbers."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from psrl_pyomo.errors import InputError
from psrl_pyomo.formats.strict_policies import policy_as_written
from psrl_pyomo.mdp import CellPolicy, Counts, Grid, Playable, SystemTask
from psrl_pyomo.numerics.arrays import Ints
from psrl_pyomo.planners.portfolio.arms import Arm, Suggestion
from psrl_pyomo.planners.portfolio.cell_model import MAX_CELLS, MAX_DIMENSIONS, cell_model, choose_grid
from psrl_pyomo.planners.portfolio.memory import StepMemory
from psrl_pyomo.planners.portfolio.proposing import ArmProposer, PurePolicies
from psrl_pyomo.planners.settings import Settings
from psrl_pyomo.planners.solve_log import SolveLog
from psrl_pyomo.recording.episodes import Episodes, SystemEpisodes

FEW_READINGS = 2
GROWTH, IDLE_GROWTH = 1.8, 4.0  # A model is slow to build, so after one that brings nothing the next waits longer.
LITTLE_GAIN = 0.03
LASTING_ERROR = 0.05  # Of an arm's cost. One early model that was further off must not rule out all later ones.
PROVABLE = 0.75  # Of p. An arm with more risk may never be proved safe by itself, as the final policy must be.
EXPLORER_NOISE = 0.1  # Tries every action everywhere that it goes, and still mostly gets there.
LEAST_WORTH, FULL_GAIN = 0.1, 0.25  # Exploration runs in full when hope is worth this share of an episode's cost.
HOPEFUL_AIMS, WARY_AIMS = (1.0,), (0.8, 0.5, 0.25)  # As shares of p.
ALIKE = 0.02  # Of p. Policies whose risks differ by less are not worth proving one by one.
DOOMED = 0.9  # Where the best action is this likely to be unsafe, the model is of no use, and the baseline acts.
TRUSTED_EPISODES = 30  # After this many, an arm shows how far its model's cost was off.


class CellProposer(ArmProposer):
    name, serves = "cells", SystemTask

    @classmethod
    def wants(cls, task: Any) -> bool:
        """Few readings, where a policy that is far from linear can still be found."""
        system, search = task.system, task.search
        few = system.low is not None and len(system.low) <= FEW_READINGS
        return (few or bool(system.cells)) and not search.parameters and search.start is None

    @classmethod
    def obstacle(cls, task: Any) -> str | None:
        system = task.system
        if system.low is None:
            return "its observations are not a Box, or a Tuple of numbers"
        if len(system.low) > MAX_DIMENSIONS:
            return f"its observations have {len(system.low)} dimensions, and cells go up to {MAX_DIMENSIONS}"
        if system.actions is None:
            return "its actions are too many to list"
        if system.cells and (
            len(system.cells) not in (1, len(system.low))
            or math.prod(np.resize(system.cells, len(system.low)).tolist()) > MAX_CELLS
        ):
            raise InputError(f"`cells` needs one number or {len(system.low)}, and at most {MAX_CELLS:,} cells in all.")
        return None

    def __init__(self, task: SystemTask, settings: Settings, solves: SolveLog) -> None:
        assert task.system is not None and task.system.actions is not None and task.system.low is not None
        assert task.baseline is not None
        super().__init__(task, settings, solves)
        self._system, self._actions, self._baseline = task.system, task.system.actions, task.baseline
        self._memory = StepMemory(self._actions, len(task.system.low))
        self._latest: CellPolicy | None = None  # What the explorer follows.
        self._worth, self._masked = LEAST_WORTH, False

    def needs_steps(self, arm: str) -> bool:
        return self._memory.has_room(arm)

    def observe(self, batch: Episodes, names: Sequence[str]) -> None:
        assert isinstance(batch, SystemEpisodes) and batch.arm is not None
        self._masked |= batch.masked
        for path, arm in zip(batch.paths, batch.arm, strict=True):
            self._memory.add(path, names[arm])

    def propose(self, counts: Counts, arms: Sequence[Arm]) -> list[Suggestion]:
        self._memory.gather()
        grid, fine = choose_grid(self._system, self._memory)
        self._memory.thin(grid, fine)
        self._latest = self._latest or self._policy(grid, np.full(grid.size, -1))
        wary, hopeful = self._solved(grid, fine, hopeful=False), self._solved(grid, fine, hopeful=True)
        if wary and hopeful:
            self._latest, best = cast(CellPolicy, hopeful[0].policy), min(found.cost for found in wary)
            self._worth = min(max((best - hopeful[0].cost) / (FULL_GAIN * abs(best) or 1.0), LEAST_WORTH), 1.0)
        tested = [arm for arm in arms if arm.predicted is not None and arm.episodes >= TRUSTED_EPISODES]
        error = min((arm.cost - (arm.predicted or 0) for arm in tested[-3:]), default=0.0)
        best = min((arm.cost for arm in tested if arm.risk < PROVABLE * self._task.p), default=math.inf)
        error = min(error, LASTING_ERROR * abs(best))
        promising = any(found.cost + error < best - LITTLE_GAIN * abs(found.cost) for found in wary)
        self.growth = GROWTH if promising or not wary else IDLE_GROWTH
        return [replace(found, cost=found.cost + error) for found in wary]

    def _policy(self, grid: Grid, table: Ints) -> CellPolicy:
        return CellPolicy(grid, table, self._actions, self._baseline, masked=self._masked)

    def _solved(self, grid: Grid, fine: Grid, hopeful: bool) -> list[Suggestion]:
        if (model := cell_model(self._task, self._memory, grid, fine, hopeful, self.failure_floor)) is None:
            return []
        task, kernel, costs, actions = model
        aims, solves = (HOPEFUL_AIMS, None) if hopeful else (WARY_AIMS, self._solves)
        pure = PurePolicies(task, kernel, costs, self._settings, solves, aims)
        chain, suggestions = pure.chain, list[Suggestion]()
        if not hopeful:
            self.formulation = pure.formulation
        for chosen in pure.found:
            occupation = chain.occupation(chain.phases.pure(chosen))
            cost, risk = float(occupation @ costs), float(occupation @ chain.hazard)
            if all(abs(risk - other.risk) > ALIKE * task.p for other in suggestions):
                table = np.where(chain.hazard[chosen] < DOOMED, actions[chosen % len(actions)], -1)
                suggestions.append(Suggestion(self._policy(grid, table), cost, risk, cost))
        return suggestions

    def explorer(self, counts: Counts, prices: Sequence[float]) -> tuple[Playable, float] | None:
        return None if self._latest is None else (replace(self._latest, noise=EXPLORER_NOISE), self._worth)

    def state(self) -> Any:
        return {
            "worth": self._worth,
            "masked": self._masked,
            "memory": self._memory.state(),
            "latest": None if self._latest is None else self._latest.document(),
        }

    def restore(self, state: Any) -> None:
        self._memory.restore(state["memory"])
        self._worth, self._masked = state["worth"], state.get("masked", False)
        self._latest = None
        if state["latest"]:
            self._latest = cast(CellPolicy, policy_as_written(None, state["latest"], self._baseline.functions))
