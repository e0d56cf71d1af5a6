"""A policy that draws one of several others for each episode."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from psrl_pyomo.display import Listing
from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.versions import FORMAT
from psrl_pyomo.mdp.playable import Controller, Part, Playable
from psrl_pyomo.mdp.space import Space


@dataclass(frozen=True, eq=False, repr=False)
class Portfolio(Playable):
    """Several policies, the *arms*. Each episode draws one by the `weights`, and plays it from start to end.

    Its risk is over that draw too. It is not the policy that mixes the arms at each step, whose risk may be higher.
    """

    names: tuple[str, ...]
    arms: tuple[Playable, ...]
    weights: tuple[float, ...]

    @cached_property
    def parts(self) -> Sequence[Part]:
        """An arm that is itself a portfolio gives all of its own, so that one draw settles an episode."""
        parts = []
        for place, (arm, weight) in enumerate(zip(self.arms, self.weights, strict=True)):
            total = sum(part.weight for part in arm.parts) or 1.0
            parts += [Part(part.policy, weight * part.weight / total, place) for part in arm.parts]
        return parts

    def draw(self, uniform: Any) -> Any:
        """The place among the parts, for each number from 0 to 1."""
        edges = np.cumsum([part.weight for part in self.parts])
        return edges.searchsorted(np.asarray(uniform) * edges[-1], side="right").clip(max=len(edges) - 1)

    def start(self, random: np.random.Generator) -> Controller:
        return self.parts[self.draw(random.random())].policy.start(random)

    def document(self) -> dict[str, Any]:
        arms = zip(self.names, self.weights, self.arms, strict=True)
        return {
            "format": FORMAT,
            "arms": [{"name": name, "weight": w, "policy": arm.document()} for name, w, arm in arms],
        }

    def describe(self) -> str:
        return f"a portfolio of {len(self.arms)} arm(s)"

    def fitted(self, space: Space | None, horizon: int | None) -> "Portfolio":
        whole = self.normalised()
        return replace(whole, arms=tuple(arm.fitted(space, horizon) for arm in whole.arms))

    def normalised(self) -> "Portfolio":
        total, sizes = sum(self.weights), {len(self.names), len(self.arms), len(self.weights)}
        if len(sizes) > 1 or not all(isinstance(arm, Playable) for arm in self.arms):
            raise InputError("each arm of a portfolio needs a name, a weight, and a policy as `load_policy` gives it.")
        if not (0 < total < math.inf and min(self.weights) >= 0):
            raise InputError("the weights are not a distribution over the arms. None may be negative.")
        weights = self.weights if self.is_distribution else [weight / total for weight in self.weights]
        return Portfolio(tuple(self.names), tuple(self.arms), tuple(map(float, weights)))

    @property
    def is_distribution(self) -> bool:
        return all(weight >= 0 for weight in self.weights) and abs(sum(self.weights) - 1) <= 1e-9

    @property
    def takes_mask(self) -> bool:
        return any(arm.takes_mask for arm in self.arms)

    @property
    def takes_readings(self) -> bool:
        return any(arm.takes_readings for arm in self.arms)

    @property
    def functions(self) -> "list[FunctionPolicy]":
        return [function for arm in self.arms for function in arm.functions]

    def _facts(self) -> dict[str, Any]:
        return {"arms": len(self.arms), "heaviest": self.names[int(np.argmax(self.weights))]}

    def _table(self) -> Listing:
        return ["arm", "weight"], list(zip(self.names, self.weights, strict=True))
