"""Simulating a problem that has a horizon."""

from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from psrl_pyomo.environments.simulator import Simulator
from psrl_pyomo.mdp import StepPolicy, TableProblem, Tables
from psrl_pyomo.mdp.horizon import Unrolled
from psrl_pyomo.recording.episodes import TableEpisodes


class HorizonSimulator:
    def __init__(self, problem: TableProblem, seed: int, step_limit: int) -> None:
        assert problem.task.horizon is not None
        self._problem, self._seed, self._horizon = problem, seed, problem.task.horizon
        self._passes = bool(problem.task.space.passing.any())  # Then a step may take two entries.
        self._step_limit = min(step_limit, 2 * self._horizon if self._passes else self._horizon)
        self._plain = Simulator(problem, seed, self._step_limit)
        self._table = lru_cache(maxsize=16)(lambda policy: self._unrolled[0].table(policy))

    @cached_property
    def _unrolled(self) -> tuple[Unrolled, Simulator]:
        unrolled = Unrolled(self._problem.task)
        return unrolled, Simulator(unrolled.problem(self._problem), self._seed, self._step_limit)

    def close(self) -> None:
        pass

    def play(self, policy: Tables, first: int, most: int) -> TableEpisodes:
        if isinstance(policy, StepPolicy):
            unrolled, simulator = self._unrolled
            batch = simulator.play(self._table(policy), first, most)
            pair, target = batch.pair % policy.space.n_pairs, unrolled.state[batch.target]
            return replace(batch, task=self._problem.task, pair=pair, target=target)
        batch = self._plain.play(policy, first, most)
        if not self._passes:
            return batch
        order = np.argsort(batch.episode, kind="stable")
        return batch.only(order[batch.steps_before()[order] < self._horizon])
