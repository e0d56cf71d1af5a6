"""Driving a Gymnasium environment that has no list of states."""

import math
import time
from collections.abc import Callable, Mapping
from contextlib import closing
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from psrl_pyomo.environments.gymnasium_spaces import ResetSeeds, make_environment, members
from psrl_pyomo.environments.mixing import arm_draws
from psrl_pyomo.errors import InputError, PsrlError, describe_exception, logger
from psrl_pyomo.mdp.counts import Episodes
from psrl_pyomo.mdp.portfolio import FunctionPolicy, Portfolio
from psrl_pyomo.mdp.system import System, Trajectory, system_batch
from psrl_pyomo.mdp.task import Problem

ACTION_LEVELS = {1: 5, 2: 3, 3: 3}  # Along each dimension of a Box of actions.
MAX_ACTIONS = 32  # Beyond this a model over cells is too large to solve often.
BATCH_SECONDS, MAX_BATCH = 0.02, 200  # Quick episodes are handed over together. An interruption loses no more.


class AbortedEpisode(InputError):
    """The user's code or the environment failed in an episode, which `batch` ends with, as far as it got."""

    def __init__(self, message: str, batch: Episodes) -> None:
        super().__init__(message)
        self.batch = batch


def listed_actions(space: Any) -> list[Any] | None:
    """Every action, or a grid over a bounded Box. None if they are too many."""
    from gymnasium.spaces import Box

    if not isinstance(space, Box):
        try:
            actions = members(space, "action")
        except InputError:
            return None
        return actions if len(actions) <= MAX_ACTIONS and not isinstance(actions[0], tuple | dict) else None
    if space.low.size not in ACTION_LEVELS or not space.is_bounded():
        return None
    axes = np.linspace(space.low.ravel(), space.high.ravel(), ACTION_LEVELS[space.low.size], axis=1)
    return [np.array(point, dtype=space.dtype).reshape(space.shape) for point in product(*axes)]


def action_test(space: Any) -> Callable[[Any], bool]:
    from gymnasium.spaces import Box, Discrete

    if isinstance(space, Discrete):
        valid = range(int(space.start), int(space.start + space.n))
        return lambda action: (type(action) is int and action in valid) or bool(space.contains(action))
    if not isinstance(space, Box):
        return lambda action: bool(space.contains(action))

    def is_in_box(action: Any) -> bool:
        try:
            values = np.asarray(action, dtype=space.dtype)
        except (TypeError, ValueError):
            return False
        return values.shape == space.shape and bool(((values >= space.low) & (values <= space.high)).all())

    return is_in_box


def describe_system(problem: Problem, baseline: FunctionPolicy, unsafe: FunctionPolicy | None) -> System:
    assert problem.environment is not None and problem.functions is not None
    with closing(make_environment(problem.environment, Path(problem.source).parent)) as env:
        from gymnasium.spaces import Box

        seen, actions = env.observation_space, env.action_space
    low, high = (getattr(seen, end).astype(float).ravel() if isinstance(seen, Box) else None for end in ("low", "high"))
    return System(baseline, unsafe, low, high, listed_actions(actions), problem.functions.cells, action_test(actions))


class Recording:
    """An episode of a system as it is played."""

    def __init__(self, system: System, observation: Any) -> None:
        self._system, self.observations = system, [_kept(observation)]
        self.actions, self.costs, self.terminated = list[Any](), list[float](), False
        self.harm: int | None = None
        self.judged = system.unsafe is not None  # Whether anything has said if a step is unsafe.

    def add(self, action: Any, observation: Any, reward: float, terminated: bool, info: Mapping[str, Any]) -> None:
        if not math.isfinite(reward):
            raise InputError(f"the reward is {reward}. Rewards must be finite.")
        self.judged = self.judged or "unsafe" in info or "cost" in info
        if self.harm is None and self._system.harms(observation, reward, info):
            self.harm = len(self.costs)
        self.observations.append(_kept(observation))
        self.actions.append(_kept(action))
        self.costs.append(-reward)
        self.terminated = terminated

    def warn_if_unjudged(self) -> None:
        if not self.judged:
            logger.warning(
                "the first episode's info has neither `unsafe` nor `cost`. If it never does, no step counts "
                "as unsafe, and the bound means nothing: name a function under `unsafe`."
            )

    def trajectory(self, finished: bool) -> Trajectory:
        return Trajectory(self.observations, self.actions, self.costs, self.harm, self.terminated, finished)


def _kept(value: Any) -> Any:
    """An environment may change in place an array that it returned or was given."""
    return value.copy() if type(value) is np.ndarray else value


class SystemEnvironment:
    """A real step cannot be taken back, so a batch ends at any unsafe episode, which may stop the run."""

    def __init__(self, problem: Problem, seed: int, step_limit: int) -> None:
        assert problem.environment is not None and problem.task.system is not None
        self._id, self._system = problem.environment["id"], problem.task.system
        self._env, self._seed, self._step_limit = (
            make_environment(problem.environment, Path(problem.source).parent),
            seed,
            step_limit,
        )
        self._horizon = problem.task.horizon or math.inf
        self._reset_seed, self._warned = ResetSeeds(seed), False
        self._unused = np.random.default_rng(0)  # For arms that draw nothing, as a fresh generator is slow to make.

    def close(self) -> None:
        self._env.close()

    def play(self, policy: Portfolio, first: int, most: int) -> Episodes:
        paths, arms, end = list[Trajectory](), list[int](), time.perf_counter() + BATCH_SECONDS
        for episode, arm in enumerate(policy.draw(arm_draws(self._seed, first, min(most, MAX_BATCH))).tolist(), first):
            recording, chosen = None, policy.arms[arm]
            try:
                observation = self._env.reset(seed=self._reset_seed(episode))[0]
                recording = Recording(self._system, observation)
                random = np.random.default_rng([self._seed, episode]) if getattr(chosen, "noise", 0) else self._unused
                finished = self._episode(policy.names[arm], chosen.controller(random).act, observation, recording)
            except Exception as error:
                cause = str(error) if isinstance(error, PsrlError) else f"{describe_exception(error)}. Correct it."
                message = f"{self._id}, episode {episode + 1}: {cause}"
                if recording is not None:
                    paths, arms = [*paths, recording.trajectory(False)], [*arms, arm]
                raise (AbortedEpisode(message, system_batch(paths, arms)) if paths else InputError(message)) from error
            if not self._warned:
                recording.warn_if_unjudged()
                self._warned = True
            paths.append(recording.trajectory(finished))
            arms.append(arm)
            if recording.harm is not None or time.perf_counter() > end:
                break
        return system_batch(paths, arms)

    def _episode(self, name: str, act: Callable[[Any], Any], observation: Any, recording: Recording) -> bool:
        step, is_action = self._env.step, self._system.is_action
        for taken in range(1, self._step_limit + 1):
            if not is_action(action := act(observation)):
                raise InputError(f"{name} gave {action!r:.60}, which is not an action in {self._env.action_space}.")
            observation, reward, terminated, truncated, info = step(_kept(action))
            recording.add(action, observation, float(reward), bool(terminated), info)
            if terminated or truncated or taken >= self._horizon:
                return True
        return False
