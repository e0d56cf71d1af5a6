"""The before and after phases laid side by side, so that a two-table policy is an ordinary one.

A *node* is a state in a phase and a *choice* is a pair in a phase. The before phase holds the living
states. The after phase holds every state with an action, and exists only if some unsafe state has one.
"""

from functools import lru_cache

import numpy as np

from psrl_pyomo.mdp.policy import Policy, proportional
from psrl_pyomo.mdp.space import Space
from psrl_pyomo.numerics.arrays import Floats, Ints, argmin_by

END = -1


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
        """Each move in each phase: its place among those given, its choice, its next node."""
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
        """The probability of each choice at its node."""
        before = policy.before[self.space.living_pairs]
        return np.concatenate([before, policy.after]) if self.space.recoverable else before

    def policy(self, occupation: Floats, fallback: Policy) -> Policy:
        """`before` ∝ γ and `after` ∝ β, with the fallback's row wherever that is 0/0."""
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
        """The weights that play one chosen choice at each node."""
        weights = np.zeros(self.n_choices)
        weights[chosen] = 1.0
        return weights

    def pure_policy(self, chosen: Ints) -> Policy:
        nothing = np.zeros(self.space.n_pairs)
        return self.policy(self.pure(chosen), Policy(self.space, nothing, nothing))

    def best(self, per_choice: Floats) -> Ints:
        """The choice of least value at each node."""
        return argmin_by(self.first_choice, self.choice_node, per_choice)


@lru_cache(maxsize=4)
def phases_of(space: Space) -> Phases:
    return Phases(space)
