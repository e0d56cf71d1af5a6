"""Reachability on edge lists."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from psrl_pyomo.mdp.space import Floats, Ints, Mask

FEW_NODES = 128  # Up to here, sweeping the edge list costs less than building a SciPy graph.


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
    return distances(tails, heads, sources) < np.inf


def components(tails: Ints, heads: Ints, size: int) -> Ints:
    """A label for each node's strongly connected component."""
    return connected_components(_graph(tails, heads, size), connection="strong")[1]
