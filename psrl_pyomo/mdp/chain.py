"""Dynamics over nodes and choices, and the linear systems of a policy on them."""

from collections import deque
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg.lapack import dgesv
from scipy.sparse import csc_array, csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components, dijkstra
from scipy.sparse.linalg import LinearOperator, bicgstab, splu

from psrl_pyomo.errors import InputError
from psrl_pyomo.mdp.phases import END, phases_of
from psrl_pyomo.mdp.space import Floats, Ints, Kernel, Mask, sum_by
from psrl_pyomo.mdp.task import Task

DENSE_NODES = 150  # Up to here a dense solve beats the set-up cost of a sparse one.
MAX_DENSE_NODES, DENSE_SHARE = 2000, 0.02  # It does up to here too, if a sparse one would fill in.
MAX_ELIMINATED_NODES = 3000
KEPT_SYSTEMS = 3  # The two corners on either side of a limit, and the one in hand.

FEW_NODES = 128  # Up to here, sweeping the edge list costs less than building a SciPy graph.

SMALL_BLOCK = 200  # A component up to this size fills in too little for an ordering to pay.
WIDE_FRONT = 200  # Fronts narrower than this are quick to factorise on any graph.
RESIDUAL = 4 * float(np.finfo(float).eps)  # About what LU leaves.
RESTARTS, MAX_STEPS, SMOOTHING = 8, 100, 8

Solve = Callable[[Floats, bool], Floats]


@dataclass(frozen=True)
class Reach:
    """Where a set of choices leads from the start."""

    passing: Mask  # The nodes that are reached, and visited finitely often.
    stuck: Mask  # The nodes that are reached, and have no path to an end.
    exits: Floats  # Each choice's chance of leaving the passing nodes.
    entering: float  # The chance of starting among them.


class SparseSystem:
    """The matrix with this diagonal, and −flow elsewhere. `wide` says whether a large component would fill in."""

    def __init__(self, tails: Ints, heads: Ints, flow: Floats, diagonal: Floats, wide: Callable[[], bool]) -> None:
        self._edges, self._diagonal = (tails, heads, flow), diagonal
        self._label = components(tails, heads, len(diagonal))
        self._largest = np.bincount(self._label).max()
        self._iterative = self._largest > WIDE_FRONT and wide()

    @cached_property
    def _matrix(self) -> csr_array:
        return _assembled(csr_array, *self._edges, self._diagonal)

    @cached_property
    def _factors(self) -> Solve:
        return self._factorised(slice(None), "NATURAL" if self._largest <= SMALL_BLOCK else "COLAMD")

    @cached_property
    def _sweep(self) -> Solve:
        """Of the triangular part, which has no fill, and is exact on all but the loops."""
        tails, heads, _ = self._edges
        return self._factorised((self._label[tails] != self._label[heads]) | (tails < heads), "NATURAL")

    def _factorised(self, kept: Any, ordering: str) -> Solve:
        # Ordered by component the matrix is block triangular, and small blocks then need no further ordering.
        order = np.argsort(-self._label, kind="stable")
        tails, heads, flow = (part[kept] for part in self._edges)
        place = np.empty(len(order), dtype=np.int32)
        place[order] = np.arange(len(order))
        matrix = _assembled(csc_array, place[tails], place[heads], flow, self._diagonal[order])
        try:
            factors = splu(matrix, permc_spec=ordering, diag_pivot_thresh=0.0, relax=1, panel_size=1)
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error
        return lambda right, transposed: factors.solve(right[order], "T" if transposed else "N")[place]

    def solve(self, right: Floats, transposed: bool = False, guess: Floats | None = None) -> Floats:
        if self._iterative:
            matrix = self._matrix.T if transposed else self._matrix
            for precondition in (lambda x: x / self._diagonal, lambda x: self._sweep(x, transposed)):
                guess, solved = iterate(matrix.dot, right, precondition, guess)
                if solved:
                    return guess
            self._iterative = False
        return self._factors(right, transposed)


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


def _graph(tails: Ints, heads: Ints, size: int) -> csr_array:
    return csr_array((np.ones(len(tails)), (tails.astype(np.int32), heads.astype(np.int32))), (size, size))


def distances(tails: Ints, heads: Ints, sources: Mask) -> Floats:
    """The fewest edges from any source to each node, and infinity where there is no path."""
    size = len(sources)
    if size > FEW_NODES and sources.any():
        graph = _graph(tails, heads, size)
        return dijkstra(graph, indices=np.flatnonzero(sources), unweighted=True, min_only=True)
    steps = np.where(sources, 0.0, np.inf)
    unseen = ~sources
    for step in range(1, size):
        fresh = heads[unseen[heads] > unseen[tails]]
        if not len(fresh):
            break
        steps[fresh] = step
        unseen[fresh] = False
    return steps


def reachable(tails: Ints, heads: Ints, sources: Mask) -> Mask:
    if (size := len(sources)) <= FEW_NODES:
        return distances(tails, heads, sources) < np.inf
    first, found = np.flatnonzero(sources), np.zeros(size + 1, dtype=bool)
    graph = _graph(np.r_[tails, np.full(len(first), size)], np.r_[heads, first], size + 1)
    found[breadth_first_order(graph, size, return_predecessors=False)] = True
    return found[:size]


def components(tails: Ints, heads: Ints, size: int) -> Ints:
    """A label for each node's strongly connected component."""
    return connected_components(_graph(tails, heads, size), connection="strong")[1]


def widest_front(tails: Ints, heads: Ints, size: int) -> int:
    """The most nodes at one distance from a node of the largest component, along edges within it."""
    label = components(tails, heads, size)
    inside = label == np.bincount(label).argmax()
    kept = inside[tails] & inside[heads]
    steps = distances(tails[kept], heads[kept], np.arange(size) == inside.argmax())
    return int(np.bincount(steps[inside].astype(np.int64)).max())


def solve_dense(matrix: Floats, right: Floats) -> Floats:
    """Straight to LAPACK, as NumPy's checks take longer than a small solve."""
    _, _, solution, singular = dgesv(matrix, right)
    if singular:
        raise np.linalg.LinAlgError("singular matrix")
    return solution


def fills_in(tails: Ints, heads: Ints, size: int) -> bool:
    """Whether LU would fill in. It makes each front dense, and a random graph's are far wider than a grid's."""
    return size > WIDE_FRONT and widest_front(tails, heads, size) > max(WIDE_FRONT, 5 * size**0.5)


def _assembled(kind: Any, tails: Ints, heads: Ints, flow: Floats, diagonal: Floats) -> Any:
    size = len(diagonal)
    own = np.arange(size, dtype=np.int32)
    entries = (np.concatenate([tails, own], dtype=np.int32), np.concatenate([heads, own], dtype=np.int32))
    return kind((np.concatenate([-flow, diagonal]), entries), (size, size))


def iterate(
    apply: Callable[[Floats], Floats],
    right: Floats,
    precondition: Callable[[Floats], Floats],
    guess: Floats | None = None,
    tolerance: float = RESIDUAL,
) -> tuple[Floats, bool]:
    """Solve apply(x) = right by BiCGSTAB, and say if the residual, worked out afresh, is within that share of x."""
    size = len(right)
    x = np.zeros(size) if guess is None else guess
    system, inverse = (LinearOperator((size, size), act, dtype=float) for act in (apply, precondition))
    best, least = x, np.inf
    for _ in range(RESTARTS):
        residual = right - apply(x)
        error = np.abs(residual).sum()
        if not error < least / 2:
            break
        allowed = tolerance * (np.abs(x).sum() + np.abs(right).sum())
        if error <= allowed:
            return x, True
        best, least = x, error
        aim = max(allowed / error / 4, 1e-10)
        if np.count_nonzero(residual) < size / 10:  # BiCGSTAB breaks down on a sparse residual.
            for _ in range(SMOOTHING):
                x = x + precondition(residual)
                residual = right - apply(x)
        with np.errstate(all="ignore"):
            unit = np.abs(residual).sum() or 1.0
            x = x + unit * bicgstab(system, residual / unit, rtol=aim, maxiter=MAX_STEPS, M=inverse)[0]
    return best, False


def eliminate(flow: Floats, exits: Floats, start: Floats) -> Floats:
    """Expected visits by Grassmann–Taksar–Heyman elimination. It only adds, so it keeps every digit."""
    size = len(start)
    leaving, visits = np.zeros(size), np.zeros(size)
    with np.errstate(all="ignore"):
        for k in reversed(range(size)):
            leaving[k] = flow[k, :k].sum() + exits[k]
            onward, before = flow[k, :k] / leaving[k], np.flatnonzero(flow[:k, k])
            start[:k] += start[k] * onward
            flow[before, :k] += np.outer(flow[before, k], onward)
            exits[before] += flow[before, k] * exits[k] / leaving[k]
        for k in range(size):
            visits[k] = (start[k] + visits[:k] @ flow[:k, k]) / leaving[k]
    return visits
