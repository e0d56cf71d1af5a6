"""The exact cost and risk of a policy on a known model."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np

from psrl_pyomo.display import Explained
from psrl_pyomo.errors import InputError
from psrl_pyomo.mdp.chain import Chain, choice_costs
from psrl_pyomo.mdp.horizon import Steps, Totals
from psrl_pyomo.mdp.playable import Playable
from psrl_pyomo.mdp.policy import Policy
from psrl_pyomo.mdp.problem import TableProblem
from psrl_pyomo.mdp.requirements import ROUNDING, Requirements, within_limit
from psrl_pyomo.mdp.step_policy import StepPolicy, Tables, tabular_parts
from psrl_pyomo.mdp.task import RISK
from psrl_pyomo.numerics.arrays import Floats

GAP_SHARE = 0.01  # Gaps in rounded probabilities may hide at most this share of p.


@dataclass(frozen=True, repr=False)
class Evaluation(Explained):
    """A policy's exact figures for one episode. `to_frame()` gives each state's.

    Attributes:
        cost: The expected total cost, under any `discount`. Infinite if the episode may never end.
        risk: The probability of ever reaching an unsafe state.
        length: The expected number of steps. Infinite if the episode may never end.
        endless_states: The states in which the policy can be caught for ever.
        limits: By name, the chance of ending in the states of each of the problem's `limits`.
        budgets: By name, the expected total of each of its `budgets`.
        broken: The names of the limits and budgets that the policy breaks. The main limit's is "risk".
        ends: Whether the episode ends with probability 1, that is, `endless_states` is empty.
    """

    cost: float
    risk: float
    length: float
    endless_states: tuple[str, ...] = ()
    limits: dict[str, float] = field(default_factory=dict, hash=False)
    budgets: dict[str, float] = field(default_factory=dict, hash=False)
    broken: tuple[str, ...] = ()

    @property
    def ends(self) -> bool:
        return not self.endless_states


def requirement_values(exact: Evaluation) -> Floats:
    return np.array([exact.risk, *exact.limits.values(), *exact.budgets.values()])


class Evaluator:
    """Evaluates many policies on one problem."""

    def __init__(self, problem: TableProblem) -> None:
        self._problem, self._arms = problem, dict[Any, Evaluation]()
        self.chain = Chain(problem.known_dynamics, problem.task.start)
        self.costs = choice_costs(problem.task, self.chain, problem.known_costs)
        self.step_costs = problem.known_costs[self.chain.phases.choice_pair]
        self.requirements = Requirements(problem.task, problem.known_dynamics)
        self._measures = np.vstack([self.costs, np.ones(len(self.costs)), self.requirements.rows])

    def __call__(self, policy: Playable) -> Evaluation:
        """A portfolio's figures are over the draw of its arm too."""
        if isinstance(policy, Tables):
            return self._of_tables(policy)
        played = tabular_parts(policy)
        self._arms = {arm: self._arms.get(arm) or self._of_tables(arm) for arm, _ in played}
        total = sum(weight for _, weight in played)
        parts = [(self._arms[arm], weight / total) for arm, weight in played]
        figures = sum(share * np.r_[part.cost, part.length, requirement_values(part)] for part, share in parts)
        endless = dict.fromkeys(state for part, _ in parts for state in part.endless_states)
        return self._evaluation(cast(Floats, figures), tuple(endless))

    def _of_tables(self, policy: Tables) -> Evaluation:
        phases, horizon = self.chain.phases, self._problem.task.horizon
        totals = None if horizon is None else self.within(policy, horizon)
        occupation = self.occupation(policy) if totals is None else totals.plain
        figures = self._measures @ occupation
        self.refuse_gaps(occupation, figures[2])
        if totals is not None:
            figures[0] = self.cost_of(totals)
        else:
            used = phases.weights(cast(Policy, policy)) > 0
            if (stuck := self.chain.classify(used).stuck).any():
                endless = (self._measures[:, used & stuck[phases.choice_node]] != 0).any(axis=1)
                endless[:2] = True  # The cost and the length.
                endless[2 : 2 + self.requirements.n_chances] = False
                states = phases.space.names(np.unique(phases.node_state[stuck]))
                return self._evaluation(np.where(endless, math.inf, figures), tuple(states))
        return self._evaluation(figures, ())

    def _evaluation(self, figures: Floats, endless: tuple[str, ...]) -> Evaluation:
        task = self._problem.task
        cost, length, risk, *further = figures.tolist()
        if not further:  # A learner may score a policy in every episode.
            is_safe = within_limit(risk, task.p)
            return Evaluation(cost, min(risk, 1.0), length, endless, broken=() if is_safe else (RISK,))
        limits = {limit.name: min(chance, 1.0) for limit, chance in zip(task.limits, further, strict=False)}
        budgets = {budget.name: total for budget, total in zip(task.budgets, further[len(limits) :], strict=True)}
        met = zip(self.requirements.names, self.requirements.met(figures[2:], task.p), strict=True)
        broken = tuple(name for name, holds in met if not holds)
        return Evaluation(cost, min(risk, 1.0), length, endless, limits, budgets, broken)

    def occupation(self, policy: Playable) -> Floats:
        """The expected plays of each choice, up to the horizon if there is one."""
        if not isinstance(policy, Tables):
            parts, weights = zip(*tabular_parts(policy), strict=True)
            return np.average(list(map(self.occupation, parts)), axis=0, weights=weights)
        task = self._problem.task
        if task.horizon is None:
            return self.chain.occupation(self.chain.phases.weights(cast(Policy, policy)))
        return self.within(policy, task.horizon).plain

    def within(self, policy: Tables, steps: int) -> Totals:
        """Of the first steps."""
        return Steps(self.chain, steps, self._problem.task.discount).totals(self.weights_by_step(policy))

    def weights_by_step(self, policy: Tables) -> Callable[[int], Floats]:
        weights = self.chain.phases.weights
        if isinstance(policy, StepPolicy):
            return lambda step: weights(policy.steps[step])
        same = weights(policy)
        return lambda _: same

    def cost_of(self, totals: Totals) -> float:
        """Like the risk, `accident_cost` is never discounted."""
        accidents = (self._problem.task.accident_cost or 0.0) * float(totals.plain @ self.chain.hazard)
        return float(totals.discounted @ self.step_costs) + accidents

    def refuse_gaps(self, occupation: Floats, risk: float) -> None:
        """A row that fell short of 1 may have lacked a hazard, and a policy meets that at every visit."""
        if (gaps := self._problem.closed_gaps) is None:
            return
        task = self._problem.task
        phases, chances = self.chain.phases, slice(1, self.requirements.n_chances)
        hidden = occupation * gaps[phases.choice_pair]
        if not task.limits:  # Nothing after the first accident bears on the risk.
            hidden = hidden[: phases.n_before]
        further = np.maximum(self.requirements.bounds(task.p)[chances], self.requirements.rows[chances] @ occupation)
        if hidden.sum() > max(GAP_SHARE * further.min(initial=max(task.p, risk)), ROUNDING):
            pair = phases.choice_pair[hidden.argmax()]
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
