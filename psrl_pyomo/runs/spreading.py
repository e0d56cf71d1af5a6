"""Sharing out a system's episodes that prove nothing. Each has its own seed, so it comes out the same anywhere."""

import time

import numpy as np

from psrl_pyomo.environments.systems import SystemEnvironment, Turn
from psrl_pyomo.errors import logger
from psrl_pyomo.formats.functions import held_functions, is_python_only
from psrl_pyomo.mdp import Portfolio, Problem
from psrl_pyomo.recording.episodes import Draws, Needs, SystemEpisodes, Trajectory
from psrl_pyomo.runs.descriptions import FROM_PYTHON, problem_description
from psrl_pyomo.workers.children import Child, LostError

WORTHWHILE_SECONDS = 2.0  # Of such episodes, before workers start. They take about a second to do so.
MOST_WORKERS = 32  # No more episodes than about this are known at one time.


class Spreading:
    """This process plays a share too, and all of them if a worker fails."""

    def __init__(self, local: SystemEnvironment, problem: Problem, seed: int, step_limit: int, workers: int) -> None:
        self._local, self._needs, self._children = local, Needs(), list[Child]()
        self._helpers, self._seconds = min(workers, MOST_WORKERS) - 1, 0.0
        self._problem, self._rules = problem, {"seed": seed, "step_limit": step_limit}

    def attend(self, needs: Needs) -> None:
        self._needs = needs
        self._local.attend(needs)

    def close(self) -> None:
        self._dismiss()
        self._local.close()

    def _dismiss(self, why: str | None = None) -> None:
        if why is not None:
            logger.warning(why)
        for child in self._children:
            child.stop()
        self._children, self._helpers = [], 0

    def play(self, policy: Portfolio, first: int, most: int) -> SystemEpisodes:
        # Copies of an environment that seeds itself would play the same episodes.
        if self._needs != Needs(one_environment=False) or self._local.draws.draws is not Draws.FRESH:
            return self._local.play(policy, first, most)
        if self._helpers and self._seconds > WORTHWHILE_SECONDS:
            try:
                return self._play_together(list(self._local.turns(policy, first, most)))
            except LostError:
                self._dismiss("a worker has failed, so the search goes on with one core.")
        began = time.perf_counter()
        batch = self._local.play(policy, first, most)
        self._seconds += time.perf_counter() - began
        return batch

    def _play_together(self, turns: list[Turn]) -> SystemEpisodes:
        if not self._children:
            self._hire()
        own, *shares = _split(turns, len(self._children) + 1)
        busy = self._children[: len(shares)]
        for child, share in zip(busy, shares, strict=True):
            child.send([[turn.episode, turn.name, turn.policy.document()] for turn in share])
        paths = self._local.play_turns(own, hurried=False).paths
        for child in busy:
            paths += [Trajectory([], [], *outcome) for outcome in child.receive()]
        return self._local.batch(paths, [turn.arm for turn in turns])

    def _hire(self) -> None:
        problem = self._problem
        references = sorted({one.reference for one in held_functions(problem)})
        judge = problem.functions.unsafe if problem.functions else None
        if any(map(is_python_only, [*references, judge])):
            self._dismiss(FROM_PYTHON)
            return
        description = problem_description(problem) | self._rules | {"functions": references}
        self._children = [Child("psrl_pyomo.runs.child") for _ in range(self._helpers)]
        for child in self._children:
            child.send(description)


def _split(turns: list[Turn], ways: int) -> list[list[Turn]]:
    """Into consecutive shares, none of them empty."""
    parts = np.array_split(np.arange(len(turns)), min(len(turns), ways))
    return [turns[part[0] : part[-1] + 1] for part in parts]
