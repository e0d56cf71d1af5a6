"""Policies for a system with no list of states: a user's function, and a table over cells."""

import math
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import NDArray

from psrl_pyomo.errors import ContradictionError, InputError, describe_exception
from psrl_pyomo.mdp.playable import Controller, Playable
from psrl_pyomo.mdp.portable.agents import Act, Agent, Tuned
from psrl_pyomo.mdp.portable.holdings import REMEMBERS, Holdings
from psrl_pyomo.mdp.portable.readings import flat
from psrl_pyomo.mdp.space import Floats, Ints, Space


@dataclass(frozen=True, eq=False, repr=False)
class SystemPolicy(Playable):
    """It acts on a system's observations, and so fits no problem with named states."""

    def fitted(self, space: Space | None, horizon: int | None) -> Playable:
        return for_system(self, space)

    @property
    def takes_readings(self) -> bool:
        return True


@dataclass(frozen=True, eq=False, repr=False)
class FunctionPolicy(SystemPolicy, Controller):
    """A user's policy, in any form that `Agent` takes. A file holds only its reference and its code's fingerprint.

    With `gains`, the function is a controller, which makes the policy from them for each episode.
    """

    reference: str
    fingerprint: str | None
    function: Any = None
    gains: Mapping[str, Any] | None = None
    holdings: Holdings | None = None  # Of the function, as it was loaded.

    def _loaded(self) -> Any:
        if self.function is None:
            raise InputError(f"{self.reference} is not loaded. Open the policy with `load_policy` and its problem.")
        return self.function

    def blamed(self, error: BaseException) -> InputError:
        if isinstance(error, InputError):
            is_final = isinstance(error, ContradictionError) or str(error) == REMEMBERS
            return (ContradictionError if is_final else InputError)(f"{self.reference}: {error}")
        return InputError(f"{self.reference} raised {describe_exception(error)}. Correct it.")

    def _calling(self, call: Callable[..., Any], *arguments: Any, **keys: Any) -> Any:
        try:
            return call(*arguments, **keys)
        except (Exception, SystemExit) as error:
            raise self.blamed(error) from error

    def __call__(self, *arguments: Any, **keys: Any) -> Any:
        return self._calling(self._loaded(), *arguments, **keys)

    @cached_property
    def agent(self) -> Agent:
        source = self._loaded() if self.gains is None else Tuned(self._loaded(), self.gains)
        return self._calling(Agent, source, self.interface or dict, self.holdings or Holdings())

    def act(self, observation: Any, action_mask: Any = None) -> Any:
        if not self.agent.is_plain:
            raise InputError(f"{self.reference} may have memory. Take a `controller()` for each episode.")
        return self.controller().act(observation, action_mask)

    def start(self, random: np.random.Generator) -> Controller:
        # One that is not loaded says so only if it is ever asked.
        return self if self.function is None else _FunctionController(self._calling(self.agent.begin, self.blamed))

    def document(self) -> dict[str, Any]:
        gains = {} if self.gains is None else {"gains": self.gains}
        return {"function": self.reference, "fingerprint": self.fingerprint, **gains}

    def describe(self) -> str:
        if self.gains is None:
            return f"the function {self.reference}"
        shown = (f"{name} = {gain:.4g}" if isinstance(gain, float) else name for name, gain in self.gains.items())
        return f"the controller {self.reference} with {', '.join(shown)}"

    @property
    def draws(self) -> bool:
        return False

    @property
    def takes_mask(self) -> bool:
        return self.function is not None and self.agent.takes_mask

    @property
    def functions(self) -> list["FunctionPolicy"]:
        return [self]


class _FunctionController(Controller):
    act: Any = None  # Set for each episode. A method around it would slow a quick simulator.

    def __init__(self, act: Act) -> None:
        self.act = act


@dataclass(frozen=True)
class Grid:
    """Equal cells over a box. A point outside it belongs to the nearest cell."""

    low: tuple[float, ...]
    high: tuple[float, ...]
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def width(self) -> Floats:
        return (np.array(self.high) - self.low) / self.shape

    @cached_property
    def _axes(self) -> list[tuple[float, float, int]]:
        return list(zip(self.low, (1 / self.width).tolist(), self.shape, strict=True))

    def cell(self, observation: Any) -> int:
        is_row = type(observation) is np.ndarray and observation.ndim == 1
        values = observation.tolist() if is_row else flat(observation)
        if len(values) != len(self.shape):
            raise wrong_size(len(values), len(self.shape))
        number = 0
        for value, (low, scale, cells) in zip(values, self._axes, strict=True):
            at = int((value - low) * scale)
            if at < 0:
                at = 0
            elif at >= cells:
                at = cells - 1
            number = number * cells + at
        return number

    def cells(self, points: NDArray) -> Ints:
        places = ((points - self.low) * (1 / self.width)).astype(np.int64)
        return np.ravel_multi_index(tuple(np.moveaxis(places, -1, 0)), self.shape, mode="clip")

    def corners(self) -> Floats:
        """Each cell's lowest point."""
        return self.low + np.stack(np.unravel_index(np.arange(self.size), self.shape), axis=1) * self.width


@dataclass(frozen=True, eq=False, repr=False)
class CellPolicy(SystemPolicy):
    """An action's number for each cell, or −1 to do as `fallback` does. With chance `noise` it plays any action.

    If it is `masked`, `fallback` acts too wherever the mask rules out its action.
    """

    grid: Grid
    table: Ints
    actions: Sequence[Any]
    fallback: Playable
    noise: float = 0.0
    masked: bool = False

    def start(self, random: np.random.Generator) -> Controller:
        return _CellController(self, random)

    def document(self) -> dict[str, Any]:
        return {
            **{key: list(value) for key, value in asdict(self.grid).items()},
            "table": self.table.tolist(),
            "actions": [np.asarray(action).tolist() for action in self.actions],
            "action_type": str(np.asarray(self.actions[0]).dtype),
            "fallback": self.fallback.document(),
            "noise": self.noise,
            **({"masked": True} if self.masked else {}),
        }

    def describe(self) -> str:
        return f"an action for each of {' × '.join(map(str, self.grid.shape))} cells"

    @property
    def draws(self) -> bool:
        return bool(self.noise) or self.fallback.draws

    @property
    def takes_mask(self) -> bool:
        return self.masked or self.fallback.takes_mask

    @property
    def functions(self) -> list[FunctionPolicy]:
        return self.fallback.functions


class _CellController(Controller):
    def __init__(self, policy: CellPolicy, random: np.random.Generator) -> None:
        self._policy, self._random, self._fallback = policy, random, policy.fallback.start(random)

    def act(self, observation: Any, action_mask: Any = None) -> Any:
        policy = self._policy
        if policy.noise and self._random.random() < policy.noise:
            number = int(self._random.integers(len(policy.actions)))
        else:
            number = policy.table.item(policy.grid.cell(observation))
        if number < 0 or (policy.masked and action_mask is not None and not flat(action_mask)[number]):
            return self._fallback.act(observation, action_mask)
        action = policy.actions[number]
        return action if type(action) is int else copy(action)  # An array may be changed in place.


def is_bare_function(policy: Any) -> TypeGuard[FunctionPolicy]:
    """Whether its code is all that there is to it."""
    return isinstance(policy, FunctionPolicy) and policy.gains is None


def wrong_size(given: int, expected: int) -> InputError:
    return InputError(f"`observation` has {given} reading(s), and the system gives {expected}.")


def for_system(policy: Playable, space: Space | None) -> Playable:
    if space is not None:
        raise InputError(f"{policy.describe()} acts on a system's observations, and this problem has named states.")
    return policy
