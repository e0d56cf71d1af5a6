"""An estimate in which a state's actions lend each other their data, as far as they are seen to be alike.

It is the posterior mean under a Dirichlet prior around each state's own frequencies. It bears on no guarantee.
"""

import numpy as np
from scipy.sparse import coo_array, csr_array

from psrl_pyomo.mdp import Counts, Kernel
from psrl_pyomo.numerics.arrays import Floats, Mask

STRENGTHS = np.r_[1e-3, np.geomspace(1, 1000, 19)]  # Of the prior, in visits. The first stands for none.
MAX_MOVES = 5_000_000  # Pooling gives each pair all of its state's moves.


def pooled(own: Kernel, counts: Counts, usable: Mask) -> tuple[Kernel, Floats]:
    """The usable pairs' moves, and the share of each pair's that is its state's."""
    space, visits = own.space, counts.visits
    state = space.pair_state[counts.pair]
    by_state = csr_array((counts.hits, (state, counts.target)), (space.n_states, space.n_states))
    totals = space.state_totals(visits)
    strength = _likeliest_strength(counts, (by_state[state, counts.target] - 1) / np.maximum(totals[state] - 1, 1))
    lending = usable & (visits > 0)
    fits = np.diff(by_state.indptr)[space.pair_state[lending]].sum() <= MAX_MOVES
    share = strength / (strength + visits) * (lending & fits & (strength > STRENGTHS[0]))
    pairs, kept = np.flatnonzero(share), usable[own.pair]
    lent = coo_array(by_state[space.pair_state[pairs]])
    borrower = pairs[lent.row]
    kernel = Kernel.build(
        space,
        np.r_[own.pair[kept], borrower],
        np.r_[own.target[kept], lent.col],
        np.r_[
            (own.probability * (1 - share[own.pair]))[kept],
            lent.data * (share / totals.clip(1)[space.pair_state])[borrower],
        ],
    )
    return kernel, share


def _likeliest_strength(counts: Counts, by_others: Floats) -> float:
    """That which best foretells each step from all of the others. `by_others` is a move's share at its state."""
    told = by_others > 0
    hits, visits, prior = counts.hits[told], counts.visits[counts.pair[told]], by_others[told]
    scores = [hits @ np.log((hits - 1 + strength * prior) / (visits - 1 + strength)) for strength in STRENGTHS]
    return float(STRENGTHS[np.argmax(scores)])
