"""A policy that adds a linear correction to another's actions."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from psrl_pyomo.errors import InputError
from psrl_pyomo.mdp.playable import Controller, Playable
from psrl_pyomo.mdp.system_policies import FunctionPolicy, SystemPolicy, wrong_size
from psrl_pyomo.numerics.arrays import Floats
from psrl_pyomo.portable.interface import flat, with_null_ends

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
