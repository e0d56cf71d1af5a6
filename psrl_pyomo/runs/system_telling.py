"""Reading the steps that a user reports from a system that has no list of states."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from psrl_pyomo.environments.systems import Recording
from psrl_pyomo.errors import InputError, logger
from psrl_pyomo.fileio.numbers import parse_number
from psrl_pyomo.mdp.counts import Episodes
from psrl_pyomo.mdp.system import System, system_batch

STEP_FORM = "(observation, action, next_observation, cost) or that with the step's `info` after it"


class ToldSystemEpisode:
    """An episode that is neither terminated nor truncated has no known fate, and counts against its arm."""

    def __init__(self, system: System, first: bool) -> None:
        self._system, self._first, self.truncated = system, first, False
        self._recording: Recording | None = None

    @property
    def begun(self) -> bool:
        return self._recording is not None

    @property
    def ended(self) -> bool:
        return self._recording is not None and self._recording.terminated

    def begin(self, observation: Any) -> Recording:
        if self._recording is None:
            self._recording = Recording(self._system, observation)
        elif self.ended or self.truncated:
            raise InputError("the episode is over. Report one whole episode at a time.")
        elif not np.array_equal(observation, self._recording.observations[-1]):
            raise InputError("it does not begin where the step before ended. Report one whole episode, in order.")
        return self._recording

    def add(self, step: Sequence[Any], terminated: bool = False) -> None:
        if isinstance(step, str) or not hasattr(step, "__len__") or len(step) not in (4, 5) or step[3] is None:
            raise InputError(f"a step of this system is {STEP_FORM}.")
        observation, action, following, cost, *rest = step
        info = rest[0] if rest else None
        if info is None and self._system.unsafe is None:
            raise InputError("nothing says whether the step was unsafe. Give its `info`, or name an `unsafe` function.")
        if not self._system.is_action(action):
            raise InputError(f"{action!r:.60} is not one of the environment's actions.")
        self.begin(observation).add(action, following, -parse_number(cost), terminated, info or {})

    def close(self, truncated: bool) -> None:
        if not (self.ended or truncated):
            raise InputError("say how the episode stopped, with `terminated=True` or `truncated=True`.")
        self.truncated = truncated

    def batch(self) -> Episodes:
        assert self._recording is not None
        if self._first:
            self._recording.warn_if_unjudged()
        if not (finished := self.ended or self.truncated):
            logger.warning("the episode was neither terminated nor truncated, so it counts as a failure of its arm.")
        return system_batch([self._recording.trajectory(finished)], [0])


class SystemEpisode:
    """As `Episode`, for raw observations and the environment's own actions."""

    def __init__(self, controller: Any, told: ToldSystemEpisode) -> None:
        self._controller, self._told = controller, told
        self._pending: tuple[Any, Any] | None = None

    def act(self, observation: Any) -> Any:
        if self._pending is not None:
            raise InputError("the last action's outcome is not known. Call `observe` after each `act`.")
        kept = self._told.begin(observation).observations[-1]
        self._pending = kept, self._controller.act(observation)
        return self._pending[1]

    def observe(
        self,
        next_state: Any,
        reward: float,
        *,
        terminated: bool = False,
        truncated: bool = False,
        info: Mapping[str, Any] | None = None,
    ) -> None:
        if self._pending is None:
            raise InputError("each `observe` follows an `act`. Call `act` first.")
        self._told.add((*self._pending, next_state, -parse_number(reward), info), terminated)
        self._pending, self._told.truncated = None, truncated

    def close(self) -> None:
        """An action whose outcome was not reported leaves the episode unfinished, which is counted already."""
