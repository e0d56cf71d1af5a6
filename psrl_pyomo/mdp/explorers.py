"""Explorers that change as they play. Their episodes prove nothing, so that is allowed."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from psrl_pyomo.mdp.playable import Controller, Part, Playable
from psrl_pyomo.mdp.space import Space
from psrl_pyomo.mdp.system_policies import FunctionPolicy, SystemPolicy, for_system


@dataclass(frozen=True, eq=False, repr=False)
class Explorer(SystemPolicy):
    """`lineup` gives the policies for its next episodes, as far as they are known. A file holds only `stand_in`."""

    lineup: Callable[[], Sequence[Playable]]
    stand_in: Playable

    def start(self, random: np.random.Generator) -> Controller:
        return self.lineup()[0].start(random)

    def document(self) -> dict[str, Any]:
        return self.stand_in.document()

    def describe(self) -> str:
        return "an explorer that changes from one episode to the next"

    def fitted(self, space: Space | None, horizon: int | None) -> Playable:
        return for_system(self.stand_in, space)

    @property
    def draws(self) -> bool:
        return self.stand_in.draws

    @property
    def takes_mask(self) -> bool:
        return self.stand_in.takes_mask

    @property
    def functions(self) -> list[FunctionPolicy]:
        return self.stand_in.functions


def lined_up(parts: Sequence[Part]) -> Iterator[Part]:
    """With the explorer's own policy for each of its episodes. It ends with the last that is known."""
    waiting: list[Playable] = []
    for part in parts:
        if not isinstance(part.policy, Explorer):
            yield part
            continue
        waiting = waiting or list(part.policy.lineup())
        yield part._replace(policy=waiting.pop(0))
        if not waiting:
            return


class Heard(NamedTuple):
    """What came of a step. At the start of an episode there is no reward."""

    observation: Any
    info: Mapping[str, Any]
    mask: Any
    reward: float | None = None
    harmed: bool = False  # In this step or an earlier one.
    terminated: bool = False
    truncated: bool = False


class Listener(Controller):
    """It learns within an episode, and so is told all that comes of each step."""

    @abstractmethod
    def hear(self, step: Heard) -> None: ...
