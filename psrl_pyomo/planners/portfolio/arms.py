"""An arm: a frozen policy, what is proved of it, and what is expected of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from psrl_pyomo.formats.portfolios import arm_document, arm_from_document
from psrl_pyomo.mdp.portfolio import ArmPolicy, FunctionPolicy
from psrl_pyomo.mdp.space import Space
from psrl_pyomo.safety.episodes.limits import least_bound, sequence_holds
from psrl_pyomo.safety.portfolio import ArmProof

PRIOR_EPISODES = 3.0  # A model's word on an arm weighs as much as this many of its own episodes.
OPTIMISM = 1.0  # In standard errors: enough that one unlucky start does not bury a good arm.


@dataclass
class Arm:
    """`cost` and `risk` are means over `evidence` episodes, of which a model's word may be part. They prove nothing."""

    name: str
    policy: ArmPolicy
    cost: float
    risk: float
    evidence: float = PRIOR_EPISODES
    joined: int | None = None  # Its place in the order of first play, which sets its share of δ.
    episodes: int = 0
    failures: int = 0
    squares: float = 0.0  # Of the costs' differences from their mean.
    counted: ArmProof = ArmProof(1.0)  # The least bound that its episodes have ever given, as each stays valid.
    by_intervals: ArmProof = ArmProof(1.0)
    predicted: float | None = None  # Its cost in the model that proposed it.
    own: bool = False  # The user's, and so never dropped for want of room.

    @property
    def proof(self) -> ArmProof:
        return min(self.counted, self.by_intervals, key=lambda proof: proof.bound)

    def record(self, costs: list[float], failures: int) -> None:
        """One cost at a time, so that the result does not depend on how episodes are batched."""
        before = self.evidence
        for cost in costs:
            gap, self.evidence = cost - self.cost, self.evidence + 1
            self.cost += gap / self.evidence
            self.squares += gap * (cost - self.cost)
        self.risk = (self.risk * before + failures) / self.evidence
        self.episodes, self.failures = self.episodes + len(costs), self.failures + failures

    def prove(self, delta: float) -> None:
        if (bound := least_bound(sequence_holds, self.failures, self.episodes, delta)) < self.counted.bound:
            self.counted = ArmProof(bound, self.joined, self.episodes, self.failures)

    def hoped_cost(self, usual_spread: float, optimism: float = OPTIMISM) -> float:
        variance = (self.squares + PRIOR_EPISODES * usual_spread**2) / (self.episodes + PRIOR_EPISODES)
        return self.cost - optimism * math.sqrt(variance / max(self.evidence, 1))

    def hoped_bound(self, more: float, delta: float) -> float:
        """About what its bound will be after some more episodes."""
        risk = max(self.risk - OPTIMISM * math.sqrt(self.risk * (1 - self.risk) / max(self.evidence, 1)), 0.0)
        episodes = self.episodes + more
        level = (-math.log(delta) + 0.5 * math.log(10 + risk * episodes)) / episodes
        return min(risk + math.sqrt(2 * risk * (1 - risk) * level) + level * (1 - risk), self.proof.bound)

    def state(self) -> dict[str, Any]:
        state = vars(self) | {"policy": arm_document(self.policy)}
        for key, proof in (("counted", self.counted), ("by_intervals", self.by_intervals)):
            state[key] = vars(proof) | {"w": None if proof.w is None else proof.w.tolist()}
        return state

    @classmethod
    def restored(cls, state: dict[str, Any], space: Space, functions: Sequence[FunctionPolicy]) -> "Arm":
        state = state | {"policy": arm_from_document(space, state["policy"], functions)}
        for key in ("counted", "by_intervals"):
            state[key] = ArmProof(**state[key] | {"w": state[key]["w"] and np.array(state[key]["w"])})
        return cls(**state)
