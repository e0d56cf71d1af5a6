"""The exact cost and risk of a policy on a known model."""

import math
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from psrl_pyomo.errors import InputError
from psrl_pyomo.mdp.chain import Chain
from psrl_pyomo.mdp.policy import Policy
from psrl_pyomo.mdp.portfolio import Portfolio
from psrl_pyomo.mdp.space import Floats
from psrl_pyomo.mdp.task import Problem

ROUNDING = 1e-12  # Relative: how far above p an exact evaluation may come out when p is the least risk.
GAP_SHARE = 0.01  # Gaps in rounded probabilities may hide at most this share of p.


def within_limit(risk: float, p: float) -> bool:
    """Whether an evaluated risk meets p. A proved bound is already rounded up, and is compared with p as it is."""
    return risk <= p * (1 + ROUNDING)


@dataclass(frozen=True)
class Evaluation:
    """A policy's exact figures for one episode.

    Attributes:
        cost: The expected total cost. Infinite if the episode may never end.
        risk: The probability of ever reaching an unsafe state.
        length: The expected number of steps. Infinite if the episode may never end.
        endless_states: The states in which the policy can be caught for ever.
        ends: Whether the episode ends with probability 1, that is, `endless_states` is empty.
    """

    cost: float
    risk: float
    length: float
    endless_states: tuple[str, ...] = ()

    @property
    def ends(self) -> bool:
        return not self.endless_states


class Evaluator:
    """Evaluates many policies on one problem."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._arms = problem, dict[Any, Evaluation]()
        self.chain = Chain(problem.known_dynamics, problem.task.start)
        self.costs = problem.known_costs[self.chain.phases.choice_pair]
        self._measures = np.stack([self.costs, self.chain.hazard, np.ones(len(self.costs))])

    def of(self, policy: Policy | Portfolio) -> Evaluation:
        """A portfolio's figures are over the draw of its arm too."""
        if isinstance(policy, Policy):
            return self(policy)
        played = [(arm, weight) for arm, weight in zip(policy.arms, policy.weights, strict=True) if weight > 0]
        self._arms = {arm: self._arms.get(arm) or self(cast(Policy, arm)) for arm, _ in played}
        parts = [(self._arms[arm], weight / sum(policy.weights)) for arm, weight in played]
        cost, risk, length = (
            sum(getattr(part, key) * share for part, share in parts) for key in ("cost", "risk", "length")
        )
        return Evaluation(cost, risk, length, tuple(dict.fromkeys(x for part, _ in parts for x in part.endless_states)))

    def __call__(self, policy: Policy) -> Evaluation:
        phases = self.chain.phases
        weights = phases.weights(policy)
        occupation = self.chain.occupation(weights)
        cost, risk, length = (self._measures @ occupation).tolist()
        self.refuse_gaps(occupation, risk)
        stuck = self.chain.classify(weights > 0).stuck
        if stuck.any():
            endless = phases.space.names(np.unique(phases.node_state[stuck]))
            return Evaluation(math.inf, min(risk, 1.0), math.inf, tuple(endless))
        return Evaluation(cost, min(risk, 1.0), length)

    def refuse_gaps(self, occupation: Floats, risk: float) -> None:
        """A row that fell short of 1 may have lacked a hazard, and a policy meets that at every visit."""
        if (gaps := self._problem.closed_gaps) is None:
            return
        task = self._problem.task
        hidden = occupation[: self.chain.phases.n_before] * gaps[task.space.living_pairs]
        if hidden.sum() > max(GAP_SHARE * max(task.p, risk), ROUNDING):
            pair = task.space.living_pairs[hidden.argmax()]
            raise InputError(
                f"{self._problem.source}: the probabilities of {task.space.pairs[pair]} sum to {1 - gaps[pair]:.12g}, "
                f"not 1. Such gaps could hide a risk of {min(hidden.sum(), 1):.2g}, which matters beside p = "
                f"{task.p:g}. "
                "Add the missing row, or write more digits or fractions such as 1/3."
            )

    def randomised_states(self, policy: Policy) -> list[str]:
        """The states at which the policy draws among several actions, leaving out rows that it never reaches."""
        phases = self.chain.phases
        used = phases.weights(policy) > 0
        reach = self.chain.classify(used)
        several = (np.bincount(phases.choice_node, used) > 1) & (reach.passing | reach.stuck)
        return phases.space.names(np.unique(phases.node_state[several]))
