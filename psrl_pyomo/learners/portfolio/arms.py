"""Estimate what an arm costs and risks, and how long it takes to prove. No bound rests on these guesses."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from psrl_pyomo.files.strict_policies import policy_as_written
from psrl_pyomo.mdp.phases import further_names
from psrl_pyomo.mdp.playable import Playable
from psrl_pyomo.mdp.space import Space
from psrl_pyomo.mdp.system_policies import FunctionPolicy
from psrl_pyomo.mdp.task import Task
from psrl_pyomo.proofs.book import Entry
from psrl_pyomo.proofs.failures import least_bound, sequence_holds
from psrl_pyomo.proofs.portfolio import ArmProof
from psrl_pyomo.proofs.shares import arm_delta, arms_use_intervals, delta_of_each

PRIOR_EPISODES = 3.0  # A model's word on an arm weighs as much as this many of its own episodes.
OPTIMISM = 1.0  # In standard errors: enough that one unlucky start does not bury a good arm.
BASELINE, EXPLORER = "baseline", "explorer"

AIM = 0.5  # Of p. An arm with more risk takes very long to prove.
MIN_FAILURES = 2  # One may be bad luck.
ENOUGH_FAILURES = 3.0  # An arm has had its trial once a risk of p would have given this many.
MIN_EPISODES = 10  # For its cost to be known.

GROWTH, MOST_EPISODES = 0.02, 1e10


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
    """A book's entry, with its mean `cost` and `risk` over `evidence` episodes. A model's word may be part of them."""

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
        """Update the means one cost at a time, so that the result does not depend on how episodes are batched."""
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
        """Guess what its bounds will be after some more episodes."""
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


@dataclass(frozen=True)
class Verdicts:
    """Guesses from an arm's first episodes whether it is worth proving."""

    p: float

    def is_risky(self, arm: Arm) -> bool:
        return arm.failures >= MIN_FAILURES and arm.failures > AIM * self.p * arm.episodes

    def is_safe(self, arm: Arm) -> bool:
        return arm.episodes >= MIN_EPISODES and arm.episodes * self.p >= ENOUGH_FAILURES and not self.is_risky(arm)

    def best(self, arms: Sequence[Arm]) -> Arm | None:
        return min(filter(self.is_safe, arms), key=lambda arm: arm.cost, default=None)

    def is_open(self, arm: Arm, arms: Sequence[Arm]) -> bool:
        """Whether it may yet turn out to be the best of them."""
        if self.is_risky(arm) or self.is_safe(arm):
            return False
        return arm.episodes < MIN_EPISODES or (best := self.best(arms)) is None or arm.cost < best.cost


@dataclass(frozen=True)
class Rollout:
    """About how long it takes until a candidate is proved safe by itself, and may play every episode.

    Attributes:
        risk: The candidate's true risk.
        episodes: The run's length by then. None if it never gets there.
        candidate_episodes: How many of those the candidate plays.
    """

    risk: float
    episodes: int | None
    candidate_episodes: int | None


def rollout(task: Task, risk: float, baseline_risk: float) -> Rollout:
    """Forecast a candidate's proof, if it has all of the room that the baseline leaves."""
    deltas = [arm_delta(delta_of_each(task), arms_use_intervals(task), joined) for joined in (0, 1)]
    own, baselines = 0.0, 0.0
    while max(risk, baseline_risk) < task.p and own + baselines < MOST_EPISODES:
        if (bound := _bound(risk, own, deltas[1])) <= task.p:
            return Rollout(risk, _rounded(own + baselines), _rounded(own))
        safe = _bound(baseline_risk, baselines, deltas[0])
        weight = (task.p - safe) / (bound - safe) if safe < task.p else 0.0
        episodes = GROWTH * min(own + baselines + 10, (own + 10) / max(weight, 1e-300))
        own, baselines = own + weight * episodes, baselines + (1 - weight) * episodes
    return Rollout(risk, None, None)


def _bound(risk: float, episodes: float, delta: float) -> float:
    return least_bound(sequence_holds, round(risk * episodes), int(episodes), delta)


def _rounded(episodes: float) -> int:
    return int(float(f"{episodes:.2g}"))
