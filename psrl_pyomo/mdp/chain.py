"""Dynamics over nodes and choices, and the linear systems of a policy on them."""

from collections import deque
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from psrl_pyomo.errors import InputError
from psrl_pyomo.mdp.kernel import Kernel
from psrl_pyomo.mdp.phases import END, phases_of
from psrl_pyomo.mdp.task import Task
from psrl_pyomo.numerics.arrays import Floats, Ints, Mask, sum_by
from psrl_pyomo.numerics.graphs import reachable
from psrl_pyomo.numerics.linear_systems import SparseSystem, eliminate, fills_in, solve_dense

DENSE_NODES = 150  # Up to here a dense solve beats the set-up cost of a sparse one.
MAX_DENSE_NODES, DENSE_SHARE = 2000, 0.02  # It does up to here too, if a sparse one would fill in.
MAX_ELIMINATED_NODES = 3000
KEPT_SYSTEMS = 3  # The two corners on either side of a limit, and the one in hand.


@dataclass(frozen=True)
class Reach:
    """Where a set of choices leads from the start."""

    passing: Mask  # The nodes that are reached, and visited finitely often.
    stuck: Mask  # The nodes that are reached, and have no path to an end.
    exits: Floats  # Each choice's chance of leaving the passing nodes.
    entering: float  # The chance of starting among them.


class Chain:
    """A kernel lifted to both phases. Probability that a pair's row lacks ends the episode."""

    def __init__(self, kernel: Kernel, start: Floats) -> None:
        self.phases = phases = phases_of(kernel.space)
        self.start = phases.start(start)
        entry, choice, node = phases.lift(kernel.pair, kernel.target)
        probability = kernel.probability[entry]
        inside = node != END
        self.choice, self.target, self.probability = choice[inside], node[inside], probability[inside]
        self.source = phases.choice_node[self.choice]
        lacking = 1 - sum_by(choice, probability, phases.n_choices)
        self.ending = sum_by(choice[~inside], probability[~inside], phases.n_choices)
        self.ending += np.where(lacking > 1e-9, lacking, 0)
        self.hazard = kernel.hazard[phases.choice_pair]
        self.hazard[phases.n_before :] = 0
        # Summing what leaves a node keeps the digits that 1 − P(stay) would lose.
        self._moving = np.where(self.source == self.target, 0.0, self.probability)
        self._leaving = self.ending + sum_by(self.choice, self._moving, phases.n_choices)
        self._classified: dict[bytes, Reach] = {}
        self._systems: deque[tuple[Floats, Mask, SparseSystem]] = deque(maxlen=KEPT_SYSTEMS)

    @cached_property
    def matrix(self) -> csr_array:
        """Choices × nodes."""
        shape = (self.phases.n_choices, self.phases.n_nodes)
        return csr_array((self.probability, (self.choice, self.target)), shape)

    def edges(self, used: Mask) -> tuple[Ints, Ints]:
        kept = self._entries(used)
        return self.source[kept], self.target[kept]

    def _entries(self, used: Mask) -> Ints:
        return np.flatnonzero(used[self.choice])

    def nodes_with(self, choices: Mask) -> Mask:
        found = np.zeros(self.phases.n_nodes, dtype=bool)
        found[self.phases.choice_node[choices]] = True
        return found

    def can_end(self, used: Mask) -> Mask:
        """The nodes from which the used choices have a path to an end."""
        tails, heads = self.edges(used)
        return reachable(heads, tails, self.nodes_with(used & (self.ending > 0)))

    def classify(self, used: Mask) -> Reach:
        key = used.tobytes()
        if key not in self._classified:
            tails, heads = self.edges(used)
            reached = reachable(tails, heads, self.start > 0)
            passing = self.can_end(used)
            stuck = reached & ~passing
            if stuck.any():  # A node with no end may still pass to an unsafe state, and its risk counts.
                passing = passing | reachable(heads, tails, self.nodes_with(used & (self.hazard > 0)))
            passing &= reached
            exits = self.ending + sum_by(self.choice, self.probability * ~passing[self.target], len(used))
            if len(self._classified) >= 64:
                self._classified.clear()
            self._classified[key] = Reach(passing, stuck, exits, float(self.start @ passing))
        return self._classified[key]

    def occupation(self, weights: Floats, ending: Mask | None = None) -> Floats:
        """The expected plays of each choice, leaving out nodes that would be visited for ever.

        `ending` has nodes from all of which the policy is known to end, so that their factors can serve again.
        """
        reach, node = self.classify(weights > 0), self.phases.choice_node
        # Where episodes are very long, LU loses its digits. Then what enters no longer equals what leaves.
        try:
            visits = self.solver(weights, reach.passing if ending is None else ending, transposed=True)(self.start)
            occupation = np.abs(visits * reach.passing)[node] * weights
            error = abs(occupation @ reach.exits - reach.entering) if visits.min() > -1e-9 else np.inf
        except np.linalg.LinAlgError:
            error = np.inf
        nodes = np.flatnonzero(reach.passing) if not error <= 1e-11 else None
        if nodes is None or (len(nodes) > MAX_ELIMINATED_NODES and error <= 1e-9):
            return occupation
        visits = np.full(self.phases.n_nodes, np.nan)
        if len(nodes) <= MAX_ELIMINATED_NODES:
            size = self.phases.n_nodes
            flow = csr_array((weights[self.choice] * self._moving, (self.source, self.target)), (size, size))
            exits = sum_by(node, weights * reach.exits, size)
            visits[:] = 0
            visits[nodes] = eliminate(flow[nodes][:, nodes].toarray(), exits[nodes], self.start[nodes])
        if not np.isfinite(visits).all():
            raise InputError(
                "a policy's episodes are so long that its risk cannot be computed in floating point. "
                "Raise the smallest chances of ending, or merge states."
            )
        return visits[node] * weights

    def solver(self, weights: Floats, nodes: Mask, *, transposed: bool = False) -> Callable[..., Floats]:
        """b ↦ (I − P)⁻¹ b, or the same with Pᵀ, where the policy's P is cut to the rows of `nodes`.

        A guess at the answer may follow b.
        """
        size, choice_node = self.phases.n_nodes, self.phases.choice_node
        if size > DENSE_NODES and (system := self._sparse_system(weights, nodes)) is not None:
            return lambda right, guess=None: system.solve(right, transposed, guess)
        diagonal = np.where(nodes, np.bincount(choice_node, weights * self._leaving, size), 1.0)
        flow = weights[self.choice] * self._moving * nodes[self.source]
        dense = -sum_by(self.source * size + self.target, flow, size * size)
        dense[:: size + 1] = diagonal
        square = dense.reshape(size, size)
        return lambda right, guess=None: solve_dense(square.T if transposed else square, right)

    def _sparse_system(self, weights: Floats, nodes: Mask) -> SparseSystem | None:
        """None where a dense solve is quicker. The last few are kept, with their factors."""
        size, choice_node = self.phases.n_nodes, self.phases.choice_node
        for own_weights, own_nodes, system in self._systems:
            if np.array_equal(own_weights, weights) and np.array_equal(own_nodes, nodes):
                return system
        used = self._entries((weights > 0) & nodes[choice_node])
        used = used[self._moving[used] > 0]
        if size <= MAX_DENSE_NODES and len(used) > DENSE_SHARE * size**2:
            return None
        flow = weights[self.choice[used]] * self._moving[used]
        diagonal = np.where(nodes, np.bincount(choice_node, weights * self._leaving, size), 1.0)
        system = SparseSystem(self.source[used], self.target[used], flow, diagonal, lambda: self._fills_in)
        self._systems.appendleft((weights.copy(), nodes.copy(), system))
        return system

    @cached_property
    def _fills_in(self) -> bool:
        return fills_in(self.source, self.target, self.phases.n_nodes)

    def with_hazard(self, hazard: Floats) -> "Chain":
        """The same moves, with another risk for each choice."""
        other = copy(self)
        other.hazard, other._classified = hazard, {}
        return other


def choice_costs(task: Task, chain: Chain, costs: Floats) -> Floats:
    """From the costs by pair. `accident_cost` falls on the first unsafe step, and so only on the before phase."""
    by_choice = costs[chain.phases.choice_pair]
    return by_choice + task.accident_cost * chain.hazard if task.accident_cost else by_choice
