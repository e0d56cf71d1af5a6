"""Three ways to solve a Markov chain's linear system: dense, sparse, and without subtraction."""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dgesv
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from psrl_pyomo.mdp.graphs import components
from psrl_pyomo.mdp.space import Floats, Ints


def solve_dense(matrix: Floats, right: Floats) -> Floats:
    """Straight to LAPACK, as NumPy's checks take longer than a small solve."""
    _, _, solution, singular = dgesv(matrix, right)
    if singular:
        raise np.linalg.LinAlgError("singular matrix")
    return solution


def factor_sparse(
    tails: Ints, heads: Ints, flow: Floats, diagonal: Floats, transposed: bool
) -> Callable[[Floats], Floats]:
    size = len(diagonal)
    # Ordered by component the matrix is block triangular, and small blocks then need no further ordering.
    label = components(tails, heads, size)
    order = np.argsort(-label, kind="stable")
    place = np.empty(size, dtype=np.int32)
    place[order] = np.arange(size)
    entries = (np.concatenate([place[tails], place]), np.concatenate([place[heads], place]))
    matrix = csc_array((np.concatenate([-flow, diagonal]), entries), (size, size))
    ordering = "NATURAL" if np.bincount(label).max() <= 200 else "COLAMD"
    try:
        factors = splu(matrix, permc_spec=ordering, diag_pivot_thresh=0.0, relax=1, panel_size=1)
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from error
    return lambda right: factors.solve(right[order], "T" if transposed else "N")[place]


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
