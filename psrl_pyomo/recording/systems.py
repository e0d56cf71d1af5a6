"""Recording an episode of a system with no list of states."""

import dis
import math
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from typing import Any

import numpy as np

from psrl_pyomo.errors import ContradictionError, InputError, logger
from psrl_pyomo.mdp.task import SystemTask
from psrl_pyomo.recording.episodes import SystemEpisodes, Trajectory
from psrl_pyomo.recording.recorder import (
    FLAGS,
    IN_ORDER,
    MAX_COST,
    BadStep,
    Recorder,
    given_entries,
    is_flagged,
    is_true,
    require_cost,
)
from psrl_pyomo.recording.steps import unpacked

CONTAINERS = (list, dict, tuple)


class SystemRecorder(Recorder):
    """An episode that stops short of the end that the claim names has no known fate, and counts against its arm."""

    step_sizes = 4, 5
    step_form = "(observation, action, next_observation, cost), with or without the step's `info` after it"

    def __init__(
        self,
        task: SystemTask,
        start_info: Mapping[str, Any] | None = None,
        *,
        keeps_steps: bool = True,
        judges: tuple[Callable[..., Any] | None, Callable[[Any], Any]] | None = None,
    ) -> None:
        """`judges` stand in for the system's own: one judges a step, and one picks the first observation."""
        assert task.system is not None
        self._judge = task.system.judge if judges is None else judges[0]
        self._first = kept if judges is None else judges[1]
        self._last: Any = None
        self._task, self._system = task, task.system
        self._observations: list[Any] = []
        self._costs: list[float] = []
        self.plays = []
        self._judged, self._keeps_steps = False, keeps_steps
        self._start_info = given_entries(start_info)
        self._harm = 0 if self._system.unsafe is None and is_flagged(self._start_info) else None

    @property
    def info_keys(self) -> Sequence[str] | None:
        unsafe = self._system.unsafe
        return FLAGS if unsafe is None else None if reads_argument(unsafe.function, 2) else ()

    @property
    def is_unsafe(self) -> bool:
        return self._harm is not None

    @property
    def at_horizon(self) -> bool:
        return len(self._costs) >= (self._task.horizon or math.inf)

    def at(self, state: Any) -> Any:
        if not self.begun:
            self.begun, self._observations = True, [kept(state)]
            self._require_observation(state)
        elif self.ended or self.truncated:
            raise InputError("the episode is over. Report one whole episode at a time.")
        elif not alike(state, self._observations[-1]):
            raise InputError(f"it does not begin where the step before ended. {IN_ORDER}")
        return state

    def _require_observation(self, observation: Any) -> None:
        if not self._system.is_observation(observation):
            raise BadStep(f"the observation {observation!r:.80} is not finite, or does not fit the observation space.")

    def step(self, action: Any, arrival: Any, cost: float, terminated: bool, info: Mapping[str, Any] | None) -> None:
        if math.isnan(cost):
            raise InputError(f"its cost or reward is missing. A step of this system is {self.step_form}.")
        if info is None and self._system.unsafe is None:
            raise InputError("nothing says whether the step was unsafe. Give its `info`, or name an `unsafe` function.")
        if not self._system.is_action(action):
            raise InputError(f"{action!r:.60} is not one of the environment's actions.")
        self.move(action, arrival, -cost, terminated, info or {})

    def move(self, action: Any, observation: Any, reward: float, terminated: bool, info: Mapping[str, Any]) -> None:
        """A step whose action is known to be one."""
        require_cost(-reward)
        self._require_observation(observation)
        if self._harm is None and self._harms(observation, reward, info, terminated):
            self._harm = len(self._costs)
        if self._harm is None and (terminated or len(self._costs) + 1 == self._task.horizon):
            self._end_unflagged(terminated, len(self._costs) + 1)
        if self._keeps_steps:
            self._observations.append(kept(observation))
            self.plays.append(kept(action))
        self._costs.append(-reward)
        self.ended = terminated

    def _end_unflagged(self, terminated: bool, steps: int) -> None:
        """Take the last step of an episode that nothing flagged. Some systems always terminate at their horizon."""
        termination, horizon = self._system.termination, self._task.horizon or 0
        if termination == "unsafe" and terminated:
            self._harm = steps - 1
        if termination is None and steps == horizon:
            self._system.at_horizon.add(terminated)
        if termination is None and ((terminated and steps < horizon) or len(self._system.at_horizon) > 1):
            when = (
                f"at step {steps:,}, before the `horizon`" if steps < horizon else "at the `horizon`, and not another"
            )
            raise ContradictionError(
                f"the environment ended an episode {when}, and nothing flagged it. Say what that means, with "
                '`termination = "unsafe"` or `termination = "goal"`. If it may be either, let `unsafe` take '
                '`terminated` and flag the bad ones, and say "goal".'
            )

    def drive(
        self, name: str, observation: Any, act: Callable[[Any], Any], step: Callable[[Any], Any], most: int
    ) -> int:
        """Play up to `most` steps, and return how many there were. A simulator's step may take only microseconds."""
        is_action, is_observation, keeps = self._system.is_action, self._system.is_observation, self._keeps_steps
        only_costs = not keeps and self._system.unsafe is None
        costs, truncated, has_calm_step = self._costs, False, False
        for _ in range(most):
            action = act(observation)
            if not is_action(action):
                raise InputError(f"{name} gave {action!r:.60}, which {_misfit(action, self._system.action_space)}.")
            returned = step(kept(action) if keeps else action)
            observation, reward, terminated, truncated, info = returned if len(returned) == 5 else unpacked(returned)
            is_calm = only_costs and not terminated and info.get("unsafe") is False and "cost" not in info
            if is_calm and is_observation(observation):
                costs.append(-float(reward))  # `move` would do no more.
                has_calm_step = True
            else:
                self.move(action, observation, float(reward), bool(terminated), info)
            if terminated or truncated:
                break
        self._judged |= has_calm_step
        self.truncated, self._last = bool(truncated), observation
        if self._harm is None and not self.ended and self.at_horizon:
            self._end_unflagged(False, len(costs))
        if only_costs and not math.hypot(*costs) <= MAX_COST:
            for cost in costs:
                require_cost(cost)
        return len(costs)

    def _harms(self, observation: Any, reward: float, info: Mapping[str, Any], terminated: bool) -> bool:
        judge = self._system.judge
        verdict = is_flagged(info) if self._judge is None else self._judge(observation, reward, info, terminated)
        self._judged = self._judged or verdict is not None
        if judge is None or self._costs or is_true(verdict):
            return is_true(verdict)
        # The first observation has no reward, and often less info, so the first step's fill in.
        return is_true(judge(self._first(self._observations[0]), reward, {**info, **self._start_info}, False))

    def count_as_failed(self, start: Any, harmed: bool) -> None:
        """Stand in for an episode that was begun before a run was broken off."""
        self.at(start)
        self._harm = 0 if harmed else self._harm

    def abandon(self, action: Any) -> None:
        """That leaves the episode unfinished, which counts against it already."""

    def tell(self, steps: Sequence[Any], terminated: bool, truncated: bool) -> None:
        super().tell(steps, terminated, truncated)
        if not (self.ended or truncated or self.at_horizon):
            raise InputError("say how the episode stopped, with `terminated=True` or `truncated=True`.")

    def trajectory(self) -> Trajectory:
        """Under a horizon, a truncation that comes sooner is a cut, whoever made it."""
        finished = self.ended or self.at_horizon or (self.truncated and self._task.horizon is None)
        judged = self._judged or self._harm is not None or (finished and self._system.termination == "unsafe")
        return Trajectory(
            self._observations, self.plays, self._costs, self._harm, self.ended, finished, judged, self._last
        )

    def episodes(self) -> SystemEpisodes:
        path = self.trajectory()
        if not path.finished and path.harm is None:
            logger.warning("an episode stopped before its end or its horizon, so it counts as a failure of its arm.")
        return SystemEpisodes(1, self._task, [path])


def _misfit(action: Any, space: Any) -> str:
    is_bare = np.isscalar(action) and getattr(space, "shape", None) == (1,)
    return f"is not an action in {space}" + f". Give [{action}]" * is_bare


def kept(value: Any) -> Any:
    """An environment may change in place what it returned or was given."""
    if type(value) is np.ndarray:
        return value.copy()
    return deepcopy(value) if isinstance(value, CONTAINERS) else value


def as_json(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(as_json, value))
    return np.asarray(value).tolist()


def alike(first: Any, second: Any) -> bool:
    """Observations or actions that differ by no more than a cast to single precision."""
    if (
        type(first) is np.ndarray is type(second)
        and first.shape == second.shape
        and first.tobytes() == second.tobytes()
    ):
        return True
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return len(first) == len(second) and all(alike(item, second.get(key)) for key, item in first.items())
    try:
        if np.shape(first) != np.shape(second):
            return False
        return bool(np.array_equal(first, second) or np.allclose(first, second, rtol=1e-6, atol=1e-30))
    except ValueError:  # Parts of several shapes.
        return len(first) == len(second) and all(map(alike, first, second))
    except TypeError:  # Unequal names.
        return False


def reads_argument(function: Any, place: int) -> bool:
    """Say whether a function may use an argument. It does, unless its code is seen not to."""
    code = getattr(function, "__code__", None)
    if code is None or hasattr(function, "__self__") or code.co_argcount <= place:
        return True
    used = [one.argval if isinstance(one.argval, tuple) else (one.argval,) for one in dis.get_instructions(code)]
    return any(code.co_varnames[place] in names for names in used)
