"""How often a pure policy that ends can play each choice. These are the valid big-M bounds of the MILP."""

import numpy as np
from scipy.sparse import csr_array

from psrl_pyomo.mdp.chain import Chain
from psrl_pyomo.numerics.arrays import Floats, Mask, sum_by
from psrl_pyomo.numerics.graphs import components
from psrl_pyomo.optimisers.endings import looping_choices
from psrl_pyomo.optimisers.frontier import Frontier

MARGIN = 1.001  # Far more than the rounding of these bounds, or the tolerance of the LP behind some.


def most_visits(frontier: Frontier, rows: Floats, bounds: Floats) -> Floats:
    """By choice, over the pure policies that end and have `rows` @ occupation ≤ `bounds`."""
    chain, usable = frontier.chain, frontier.usable
    most = _visits_in_a_stay(chain, usable)  # A component is entered at most once.
    if most[usable].max(initial=0) <= 1:  # As under a horizon. The LP would take long, and gain nothing.
        return np.where(usable, most * MARGIN, 0.0)
    # Loops that add to no row could hold any number of visits, so the LP counts the others, and each begins a stay.
    for looping in (looping_choices(chain, usable & ~rows.any(axis=0)), looping_choices(chain, usable)):
        if (total := _most_plays(chain, usable, usable & ~looping, rows, bounds)) is not None:
            most = np.minimum(most, np.where(looping, (1 + total) * _visits_in_a_stay(chain, looping), total))
            break
    return np.where(usable, most * MARGIN, 0.0)


def _visits_in_a_stay(chain: Chain, choices: Mask) -> Floats:
    """While it keeps to these choices within one of their strongly connected components.

    From each node a policy that ends has a path out that repeats no node. It follows that path, and so does not come
    back, with at least the product over the component of each node's least chance of a move.
    """
    phases = chain.phases
    label = components(*chain.edges(choices), phases.n_nodes)
    moving = chain.source != chain.target
    inner = moving & (label[chain.source] == label[chain.target])
    outward = chain.ending + sum_by(chain.choice, chain.probability * (moving & ~inner), phases.n_choices)
    leaving = outward + sum_by(chain.choice, chain.probability * inner, phases.n_choices)
    rarest = np.where(outward > 0, outward, np.inf)
    np.minimum.at(rarest, chain.choice[inner], chain.probability[inner])
    least, playable = np.ones(phases.n_nodes), choices & (leaving > 0)
    np.minimum.at(least, phases.choice_node[playable], rarest[playable] / leaving[playable])
    with np.errstate(over="ignore", divide="ignore"):
        returns = np.exp(-np.bincount(label, np.log(least)))[label[phases.choice_node]]
        return np.where(playable, np.minimum(returns / leaving, 1 / outward), 0.0)


def _most_plays(chain: Chain, usable: Mask, counted: Mask, rows: Floats, bounds: Floats) -> float | None:
    """The most plays of the counted choices under any policy. None if there is no most."""
    from scipy.optimize import linprog  # Slow to import, and seldom needed.

    phases = chain.phases
    leaving = csr_array((np.ones(phases.n_choices), (phases.choice_node, np.arange(phases.n_choices))))
    sizes = np.maximum(np.abs(rows).max(axis=1, initial=0), 1e-300)
    found = linprog(
        -counted[usable].astype(float),
        A_ub=rows[:, usable] / sizes[:, None],
        b_ub=bounds / sizes + 1e-6 * (1 + np.abs(bounds / sizes)),
        A_eq=(leaving - chain.matrix.T)[:, usable],
        b_eq=chain.start,
    )
    return -found.fun if found.success else None
