"""What lies ahead of a policy at each state: its visits, cost to go and risk to go."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from psrl_pyomo.display import Listing
from psrl_pyomo.mdp.evaluation import Chain, Evaluator, Steps
from psrl_pyomo.mdp.graphs import components, reachable
from psrl_pyomo.mdp.names import name_parts
from psrl_pyomo.mdp.phases import END, Phases
from psrl_pyomo.mdp.playable import Playable
from psrl_pyomo.mdp.problem import TableProblem
from psrl_pyomo.mdp.space import Floats, Ints, Mask, sum_by
from psrl_pyomo.mdp.table_policies import Policy, Tables, tabular_parts
from psrl_pyomo.mdp.task import Task


@dataclass(frozen=True)
class Outlook:
    """What lies ahead, in one row, or under a horizon one for each step. `weights` is by choice, the rest by node."""

    weights: Floats
    visits: Floats
    cost: Floats
    risk: Floats


def state_table(problem: TableProblem, policy: Playable) -> Listing:
    """List the figures of each state with actions. Under a horizon, at each step that the policy can be there."""
    task, evaluate = problem.task, Evaluator(problem)
    space, phases = task.space, evaluate.chain.phases
    ahead = outlook(evaluate, task, policy)
    states = np.flatnonzero(space.acting)
    living = space.living[states]
    # A state has a node before the first accident, and one after it.
    before, after = phases.arrival_before[states], phases.arrival_after[states]
    visits_before = np.where(living, ahead.visits[:, before], 0.0)
    visits_after = np.where(after != END, ahead.visits[:, after], 0.0)

    # From here on, each array has an entry for each row of the table.
    step, at = np.nonzero((visits_before + visits_after > 0) | (task.horizon is None))
    visits_before, visits_after = visits_before[step, at], visits_after[step, at]
    before, after = before[at], after[at]
    hazard = np.add.reduceat(ahead.weights * evaluate.chain.hazard, phases.first_choice, axis=1)[step, before]
    harm = np.where(hazard > 0, visits_before, 0.0) * hazard
    figures: dict[str, Any] = {
        **_played(phases, ahead.weights, step, before),
        "visits": visits_before + visits_after,
        "cost_to_go": ahead.cost[step, before],
        "risk_to_go": np.where(living[at], ahead.risk[step, before], 1.0),
        "risk_share": harm / (harm.sum() or 1.0),
    }
    if space.recoverable:
        figures |= {f"{key}_after": cells for key, cells in _played(phases, ahead.weights, step, after).items()}
        figures |= {"visits_after": visits_after, "cost_to_go_after": ahead.cost[step, after]}

    names = space.names(states)
    columns: dict[str, Any] = {"state": np.array(names, dtype=object)[at]}
    if task.horizon is not None:
        columns["step"] = step
    for key, values in name_parts(names).items():
        heading = f"state_{key}" if key in columns or key in figures else key
        columns[heading] = np.array(values, dtype=object)[at]
    columns |= figures
    return list(columns), list(zip(*(cells.tolist() for cells in columns.values()), strict=True))


def _played(phases: Phases, weights: Floats, step: Ints, node: Ints) -> dict[str, Any]:
    """Give the columns of the likeliest action and its probability."""
    likeliest = np.array([phases.best(-row) for row in weights])[step, node]
    actions = np.array(phases.space.pair_action, dtype=object)
    return {"action": actions[phases.choice_pair[likeliest]], "probability": weights[step, likeliest]}


def outlook(evaluate: Evaluator, task: Task, policy: Playable) -> Outlook:
    """Look ahead from each node. A portfolio's arms count by their visits, or if none comes by their weights."""
    arms, shares = zip(*tabular_parts(policy), strict=True)
    parts = [_to_the_end(evaluate, arm) if task.horizon is None else _stepwise(evaluate, task, arm) for arm in arms]
    if len(parts) == 1:
        return parts[0]
    drawn = np.array(shares)[:, None, None] / sum(shares)
    visits = drawn * np.array([part.visits for part in parts])
    counted = np.where(visits.any(axis=0), visits, drawn)
    endless = np.isinf(visits)
    counted = np.where(endless.any(axis=0), endless, counted)  # Arms that stay for ever outweigh all others.
    counted = counted / counted.sum(axis=0)
    return Outlook(
        _mean([part.weights for part in parts], counted[:, :, evaluate.chain.phases.choice_node]),
        visits.sum(axis=0),
        _mean([part.cost for part in parts], counted),
        _mean([part.risk for part in parts], counted),
    )


def _to_the_end(evaluate: Evaluator, policy: Tables) -> Outlook:
    chain = evaluate.chain
    weights = chain.phases.weights(cast(Policy, policy))
    tails, heads = chain.edges(weights > 0)
    caught = _caught(chain, weights > 0)
    ahead = chain.solver(weights, ~caught)
    reached = reachable(tails, heads, chain.start > 0)
    cost, risk = (ahead(_by_node(chain, weights * charges) * ~caught) for charges in (evaluate.costs, chain.hazard))
    cost[reachable(heads, tails, caught)] = np.inf
    if (caught & reached).any():
        visits = np.where(caught, np.inf, np.abs(chain.solver(weights, ~caught, transposed=True)(chain.start)))
    else:
        visits = _by_node(chain, chain.occupation(weights))
    return Outlook(weights[None], np.where(reached, visits, 0.0)[None], cost[None], risk.clip(0, 1)[None])


def _stepwise(evaluate: Evaluator, task: Task, policy: Tables) -> Outlook:
    """Look ahead from each step under a horizon. The cost to go is discounted to its own step."""
    assert task.horizon is not None
    chain, weights_at = evaluate.chain, evaluate.weights_by_step(policy)
    steps = Steps(chain, task.horizon, task.discount)
    weights = np.array([weights_at(step) for step in range(task.horizon)])

    def to_go(charges: Floats, discount: float) -> Floats:
        values = np.zeros((steps.horizon + 1, chain.phases.n_nodes))
        for step in reversed(range(steps.horizon)):
            offered = charges + discount * (chain.matrix @ values[step + 1])
            values[step] = steps.with_passing(_by_node(chain, weights[step] * offered), charges)
        return values[:-1]

    visits = np.array([_by_node(chain, played) for played, _ in steps.played(weights_at)])
    risk = to_go(chain.hazard, 1.0).clip(0, 1)
    cost = to_go(evaluate.step_costs, steps.discount) + (task.accident_cost or 0) * risk
    return Outlook(weights, visits, cost, risk)


def _mean(values: list[Floats], shares: Floats) -> Floats:
    return cast(Floats, (np.where(shares > 0, values, 0.0) * shares).sum(axis=0))


def _by_node(chain: Chain, per_choice: Floats) -> Floats:
    return sum_by(chain.phases.choice_node, per_choice, chain.phases.n_nodes)


def _caught(chain: Chain, used: Mask) -> Mask:
    """Find the nodes that, once entered, are visited for ever."""
    tails, heads = chain.edges(used)
    label = components(tails, heads, chain.phases.n_nodes)
    left = np.r_[label[tails[label[tails] != label[heads]]], label[chain.nodes_with(used & (chain.ending > 0))]]
    return ~np.isin(label, left)
