"""Paths in a chain's graph, and the solution of its large linear systems."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components, dijkstra
from scipy.sparse.linalg import LinearOperator, bicgstab, splu

from psrl_pyomo.mdp.space import Floats, Ints, Mask

FEW_NODES = 128  # Up to here, sweeping the edge list costs less than building a SciPy graph.
SMALL_BLOCK = 200  # A component up to this size fills in too little for an ordering to pay.
WIDE_FRONT = 200  # Fronts narrower than this are quick to factorise on any graph.
RESIDUAL = 4 * float(np.finfo(float).eps)  # About what LU leaves.
RESTARTS, MAX_STEPS, SMOOTHING = 8, 100, 8

Solve = Callable[[Floats, bool], Floats]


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


def fills_in(tails: Ints, heads: Ints, size: int) -> bool:
    """Whether LU would fill in. It makes each front dense, and a random graph's are far wider than a grid's."""
    return size > WIDE_FRONT and _widest_front(tails, heads, size) > max(WIDE_FRONT, 5 * size**0.5)


def _widest_front(tails: Ints, heads: Ints, size: int) -> int:
    """The most nodes at one distance from a node of the largest component, along edges within it."""
    label = components(tails, heads, size)
    inside = label == np.bincount(label).argmax()
    kept = inside[tails] & inside[heads]
    steps = distances(tails[kept], heads[kept], np.arange(size) == inside.argmax())
    return int(np.bincount(steps[inside].astype(np.int64)).max())


def _graph(tails: Ints, heads: Ints, size: int) -> csr_array:
    return csr_array((np.ones(len(tails)), (tails.astype(np.int32), heads.astype(np.int32))), (size, size))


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
        """Solve the triangular part, which has no fill, and is exact on all but the loops."""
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
