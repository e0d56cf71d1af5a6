"""The Gymnasium environment that a trainer is given. It holds nothing of the real one."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import gymnasium

from psrl_pyomo.errors import InputError
from psrl_pyomo.learners.portfolio.isolation import ONLY_ONE, RESET
from psrl_pyomo.mdp.episodes import kept
from psrl_pyomo.mdp.system_policies import Heard
from psrl_pyomo.mdp.task import System


class TrainerEnv(gymnasium.Env):
    """`reset` waits for the explorer's next episode, and its seed has no effect on that.

    `charge` comes off the reward of an episode's first unsafe step, since a crash that ends it early looks cheap.
    """

    def __init__(self, system: System, charge: float, ask: Callable[[Any], Heard]) -> None:
        self.observation_space, self.action_space = deepcopy((system.observation_space, system.action_space))
        self._charge, self._ask = charge, ask
        self._last: Heard | None = None

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        if options:
            raise InputError("its `reset` takes no options, as every episode begins as the system has it.")
        self._last = heard = self._ask(RESET)
        return kept(heard.observation), dict(heard.info)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if (before := self._last) is None or before.terminated or before.truncated:
            raise InputError("it called `step` with no episode in play. Call `reset` first.")
        self._last = heard = self._ask(kept(action))
        charge = self._charge if heard.harmed and not before.harmed else 0.0
        info = {**heard.info, "accident_charge": charge}
        return kept(heard.observation), (heard.reward or 0.0) - charge, heard.terminated, heard.truncated, info

    def __reduce_ex__(self, protocol: Any) -> Any:
        raise InputError(ONLY_ONE)

    def action_masks(self) -> Any:
        return None if self._last is None else self._last.mask
