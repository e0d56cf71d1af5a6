"""An arm: an entry in the book, with what is expected of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from psrl_pyomo.formats.strict_policies import policy_as_written
from psrl_pyomo.mdp import FunctionPolicy, Playable, Space, Task
from psrl_pyomo.mdp.requirements import further_names
from psrl_pyomo.safety.book import Entry
from psrl_pyomo.safety.portfolio import ArmProof

PRIOR_EPISODES = 3.0  # A model's word on an arm weighs as much as this many of its own episodes.
OPTIMISM = 1.0  # In standard errors: enough that one unlucky start does not bury a good arm.
BASELINE, EXPLORER = "baseline", "explorer"


@dataclass(frozen=True)
class Suggestion:
    """A policy, with its cost and risk in the model that gave it."""

    policy: Playable
    cost: float
    risk: float
    predicted: float | None = None  # Its cost before any correction by earlier arms' results.
    further: Sequence[float] = ()  # Its value for each further limit and budget.
    point: list[float] | None = None  # Where a search found it.


@dataclass
class Arm(Entry):
    """`cost` and `risk` are means over `evidence` episodes, of which a model's word may be part. They prove nothing."""

    cost: float
    risk: float
    further: list[float]  # As `risk`, for each further limit and then each budget.
    evidence: float = PRIOR_EPISODES
    squares: float = 0.0  # Of the costs' differences from their mean.
    predicted: float | None = None  # Its cost in the model that proposed it.
    own: bool = False  # The user's, and so never dropped for want of room.
    point: list[float] | None = None

    @classmethod
    def new(cls, task: Task, name: str, expected: Suggestion, evidence: float, own: bool = False) -> "Arm":
        further, limits = list(expected.further) or [0.0] * len(further_names(task)), len(task.limits)
        return cls(
            name,
            expected.policy,
            cost=expected.cost,
            risk=expected.risk,
            further=further,
            evidence=evidence,
            predicted=expected.predicted,
            own=own,
            point=expected.point,
            limit_failures=[0] * limits,
            limit_proofs=[ArmProof(1.0)] * limits,
        )

    def revise(self, costs: list[float], failures: int, further: Sequence[float]) -> None:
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
        state = vars(self) | {"policy": self.policy.document(), "limit_proofs": list(map(vars, self.limit_proofs))}
        for key, proof in (("counted", self.counted), ("by_intervals", self.by_intervals)):
            state[key] = vars(proof) | {"w": None if proof.w is None else proof.w.tolist()}
        return state

    @classmethod
    def restored(cls, state: dict[str, Any], space: Space | None, functions: Sequence[FunctionPolicy]) -> "Arm":
        state = state | {"policy": policy_as_written(space, state["policy"], functions)}
        for key in ("counted", "by_intervals"):
            proof = dict(state[key])
            if proof["w"]:
                proof["w"] = np.array(proof["w"])
            state[key] = ArmProof(**proof)
        state["limit_proofs"] = [ArmProof(**proof) for proof in state["limit_proofs"]]
        return cls(**state)
