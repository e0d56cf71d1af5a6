"""An arm: a frozen policy, what is proved of it, and what is expected of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from psrl_pyomo.formats.portfolios import arm_document, arm_from_document
from psrl_pyomo.mdp.portfolio import ArmPolicy, FunctionPolicy
from psrl_pyomo.mdp.requirements import further_names
from psrl_pyomo.mdp.space import Space
from psrl_pyomo.mdp.task import Task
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
    further: list[float] = field(default_factory=list)  # As `risk`, for each further limit and then each budget.
    limit_failures: list[int] = field(default_factory=list)
    limit_proofs: list[ArmProof] = field(default_factory=list)

    @classmethod
    def new(
        cls,
        task: Task,
        name: str,
        policy: ArmPolicy,
        cost: float,
        risk: float,
        further: Sequence[float] = (),
        **keys: Any,
    ) -> "Arm":
        limits, means = len(task.limits), list(further) or [0.0] * len(further_names(task))
        return cls(
            name,
            policy,
            cost,
            risk,
            further=means,
            limit_failures=[0] * limits,
            limit_proofs=[ArmProof(1.0)] * limits,
            **keys,
        )

    @property
    def proof(self) -> ArmProof:
        return min(self.counted, self.by_intervals, key=lambda proof: proof.bound)

    @property
    def proofs(self) -> list[ArmProof]:
        """Of the risk, and then of each further limit."""
        return [self.proof, *self.limit_proofs]

    @property
    def bounds(self) -> list[float]:
        return [proof.bound for proof in self.proofs]

    def record(self, costs: list[float], failures: int, further: Sequence[float]) -> None:
        """One cost at a time, so that the result does not depend on how episodes are batched."""
        before = self.evidence
        for cost in costs:
            gap, self.evidence = cost - self.cost, self.evidence + 1
            self.cost += gap / self.evidence
            self.squares += gap * (cost - self.cost)
        self.risk = (self.risk * before + failures) / self.evidence
        self.further = [
            (mean * before + total) / self.evidence for mean, total in zip(self.further, further, strict=True)
        ]
        self.limit_failures = [so_far + round(more) for so_far, more in zip(self.limit_failures, further, strict=False)]
        self.episodes, self.failures = self.episodes + len(costs), self.failures + failures

    def prove(self, deltas: Sequence[float]) -> None:
        """With a share of δ for the risk, and one for each further limit."""
        proofs = [self.counted, *self.limit_proofs]
        for at, (failures, delta) in enumerate(zip([self.failures, *self.limit_failures], deltas, strict=True)):
            if (bound := least_bound(sequence_holds, failures, self.episodes, delta)) < proofs[at].bound:
                proofs[at] = ArmProof(bound, self.joined, self.episodes, failures)
        self.counted, *self.limit_proofs = proofs

    def hoped_cost(self, usual_spread: float, optimism: float = OPTIMISM) -> float:
        variance = (self.squares + PRIOR_EPISODES * usual_spread**2) / (self.episodes + PRIOR_EPISODES)
        return self.cost - optimism * math.sqrt(variance / max(self.evidence, 1))

    def hoped_bounds(self, more: float, deltas: Sequence[float]) -> list[float]:
        """About what its bounds will be after some more episodes."""
        hoped, episodes = [], self.episodes + more
        for mean, delta, bound in zip([self.risk, *self.further], deltas, self.bounds, strict=False):
            risk = max(mean - OPTIMISM * math.sqrt(max(mean * (1 - mean), 0) / max(self.evidence, 1)), 0.0)
            level = (-math.log(delta) + 0.5 * math.log(10 + risk * episodes)) / episodes
            hoped.append(min(risk + math.sqrt(max(2 * risk * (1 - risk) * level, 0)) + level * (1 - risk), bound))
        return hoped

    def state(self) -> dict[str, Any]:
        state = vars(self) | {"policy": arm_document(self.policy), "limit_proofs": list(map(vars, self.limit_proofs))}
        for key, proof in (("counted", self.counted), ("by_intervals", self.by_intervals)):
            state[key] = vars(proof) | {"w": None if proof.w is None else proof.w.tolist()}
        return state

    @classmethod
    def restored(cls, state: dict[str, Any], space: Space, functions: Sequence[FunctionPolicy]) -> "Arm":
        state = state | {"policy": arm_from_document(space, state["policy"], functions)}
        for key in ("counted", "by_intervals"):
            state[key] = ArmProof(**state[key] | {"w": state[key]["w"] and np.array(state[key]["w"])})
        state["limit_proofs"] = [ArmProof(**proof) for proof in state["limit_proofs"]]
        return cls(**state)
