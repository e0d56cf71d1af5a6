"""A policy that adds a linear correction to another's actions."""

import base64
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from psrl_pyomo.errors import InputError
from psrl_pyomo.mdp.playable import Controller, Part, Playable
from psrl_pyomo.mdp.portable.onnx_models import OnnxModel
from psrl_pyomo.mdp.portable.readings import flat, is_whole, with_null_ends
from psrl_pyomo.mdp.space import Floats, Space
from psrl_pyomo.mdp.system_policies import FunctionPolicy, SystemPolicy, for_system, wrong_size

Correct = Callable[[Any, Floats, Any], Any]  # From an action, the outputs and the mask to the corrected action.


@dataclass(frozen=True, eq=False, repr=False)
class CorrectedPolicy(SystemPolicy):
    """Its outputs are `weights` times the readings, plus `offsets`. `actions` is a space of `portable.interface`.

    In a Box they are added to the action of `base`, which is then clipped. If it `chooses`, each choice has an output
    as its score, that of `base` scores 1 more, and the best is played. If it is `masked`, only allowed ones compete.
    """

    base: Playable
    weights: Floats
    offsets: Floats
    actions: Mapping[str, Any]
    chooses: bool
    masked: bool = False

    def start(self, random: np.random.Generator) -> Controller:
        return _CorrectedController(self, self.base.start(random))

    @cached_property
    def correct(self) -> Correct:
        return _by_scores(self.actions, self.masked) if self.chooses else _by_adding(self.actions)

    def document(self) -> dict[str, Any]:
        return {
            "base": self.base.document(),
            "weights": self.weights.tolist(),
            "offsets": self.offsets.tolist(),
            "actions": with_null_ends(self.actions),
            "chooses": self.chooses,
            "masked": self.masked,
        }

    def describe(self) -> str:
        return f"a linear correction to {self.base.describe()}"

    @property
    def draws(self) -> bool:
        return self.base.draws

    @property
    def takes_mask(self) -> bool:
        return self.masked or self.base.takes_mask

    @property
    def functions(self) -> list[FunctionPolicy]:
        return self.base.functions


class _CorrectedController(Controller):
    def __init__(self, policy: CorrectedPolicy, base: Controller) -> None:
        self._base, self._correct = base.act, policy.correct
        self._weights, self._offsets = policy.weights, policy.offsets

    def act(self, observation: Any, action_mask: Any = None) -> Any:
        readings = readings_of(observation)
        if len(readings) != self._weights.shape[1]:
            raise wrong_size(len(readings), self._weights.shape[1])
        outputs = self._weights.dot(readings) + self._offsets  # First, as the base may change the observation.
        return self._correct(self._base(observation, action_mask), outputs, action_mask)


def readings_of(observation: Any) -> Any:
    """All of its numbers in one row, with those of a Dict in the order of its sorted keys."""
    return observation.ravel() if type(observation) is np.ndarray else flat(observation)


def action_ends(actions: Mapping[str, Any]) -> tuple[Floats, Floats]:
    """For each entry of an action."""
    size = math.prod(actions["shape"])
    return np.resize(actions["low"], size).astype(float), np.resize(actions["high"], size).astype(float)


def output_count(actions: Mapping[str, Any], chooses: bool) -> int:
    low, high = action_ends(actions)
    return int((high - low + 1).sum()) if chooses else len(low)


def _by_adding(actions: Mapping[str, Any]) -> Correct:
    (low, high), shape, dtype = action_ends(actions), tuple(actions["shape"]), np.dtype(actions["dtype"])

    def add(action: Any, outputs: Floats, mask: Any) -> Any:
        outputs += action if len(shape) == 1 else np.ravel(action)
        clipped = np.minimum(np.maximum(outputs, low), high)
        return (clipped if dtype.kind == "f" else clipped.round()).astype(dtype, copy=False).reshape(shape)

    return add


def _by_scores(actions: Mapping[str, Any], masked: bool) -> Correct:
    (low, high), shape, dtype = action_ends(actions), tuple(actions["shape"]), np.dtype(actions["dtype"])
    edges = np.r_[0, np.cumsum(high - low + 1)].astype(int).tolist()
    entries = list(zip(low.astype(int).tolist(), edges, edges[1:], strict=False))

    def choose(action: Any, scores: Floats, mask: Any) -> Any:
        if masked and mask is not None:
            scores = np.where(flat(mask), scores, -np.inf)
        chosen = []
        for own, (least, first, last) in zip([action] if type(action) is int else flat(action), entries, strict=True):
            if not 0 <= own - least < last - first:
                raise InputError(f"the policy that is corrected gave {action!r:.60}, which is not an action.")
            scores[first + int(own) - least] += 1
            chosen.append(least + int(scores[first:last].argmax()))
        return np.array(chosen, dtype).reshape(shape) if shape else chosen[0]

    return choose


@dataclass(frozen=True, eq=False, repr=False)
class NetworkPolicy(SystemPolicy):
    """Its output is fitted to `actions`, which is a space of `portable.interface`."""

    model: bytes
    actions: Mapping[str, Any]
    reading: Mapping[str, str]  # The choices that leave no doubt of how it is played.
    observations: Mapping[str, Any]

    @cached_property
    def _loaded(self) -> FunctionPolicy:
        spaces = {"actions": self.actions, "observations": self.observations}
        return FunctionPolicy(self.describe(), None, OnnxModel(self.model, self.reading), interface=lambda: spaces)

    def start(self, random: np.random.Generator) -> Controller:
        return self._loaded.start(random)

    def document(self) -> dict[str, Any]:
        stored = {"onnx": base64.b64encode(self.model).decode(), "actions": with_null_ends(self.actions)}
        return stored | {"reading": dict(self.reading), "observations": _without_ranges(self.observations)}

    def describe(self) -> str:
        return f"an ONNX model of {len(self.model):,} bytes"

    @property
    def draws(self) -> bool:
        return False

    @property
    def takes_mask(self) -> bool:
        return self._loaded.takes_mask


def _without_ranges(space: Mapping[str, Any]) -> dict[str, Any]:
    """Keep what feeding a model needs. JSON has no infinity."""
    if isinstance(parts := space.get("parts"), Mapping):
        return {"parts": {key: _without_ranges(part) for key, part in parts.items()}}
    if parts is not None:
        return {"parts": list(map(_without_ranges, parts))}
    return {key: value for key, value in space.items() if is_whole(space) or key not in ("low", "high")}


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
