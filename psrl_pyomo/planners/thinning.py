"""Making a dense estimated model sparse enough for quick LPs. Like all proposing, it bears on no guarantee.

Each pair keeps its likely moves. The rest go to one extra state, the hub, which sends them on as all such moves go on
average. What a pair's own rare moves are worth beyond that average is added to its hazard and its cost.
"""

from dataclasses import dataclass, replace

import numpy as np

from psrl_pyomo.mdp import Kernel, Space, Support, TableTask, proportional
from psrl_pyomo.mdp.chain import Chain
from psrl_pyomo.mdp.phases import phases_of
from psrl_pyomo.numerics.arrays import Floats, Ints, Mask, sum_by

MAX_MOVES = 8000  # Between living states. With many more, each basis of the LP is dense and takes long to factorise.
FEW_MOVES = 5  # A model with no more than this for each pair is sparse already.
HUB_ACTION = "on"


@dataclass(frozen=True)
class Thinned:
    """A model whose first states and pairs are the task's own. `choices` has the place of each of the task's.

    `failing` has each pair's hazard, and then its share of each further limit.
    """

    task: TableTask
    kernel: Kernel
    costs: Floats
    failing: Floats
    usable: Mask  # By pair.
    choices: Ints


def thinned(task: TableTask, kernel: Kernel, costs: Floats, failing: Floats, usable: Mask, visits: Floats) -> Thinned:
    """Only the usable pairs' moves are kept. `visits` gives the policy and the flows at which the result is exact."""
    space, phases = task.space, phases_of(task.space)
    used = usable[kernel.pair]
    inner = np.flatnonzero(used & space.living[kernel.target] & space.living[space.pair_state[kernel.pair]])
    rare = np.zeros(len(used), dtype=bool)
    if len(inner) <= max(MAX_MOVES, FEW_MOVES * usable.sum()):
        own = Kernel(space, kernel.pair[used], kernel.target[used], kernel.probability[used])
        return Thinned(task, own, costs, failing, usable, np.arange(phases.n_choices))
    weight = kernel.probability[inner] * np.sqrt(visits[kernel.pair[inner]])
    rare[inner[np.argsort(-weight, kind="stable")[MAX_MOVES:]]] = True
    pair, target, share = kernel.pair[rare], kernel.target[rare], kernel.probability[rare]
    to_hub, onward = sum_by(pair, share, space.n_pairs), sum_by(target, share * visits[pair], space.n_states)
    onward /= onward.sum()

    def corrected(charges: Floats, to_go: Floats) -> Floats:
        return np.r_[charges + sum_by(pair, share * to_go[target], space.n_pairs) - to_hub * (onward @ to_go), 0.0]

    wider, hub, kept = _with_hub(task), space.n_states, used & ~rare
    moves = (
        np.r_[kernel.pair[kept], np.arange(space.n_pairs), np.full(hub, space.n_pairs)],
        np.r_[kernel.target[kept], np.full(space.n_pairs, hub), np.arange(hub)],
        np.r_[kernel.probability[kept], to_hub, onward],
    )
    charges = [costs, *failing, *(budget.amounts for budget in task.budgets)]
    costs, *rest = map(corrected, charges, _values(task, kernel, visits, *charges))
    budgets = (replace(one, amounts=row) for one, row in zip(task.budgets, rest[len(failing) :], strict=True))
    wider = replace(wider, budgets=tuple(budgets))
    choices = np.flatnonzero(phases_of(wider.space).choice_pair < space.n_pairs)
    return Thinned(
        wider, Kernel.build(wider.space, *moves), costs, np.array(rest[: len(failing)]), np.r_[usable, True], choices
    )


def _values(task: TableTask, kernel: Kernel, visits: Floats, *charges: Floats) -> list[Floats]:
    """The total of each kind of charge from each living state on, under the logged frequencies."""
    space, chain = task.space, Chain(kernel, task.start)
    phases, table = chain.phases, proportional(space, visits, np.zeros(space.n_pairs))
    weights = table[phases.choice_pair] * phases.is_before
    passing = chain.can_end(table[phases.choice_pair] > 0) & chain.nodes_with(weights > 0)
    solve, found = chain.solver(weights, passing), np.zeros((len(charges), space.n_states))
    for row, charge in zip(found, charges, strict=True):
        step = sum_by(phases.choice_node, weights * charge[phases.choice_pair], phases.n_nodes)
        row[space.living] = solve(step * passing)[: phases.n_before_nodes]
    return list(found)


def _with_hub(task: TableTask) -> TableTask:
    space, name = task.space, "hub"
    while name in space.state_index:
        name += "_"
    wider = Space(
        (*space.states, name),
        np.r_[space.goal, False],
        np.r_[space.unsafe, False],
        np.r_[space.pair_state, space.n_states],
        (*space.pair_action, HUB_ACTION),
    )
    limits = tuple(replace(limit, states=np.r_[limit.states, False]) for limit in task.limits)
    return TableTask(
        task.name,
        task.p,
        wider,
        np.r_[task.start, 0.0],
        Support.build(wider, []),
        limits=limits,
        accident_cost=task.accident_cost,
    )
