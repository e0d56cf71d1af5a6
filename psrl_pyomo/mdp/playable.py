"""What every kind of policy offers: play it, save it, describe it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from psrl_pyomo.display import Tabular
from psrl_pyomo.errors import InputError, logger
from psrl_pyomo.mdp.space import Space
from psrl_pyomo.portable.interface import NO_MASK, check_reading

if TYPE_CHECKING:
    from psrl_pyomo.mdp.system_policies import FunctionPolicy

Seed = int | np.random.Generator | None
Interface = Callable[[], Mapping[str, Any]]  # It gives a system's spaces of `observations` and `actions`, when needed.


class Controller(ABC):
    """Plays one policy through one episode."""

    after = False  # Whether the episode has reached an unsafe state.

    @abstractmethod
    def act(self, state: Any, action_mask: Any = None) -> Any:
        """Draw the action for the next step. Call it at every step, in order.

        Args:
            state: The current state's name, or with no list of states the observation. If the problem has `columns`
                or `bins`, also its raw readings: a number, a sequence in the columns' order, or a dict or a table's
                row with their headings.
            action_mask: Which actions are allowed now, for a policy that reads that. Others ignore it.

        Returns:
            The action's name, or with no list of states the environment's own action.

        Raises:
            InputError: The state is unknown, or ends the episode and so has no action. Or a reading is missing, not
                finite or outside the observation space.
        """


class _Guarded(Controller):
    def __init__(self, inner: Controller, space: Mapping[str, Any], takes_mask: bool) -> None:
        self._inner, self._space, self._takes_mask = inner, space, takes_mask

    def act(self, observation: Any, action_mask: Any = None) -> Any:
        check_reading(observation, self._space)
        if self._takes_mask and action_mask is None:
            raise InputError(NO_MASK)
        return self._inner.act(observation, action_mask)


class Part(NamedTuple):
    """A policy that an episode may draw and play to its end. `arm` is the place of the arm that holds it."""

    policy: "Playable"
    weight: float
    arm: int = 0


@dataclass(frozen=True, eq=False, repr=False)
class Playable(Tabular, ABC):
    """Any kind of policy. Whatever gives one, `evaluate`, `certify`, `baseline=` and `candidates` take it."""

    # A learner that gave it out makes its controllers, so as to keep account of what they play.
    issuer: "Callable[[Playable, Seed], Controller] | None" = field(default=None, kw_only=True)
    interface: Interface | None = field(default=None, kw_only=True)

    def controller(self, seed: Seed = None, *, check: bool = True) -> Controller:
        """Make something to draw the actions of one episode from. Make a new one for each episode.

        Args:
            seed: A seed or a NumPy `Generator`, or None for fresh randomness. The same integer repeats the same draws,
                so share one `Generator` across episodes.
            check: Whether to hold observations against the environment's space, which makes the environment once.
                Those that are missing or not finite are refused in any case.

        Returns:
            A `Controller`, whose `act(state)` gives each action.
        """
        if self.issuer is not None:
            return self.issuer(self, seed)
        if isinstance(seed, int | np.integer) and self.draws:
            if self.__dict__.get("_last_seed") == seed:
                logger.warning(
                    "two controllers with one seed draw alike, so the policy's risk does not hold over their "
                    "episodes. Take one for each episode from `controllers(seed)`."
                )
            self.__dict__["_last_seed"] = seed
        if not self.takes_readings:
            return self.start(own_stream(seed))
        space = self.interface().get("observations", {}) if check and self.interface else {}
        return _Guarded(self.start(own_stream(seed)), space, self.takes_mask)

    def controllers(self, seed: Seed = None, *, check: bool = True) -> Iterator[Controller]:
        """Give a fresh controller for each episode, without end. This is the safe way to play many episodes.

        Args:
            seed: A seed or a NumPy generator for all of the episodes together. None gives fresh randomness.
            check: As in `controller`.

        Yields:
            Controllers that draw independently of one another.
        """
        random = own_stream(seed)
        while True:
            yield self.controller(random, check=check)

    @abstractmethod
    def start(self, random: np.random.Generator) -> Controller: ...

    @abstractmethod
    def document(self) -> dict[str, Any]:
        """As a file holds it, unrounded and with no code."""

    @abstractmethod
    def describe(self) -> str: ...

    @abstractmethod
    def fitted(self, space: Space | None, horizon: int | None) -> "Playable":
        """A copy in the terms of a problem, which it must fit. A system has no `space`."""

    @property
    def draws(self) -> bool:
        """Whether its controllers may use their random numbers."""
        return True

    @property
    def takes_mask(self) -> bool:
        """Whether its controllers may read the action mask."""
        return False

    @property
    def takes_readings(self) -> bool:
        """Whether its controllers take a system's observations, and not the names of states."""
        return bool(self.functions)

    @property
    def parts(self) -> Sequence[Part]:
        return [Part(self, 1.0)]

    @property
    def functions(self) -> "list[FunctionPolicy]":
        """The user's functions that it may call."""
        return []


def own_stream(seed: Seed) -> np.random.Generator:
    """An environment may be given the same integer. Its numbers must not be the ones that choose the actions."""
    return np.random.default_rng([int(seed), 0, 0, 2] if isinstance(seed, int | np.integer) else seed)
