"""The before and after phases laid side by side, so that a two-table policy is an ordinary one.

A *node* is a state in a phase and a *choice* is a pair in a phase. The before phase holds the living
states. The after phase holds every state with an action, and exists only if some unsafe state has one.
"""

from functools import lru_cache

import numpy as np

from psrl_pyomo.mdp.arrays import argmin_by
from psrl_pyomo.mdp.space import Floats, Ints, Kernel, Mask, Space, proportional
from psrl_pyomo.mdp.table_policies import Policy
from psrl_pyomo.mdp.task import RISK, TableTask, Task

END = -1

ROUNDING = 1e-12  # Relative: how far above p an exact evaluation may come out when p is the least risk.
ZERO_SCALE, LEAST_SCALE = 1e-6, 1e-9  # What a limit of 0, and a tiny one, are measured against.


class Phases:
    def __init__(self, space: Space) -> None:
        self.space = space
        living = np.flatnonzero(space.living)
        later = np.flatnonzero(space.acting & space.recoverable)
        self.node_state = np.concatenate([living, later])
        self.n_nodes = len(self.node_state)
        self.n_before_nodes = len(living)
        self.n_before = len(space.living_pairs)
        later_pairs = np.arange(space.n_pairs if space.recoverable else 0)
        self.choice_pair = np.concatenate([space.living_pairs, later_pairs])
        self.n_choices = len(self.choice_pair)
        self.is_before = np.arange(self.n_choices) < self.n_before
        sizes = space.action_count[self.node_state]
        self.choice_node = np.repeat(np.arange(self.n_nodes), sizes)
        self.first_choice = np.cumsum(sizes) - sizes
        # The node that a step into each state arrives at, from each phase.
        self.arrival_after = np.full(space.n_states, END)
        self.arrival_after[later] = len(living) + np.arange(len(later))
        self.arrival_before = self.arrival_after.copy()
        self.arrival_before[living] = np.arange(len(living))

    def lift(self, pair: Ints, target: Ints) -> tuple[Ints, Ints, Ints]:
        """Lift moves to both phases. Give each one's place among those given, its choice and its next node."""
        early = np.flatnonzero(self.space.living[self.space.pair_state[pair]])
        late = np.arange(len(pair) if self.space.recoverable else 0)
        choice = [self.space.living_pairs.searchsorted(pair[early]), self.n_before + pair[late]]
        node = [self.arrival_before[target[early]], self.arrival_after[target[late]]]
        return np.concatenate([early, late]), np.concatenate(choice), np.concatenate(node)

    def start(self, per_state: Floats) -> Floats:
        start = per_state[self.node_state]
        start[self.n_before_nodes :] = 0
        return start

    def weights(self, policy: Policy) -> Floats:
        """Give the probability of each choice at its node."""
        before = policy.before[self.space.living_pairs]
        return np.concatenate([before, policy.after]) if self.space.recoverable else before

    def policy(self, occupation: Floats, fallback: Policy) -> Policy:
        """Make the policy with `before` ∝ γ and `after` ∝ β, and the fallback's row wherever that is 0/0."""
        space = self.space
        if not space.recoverable:
            table = proportional(space, occupation, fallback.before)
            return Policy(space, table, table)
        after = proportional(space, occupation[self.n_before :], fallback.after)
        gamma = np.zeros(space.n_pairs)
        gamma[space.living_pairs] = occupation[: self.n_before]
        unvisited = np.where(space.living[space.pair_state], fallback.before, after)
        return Policy(space, proportional(space, gamma, unvisited), after)

    def pure(self, chosen: Ints) -> Floats:
        """Give the weights that play one chosen choice at each node."""
        weights = np.zeros(self.n_choices)
        weights[chosen] = 1.0
        return weights

    def pure_policy(self, chosen: Ints) -> Policy:
        nothing = np.zeros(self.space.n_pairs)
        return self.policy(self.pure(chosen), Policy(self.space, nothing, nothing))

    def best(self, per_choice: Floats) -> Ints:
        """Find the choice of least value at each node."""
        return argmin_by(self.first_choice, self.choice_node, per_choice)


@lru_cache(maxsize=4)
def phases_of(space: Space) -> Phases:
    return Phases(space)


def within_limit(risk: float, p: float) -> bool:
    """Say whether an evaluated risk meets p. A proved bound is rounded up, and is compared with p as it is."""
    return risk <= p * (1 + ROUNDING)


def further_names(task: Task) -> list[str]:
    return [*(limit.name for limit in task.limits), *(budget.name for budget in task.budgets)]


def further_rows(task: TableTask, kernel: Kernel) -> Floats:
    """Give what one play of each pair adds to each limit, and then to each budget."""
    rows = [*(kernel.expect(limit.states) for limit in task.limits), *(budget.amounts for budget in task.budgets)]
    return np.reshape(rows, (len(rows), kernel.space.n_pairs))


def budget_scales(task: Task) -> Floats:
    return np.array([max(abs(budget.limit), np.abs(budget.amounts).max()) or 1.0 for budget in task.budgets])


class Requirements:
    """The risk limit, the further limits and the budgets, each as a row over the choices."""

    def __init__(self, task: TableTask, kernel: Kernel) -> None:
        phases = phases_of(task.space)
        hazard = kernel.hazard[phases.choice_pair] * phases.is_before
        self.names = [RISK, *further_names(task)]
        self.rows = np.vstack([hazard, further_rows(task, kernel)[:, phases.choice_pair]])
        self.n_chances, self._budget_scales = 1 + len(task.limits), budget_scales(task)
        self._further = [*(limit.p for limit in task.limits), *(budget.limit for budget in task.budgets)]

    def bounds(self, p: float) -> Floats:
        return np.array([p, *self._further])

    def scales(self, p: float) -> Floats:
        """A typical size of each, for tolerances and for comparing how far each is broken."""
        chances = self.bounds(p)[: self.n_chances]
        return np.r_[np.where(chances > 0, np.maximum(chances, LEAST_SCALE), ZERO_SCALE), self._budget_scales]

    def met(self, values: Floats, p: float) -> Mask:
        bounds, chances = self.bounds(p), self.n_chances
        budgets = values[chances:] <= bounds[chances:] + ROUNDING * self._budget_scales
        return np.r_[list(map(within_limit, values[:chances], bounds[:chances])), budgets].astype(bool)
