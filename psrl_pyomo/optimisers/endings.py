"""Which choices can end an episode, and which loops pay for never ending."""

import numpy as np
from scipy.sparse import csr_array, vstack

from psrl_pyomo.errors import InputError, listing
from psrl_pyomo.mdp.chain import Chain
from psrl_pyomo.numerics.arrays import Floats, Ints, Mask, sum_by
from psrl_pyomo.numerics.graphs import components, distances, reachable


def towards_end(chain: Chain, allowed: Mask) -> tuple[Ints, Mask]:
    """A choice at each node that heads for an end, and the nodes that have a path to one."""
    phases = chain.phases
    tails, heads = chain.edges(allowed)
    steps = distances(heads, tails, chain.nodes_with(allowed & (chain.ending > 0)))
    found = steps < np.inf
    steps = np.minimum(steps, phases.n_nodes) + 1
    closer = sum_by(chain.choice, steps[chain.target] < steps[chain.source], phases.n_choices) > 0
    expected = sum_by(chain.choice, chain.probability * steps[chain.target], phases.n_choices)
    return phases.best(np.where(allowed & (closer | (chain.ending > 0)), expected, np.inf)), found


def ends_from(chain: Chain, chosen: Ints, nodes: Mask) -> bool:
    """Whether a pure policy has a path to an end from each of these nodes."""
    return bool(chain.can_end(chain.phases.pure(chosen) > 0)[nodes].all())


def ending_choices(chain: Chain) -> tuple[Mask, Ints]:
    """The choices that a policy which surely ends may use, and one such policy."""
    allowed = np.ones(chain.phases.n_choices, dtype=bool)
    hopeful, found = towards_end(chain, allowed)
    chosen = hopeful
    while True:
        doomed = allowed & ~found[chain.phases.choice_node]
        doomed[chain.choice[allowed[chain.choice] & ~found[chain.target]]] = True
        if not doomed.any():
            return allowed, np.where(found, chosen, hopeful)
        allowed &= ~doomed
        chosen, found = towards_end(chain, allowed)


def reachable_choices(chain: Chain, allowed: Mask) -> Mask:
    return allowed & reachable(*chain.edges(allowed), chain.start > 0)[chain.phases.choice_node]


def looping_choices(chain: Chain, allowed: Mask) -> Mask:
    """The choices that some policy can play for ever."""
    looping = allowed & (chain.ending == 0)
    while True:
        label = components(*chain.edges(looping), chain.phases.n_nodes)
        escaping = chain.choice[looping[chain.choice] & (label[chain.source] != label[chain.target])]
        if not len(escaping):
            return looping
        looping[escaping] = False


def refuse_negative_loop(chain: Chain, costs: Floats) -> None:
    """Raise if some policy can reach a loop of negative mean cost: no policy would then be cheapest."""
    if not (costs < 0).any():
        return
    phases = chain.phases
    everything = np.ones(phases.n_choices, dtype=bool)
    looping = np.flatnonzero(looping_choices(chain, reachable_choices(chain, everything)))
    if not (costs[looping] < 0).any():
        return
    from scipy.optimize import linprog  # Slow to import, and seldom needed.

    ones = np.ones(len(looping))
    shape = (phases.n_nodes, len(looping))
    leaving = csr_array((ones, (phases.choice_node[looping], np.arange(len(looping)))), shape)
    balance = vstack([leaving - chain.matrix[looping].T, csr_array(ones[None, :])])
    scaled = costs[looping] / -costs[looping].min()
    cheapest = linprog(np.minimum(scaled, 1e15), A_eq=balance, b_eq=np.r_[np.zeros(phases.n_nodes), 1.0])
    if cheapest.success and cheapest.fun < -1e-9:
        states = np.unique(phases.space.pair_state[phases.choice_pair[looping[cheapest.x > 1e-12]]])
        raise InputError(
            f"the loop through state {listing(phases.space.names(states))} has negative cost, so going round "
            "once more is always cheaper. Raise its costs, or let it end."
        )
