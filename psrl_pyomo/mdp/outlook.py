"""What a policy does at each node of a known model, and what lies ahead of it there."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from psrl_pyomo.mdp.chain import Chain
from psrl_pyomo.mdp.evaluation import Evaluator
from psrl_pyomo.mdp.horizon import Steps
from psrl_pyomo.mdp.playable import Playable
from psrl_pyomo.mdp.policy import Policy
from psrl_pyomo.mdp.step_policy import Tables, tabular_parts
from psrl_pyomo.mdp.task import Task
from psrl_pyomo.numerics.arrays import Floats, Mask, sum_by
from psrl_pyomo.numerics.graphs import components, reachable


@dataclass(frozen=True)
class Outlook:
    """Each has a row for each step under a horizon, and otherwise one row. `weights` is by choice, the rest by node."""

    weights: Floats
    visits: Floats
    cost: Floats
    risk: Floats


def outlook(evaluate: Evaluator, task: Task, policy: Playable) -> Outlook:
    """A portfolio's arms count at a node by their visits, or if none comes there by their weights."""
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


def _mean(values: list[Floats], shares: Floats) -> Floats:
    return cast(Floats, (np.where(shares > 0, values, 0.0) * shares).sum(axis=0))


def _by_node(chain: Chain, per_choice: Floats) -> Floats:
    return sum_by(chain.phases.choice_node, per_choice, chain.phases.n_nodes)


def _caught(chain: Chain, used: Mask) -> Mask:
    """The nodes that, once entered, are visited for ever."""
    tails, heads = chain.edges(used)
    label = components(tails, heads, chain.phases.n_nodes)
    left = np.r_[label[tails[label[tails] != label[heads]]], label[chain.nodes_with(used & (chain.ending > 0))]]
    return ~np.isin(label, left)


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
    """The cost to go is discounted to its own step."""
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
