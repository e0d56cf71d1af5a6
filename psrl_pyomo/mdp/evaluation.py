"""The exact cost and risk of a policy on a known model."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
from scipy.special import stdtrit

from psrl_pyomo.display import Explained, Listing
from psrl_pyomo.errors import InputError
from psrl_pyomo.mdp.chain import Chain, choice_costs, components, reachable
from psrl_pyomo.mdp.horizon import Steps, Totals
from psrl_pyomo.mdp.names import name_parts
from psrl_pyomo.mdp.phases import END, ROUNDING, Phases, Requirements, within_limit
from psrl_pyomo.mdp.playable import Playable
from psrl_pyomo.mdp.problem import TableProblem
from psrl_pyomo.mdp.space import Floats, Ints, Mask, sum_by
from psrl_pyomo.mdp.table_policies import Policy, StepPolicy, Tables, tabular_parts
from psrl_pyomo.mdp.task import RISK, Task

GAP_SHARE = 0.01  # Gaps in rounded probabilities may hide at most this share of p.

CONFIDENCE = 0.95


@dataclass(frozen=True, repr=False)
class Evaluation(Explained):
    """A policy's exact figures for one episode. `to_frame()` gives each state's.

    Attributes:
        cost: The expected total cost, under any `discount`. Infinite if the episode may never end.
        risk: The probability of ever reaching an unsafe state.
        length: The expected number of steps. Infinite if the episode may never end.
        endless_states: The states in which the policy can be caught for ever.
        limits: By name, the chance of ending in the states of each of the problem's `limits`.
        budgets: By name, the expected total of each of its `budgets`.
        broken: The names of the limits and budgets that the policy breaks. The main limit's is "risk".
        ends: Whether the episode ends with probability 1, that is, `endless_states` is empty.
    """

    cost: float
    risk: float
    length: float
    endless_states: tuple[str, ...] = ()
    limits: dict[str, float] = field(default_factory=dict, hash=False)
    budgets: dict[str, float] = field(default_factory=dict, hash=False)
    broken: tuple[str, ...] = ()

    @property
    def ends(self) -> bool:
        return not self.endless_states


def requirement_values(exact: Evaluation) -> Floats:
    return np.array([exact.risk, *exact.limits.values(), *exact.budgets.values()])


class Evaluator:
    """Evaluates many policies on one problem."""

    def __init__(self, problem: TableProblem) -> None:
        self._problem, self._arms = problem, dict[Any, Evaluation]()
        self.chain = Chain(problem.known_dynamics, problem.task.start)
        self.costs = choice_costs(problem.task, self.chain, problem.known_costs)
        self.step_costs = problem.known_costs[self.chain.phases.choice_pair]
        self.requirements = Requirements(problem.task, problem.known_dynamics)
        self._measures = np.vstack([self.costs, np.ones(len(self.costs)), self.requirements.rows])

    def __call__(self, policy: Playable) -> Evaluation:
        """A portfolio's figures are over the draw of its arm too."""
        if isinstance(policy, Tables):
            return self._of_tables(policy)
        played = tabular_parts(policy)
        self._arms = {arm: self._arms.get(arm) or self._of_tables(arm) for arm, _ in played}
        total = sum(weight for _, weight in played)
        parts = [(self._arms[arm], weight / total) for arm, weight in played]
        figures = sum(share * np.r_[part.cost, part.length, requirement_values(part)] for part, share in parts)
        endless = dict.fromkeys(state for part, _ in parts for state in part.endless_states)
        return self._evaluation(cast(Floats, figures), tuple(endless))

    def _of_tables(self, policy: Tables) -> Evaluation:
        phases, horizon = self.chain.phases, self._problem.task.horizon
        totals = None if horizon is None else self.within(policy, horizon)
        occupation = self.occupation(policy) if totals is None else totals.plain
        figures = self._measures @ occupation
        self.refuse_gaps(occupation, figures[2])
        if totals is not None:
            figures[0] = self.cost_of(totals)
        else:
            used = phases.weights(cast(Policy, policy)) > 0
            if (stuck := self.chain.classify(used).stuck).any():
                endless = (self._measures[:, used & stuck[phases.choice_node]] != 0).any(axis=1)
                endless[:2] = True  # The cost and the length.
                endless[2 : 2 + self.requirements.n_chances] = False
                states = phases.space.names(np.unique(phases.node_state[stuck]))
                return self._evaluation(np.where(endless, math.inf, figures), tuple(states))
        return self._evaluation(figures, ())

    def _evaluation(self, figures: Floats, endless: tuple[str, ...]) -> Evaluation:
        task = self._problem.task
        cost, length, risk, *further = figures.tolist()
        if not further:  # A learner may score a policy in every episode.
            is_safe = within_limit(risk, task.p)
            return Evaluation(cost, min(risk, 1.0), length, endless, broken=() if is_safe else (RISK,))
        limits = {limit.name: min(chance, 1.0) for limit, chance in zip(task.limits, further, strict=False)}
        budgets = {budget.name: total for budget, total in zip(task.budgets, further[len(limits) :], strict=True)}
        met = zip(self.requirements.names, self.requirements.met(figures[2:], task.p), strict=True)
        broken = tuple(name for name, holds in met if not holds)
        return Evaluation(cost, min(risk, 1.0), length, endless, limits, budgets, broken)

    def occupation(self, policy: Playable) -> Floats:
        """The expected plays of each choice, up to the horizon if there is one."""
        if not isinstance(policy, Tables):
            parts, weights = zip(*tabular_parts(policy), strict=True)
            return np.average(list(map(self.occupation, parts)), axis=0, weights=weights)
        task = self._problem.task
        if task.horizon is None:
            return self.chain.occupation(self.chain.phases.weights(cast(Policy, policy)))
        return self.within(policy, task.horizon).plain

    def within(self, policy: Tables, steps: int) -> Totals:
        """Of the first steps."""
        return Steps(self.chain, steps, self._problem.task.discount).totals(self.weights_by_step(policy))

    def weights_by_step(self, policy: Tables) -> Callable[[int], Floats]:
        weights = self.chain.phases.weights
        if isinstance(policy, StepPolicy):
            return lambda step: weights(policy.steps[step])
        same = weights(policy)
        return lambda _: same

    def cost_of(self, totals: Totals) -> float:
        """Like the risk, `accident_cost` is never discounted."""
        accidents = (self._problem.task.accident_cost or 0.0) * float(totals.plain @ self.chain.hazard)
        return float(totals.discounted @ self.step_costs) + accidents

    def refuse_gaps(self, occupation: Floats, risk: float) -> None:
        """A row that fell short of 1 may have lacked a hazard, and a policy meets that at every visit."""
        if (gaps := self._problem.closed_gaps) is None:
            return
        task = self._problem.task
        phases, chances = self.chain.phases, slice(1, self.requirements.n_chances)
        hidden = occupation * gaps[phases.choice_pair]
        if not task.limits:  # Nothing after the first accident bears on the risk.
            hidden = hidden[: phases.n_before]
        further = np.maximum(self.requirements.bounds(task.p)[chances], self.requirements.rows[chances] @ occupation)
        if hidden.sum() > max(GAP_SHARE * further.min(initial=max(task.p, risk)), ROUNDING):
            pair = phases.choice_pair[hidden.argmax()]
            raise InputError(
                f"{self._problem.source}: the probabilities of {task.space.pairs[pair]} sum to {1 - gaps[pair]:.12g}, "
                f"not 1. Such gaps could hide a risk of {min(hidden.sum(), 1):.2g}, which matters beside p = "
                f"{task.p:g}. "
                "Add the missing row, or write more digits or fractions such as 1/3."
            )

    def randomised_states(self, policy: Policy) -> list[str]:
        """The states at which the policy draws among several actions, leaving out rows that it never reaches."""
        phases = self.chain.phases
        used = phases.weights(policy) > 0
        reach = self.chain.classify(used)
        several = (np.bincount(phases.choice_node, used) > 1) & (reach.passing | reach.stuck)
        return phases.space.names(np.unique(phases.node_state[several]))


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


def state_table(problem: TableProblem, policy: Playable) -> Listing:
    """The states that have actions. Under a horizon, each at every step at which the policy can be there."""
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
    """The likeliest action."""
    likeliest = np.array([phases.best(-row) for row in weights])[step, node]
    actions = np.array(phases.space.pair_action, dtype=object)
    return {"action": actions[phases.choice_pair[likeliest]], "probability": weights[step, likeliest]}


def _student_quantile(size: int) -> np.float64:
    return stdtrit(size - 1, (1 + CONFIDENCE) / 2)


def half_width(by_seed: Floats) -> Floats:
    """Of Student's interval for the mean over the first axis. NaN with one seed, or where a value is not finite."""
    if (seeds := len(by_seed)) < 2:
        return np.full(by_seed.shape[1:], np.nan)
    with np.errstate(invalid="ignore"):
        return _student_quantile(seeds) * by_seed.std(axis=0, ddof=1) / np.sqrt(seeds)


@dataclass
class RunningMean:
    """By Welford's method, which keeps no values and loses no digits."""

    size: int = 0
    mean: float = 0.0
    squares: float = 0.0

    def add(self, value: float) -> None:
        self.size += 1
        gap = value - self.mean
        self.mean += gap / self.size
        self.squares += gap * (value - self.mean)

    def half_width(self) -> float:
        if self.size < 2:
            return math.nan
        return float(_student_quantile(self.size)) * math.sqrt(self.squares / (self.size - 1) / self.size)
