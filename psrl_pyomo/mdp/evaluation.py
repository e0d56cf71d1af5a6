"""The exact cost and risk of a policy on a known model, by the Markov chain that the policy makes of it."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy.linalg.lapack import dgesv
from scipy.sparse import csr_array

from psrl_pyomo.display import Explained
from psrl_pyomo.errors import InputError
from psrl_pyomo.mdp.graphs import SparseSystem, eliminate, fills_in, reachable
from psrl_pyomo.mdp.phases import END, ROUNDING, Requirements, phases_of, within_limit
from psrl_pyomo.mdp.playable import Playable
from psrl_pyomo.mdp.problem import TableProblem
from psrl_pyomo.mdp.space import Floats, Ints, Kernel, Mask, sum_by
from psrl_pyomo.mdp.table_policies import Policy, StepPolicy, Tables, tabular_parts
from psrl_pyomo.mdp.task import RISK, Task

GAP_SHARE = 0.01  # Gaps in rounded probabilities may hide at most this share of p.
DENSE_NODES = 150  # Up to here a dense solve beats the set-up cost of a sparse one.
MAX_DENSE_NODES, DENSE_SHARE = 2000, 0.02  # It does up to here too, if a sparse one would fill in.
MAX_ELIMINATED_NODES = 3000
KEPT_SYSTEMS = 3  # The two corners on either side of a limit, and the one in hand.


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
        """Evaluate a policy. A portfolio's figures are over the draw of its arm too."""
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
        """Total the plays of the first steps."""
        return Steps(self.chain, steps, self._problem.task.discount).totals(self.weights_by_step(policy))

    def weights_by_step(self, policy: Tables) -> Callable[[int], Floats]:
        weights = self.chain.phases.weights
        if isinstance(policy, StepPolicy):
            return lambda step: weights(policy.steps[step])
        same = weights(policy)
        return lambda _: same

    def cost_of(self, totals: Totals) -> float:
        """Price some plays. Like the risk, `accident_cost` is never discounted."""
        accidents = (self._problem.task.accident_cost or 0.0) * float(totals.plain @ self.chain.hazard)
        return float(totals.discounted @ self.step_costs) + accidents

    def refuse_gaps(self, occupation: Floats, risk: float) -> None:
        """Refuse a model whose rows fell short of 1 by enough to hide a hazard, over all of a policy's visits."""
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
class Reach:
    """Where a set of choices leads from the start."""

    passing: Mask  # The nodes that are reached, and visited finitely often.
    stuck: Mask  # The nodes that are reached, and have no path to an end.
    exits: Floats  # Each choice's chance of leaving the passing nodes.
    entering: float  # The chance of starting among them.


class Chain:
    """A kernel lifted to both phases. Probability that a pair's row lacks ends the episode."""

    def __init__(self, kernel: Kernel, start: Floats) -> None:
        self.phases = phases = phases_of(kernel.space)
        self.start = phases.start(start)
        entry, choice, node = phases.lift(kernel.pair, kernel.target)
        probability = kernel.probability[entry]
        inside = node != END
        self.choice, self.target, self.probability = choice[inside], node[inside], probability[inside]
        self.source = phases.choice_node[self.choice]
        lacking = 1 - sum_by(choice, probability, phases.n_choices)
        self.ending = sum_by(choice[~inside], probability[~inside], phases.n_choices)
        self.ending += np.where(lacking > 1e-9, lacking, 0)
        self.hazard = kernel.hazard[phases.choice_pair]
        self.hazard[phases.n_before :] = 0
        # Summing what leaves a node keeps the digits that 1 − P(stay) would lose.
        self._moving = np.where(self.source == self.target, 0.0, self.probability)
        self._leaving = self.ending + sum_by(self.choice, self._moving, phases.n_choices)
        self._classified: dict[bytes, Reach] = {}
        self._systems: deque[tuple[Floats, Mask, SparseSystem]] = deque(maxlen=KEPT_SYSTEMS)

    @cached_property
    def matrix(self) -> csr_array:
        """Choices × nodes."""
        shape = (self.phases.n_choices, self.phases.n_nodes)
        return csr_array((self.probability, (self.choice, self.target)), shape)

    def edges(self, used: Mask) -> tuple[Ints, Ints]:
        kept = self._entries(used)
        return self.source[kept], self.target[kept]

    def _entries(self, used: Mask) -> Ints:
        return np.flatnonzero(used[self.choice])

    def nodes_with(self, choices: Mask) -> Mask:
        found = np.zeros(self.phases.n_nodes, dtype=bool)
        found[self.phases.choice_node[choices]] = True
        return found

    def can_end(self, used: Mask) -> Mask:
        """The nodes from which the used choices have a path to an end."""
        tails, heads = self.edges(used)
        return reachable(heads, tails, self.nodes_with(used & (self.ending > 0)))

    def classify(self, used: Mask) -> Reach:
        key = used.tobytes()
        if key not in self._classified:
            tails, heads = self.edges(used)
            reached = reachable(tails, heads, self.start > 0)
            passing = self.can_end(used)
            stuck = reached & ~passing
            if stuck.any():  # A node with no end may still pass to an unsafe state, and its risk counts.
                passing = passing | reachable(heads, tails, self.nodes_with(used & (self.hazard > 0)))
            passing &= reached
            exits = self.ending + sum_by(self.choice, self.probability * ~passing[self.target], len(used))
            if len(self._classified) >= 64:
                self._classified.clear()
            self._classified[key] = Reach(passing, stuck, exits, float(self.start @ passing))
        return self._classified[key]

    def occupation(self, weights: Floats, ending: Mask | None = None) -> Floats:
        """The expected plays of each choice, leaving out nodes that would be visited for ever.

        `ending` has nodes from all of which the policy is known to end, so that their factors can serve again.
        """
        reach, node = self.classify(weights > 0), self.phases.choice_node
        # Where episodes are very long, LU loses its digits. Then what enters no longer equals what leaves.
        try:
            visits = self.solver(weights, reach.passing if ending is None else ending, transposed=True)(self.start)
            occupation = np.abs(visits * reach.passing)[node] * weights
            error = abs(occupation @ reach.exits - reach.entering) if visits.min() > -1e-9 else np.inf
        except np.linalg.LinAlgError:
            error = np.inf
        nodes = np.flatnonzero(reach.passing) if not error <= 1e-11 else None
        if nodes is None or (len(nodes) > MAX_ELIMINATED_NODES and error <= 1e-9):
            return occupation
        visits = np.full(self.phases.n_nodes, np.nan)
        if len(nodes) <= MAX_ELIMINATED_NODES:
            size = self.phases.n_nodes
            flow = csr_array((weights[self.choice] * self._moving, (self.source, self.target)), (size, size))
            exits = sum_by(node, weights * reach.exits, size)
            visits[:] = 0
            visits[nodes] = eliminate(flow[nodes][:, nodes].toarray(), exits[nodes], self.start[nodes])
        if not np.isfinite(visits).all():
            raise InputError(
                "a policy's episodes are so long that its risk cannot be computed in floating point. "
                "Raise the smallest chances of ending, or merge states."
            )
        return visits[node] * weights

    def solver(self, weights: Floats, nodes: Mask, *, transposed: bool = False) -> Callable[..., Floats]:
        """b ↦ (I − P)⁻¹ b, or the same with Pᵀ, where the policy's P is cut to the rows of `nodes`.

        A guess at the answer may follow b.
        """
        size, choice_node = self.phases.n_nodes, self.phases.choice_node
        if size > DENSE_NODES and (system := self._sparse_system(weights, nodes)) is not None:
            return lambda right, guess=None: system.solve(right, transposed, guess)
        diagonal = np.where(nodes, np.bincount(choice_node, weights * self._leaving, size), 1.0)
        flow = weights[self.choice] * self._moving * nodes[self.source]
        dense = -sum_by(self.source * size + self.target, flow, size * size)
        dense[:: size + 1] = diagonal
        square = dense.reshape(size, size)
        return lambda right, guess=None: solve_dense(square.T if transposed else square, right)

    def _sparse_system(self, weights: Floats, nodes: Mask) -> SparseSystem | None:
        """Set up a sparse system, or None where a dense solve is quicker. The last few are kept."""
        size, choice_node = self.phases.n_nodes, self.phases.choice_node
        for own_weights, own_nodes, system in self._systems:
            if np.array_equal(own_weights, weights) and np.array_equal(own_nodes, nodes):
                return system
        used = self._entries((weights > 0) & nodes[choice_node])
        used = used[self._moving[used] > 0]
        if size <= MAX_DENSE_NODES and len(used) > DENSE_SHARE * size**2:
            return None
        flow = weights[self.choice[used]] * self._moving[used]
        diagonal = np.where(nodes, np.bincount(choice_node, weights * self._leaving, size), 1.0)
        system = SparseSystem(self.source[used], self.target[used], flow, diagonal, lambda: self._fills_in)
        self._systems.appendleft((weights.copy(), nodes.copy(), system))
        return system

    @cached_property
    def _fills_in(self) -> bool:
        return fills_in(self.source, self.target, self.phases.n_nodes)

    def with_hazard(self, hazard: Floats) -> Chain:
        """The same moves, with another risk for each choice."""
        other = copy(self)
        other.hazard, other._classified = hazard, {}
        return other


@dataclass(frozen=True)
class Totals:
    """Each choice's expected plays, as they are and discounted, and the chance that the episode goes on after them."""

    plain: Floats
    discounted: Floats
    going_on: float


class Steps:
    """An episode's first steps, one by one. Leaving an unsafe move's state is a part of the next step."""

    def __init__(self, chain: Chain, horizon: int, discount: float | None = None) -> None:
        self.chain, self.horizon, self.discount = chain, horizon, 1.0 if discount is None else discount
        self._passing = np.flatnonzero(chain.phases.space.passing[chain.phases.node_state])
        self._through = chain.phases.first_choice[self._passing]
        self._from_passing = chain.matrix[self._through]

    def played(self, weights_at: Callable[[int], Floats]) -> Iterator[tuple[Floats, Floats]]:
        """For each step: each choice's plays, and the chance of being at each node afterwards."""
        chain, visits, onward = self.chain, self.chain.start, self.chain.matrix.T
        for step in range(self.horizon):
            if len(self._passing):
                passed = visits[self._passing]
                visits = visits + passed @ self._from_passing
                visits[self._passing] = 0
            played = visits[chain.phases.choice_node] * weights_at(step)
            visits = onward @ played
            if len(self._passing):
                played[self._through] = passed
            yield played, visits

    def totals(self, weights_at: Callable[[int], Floats]) -> Totals:
        plain, discounted = np.zeros((2, self.chain.phases.n_choices))
        going_on = 1.0
        for step, (played, visits) in enumerate(self.played(weights_at)):
            plain += played
            discounted += self.discount**step * played
            if (going_on := float(visits.sum())) < 1e-300:
                break
        return Totals(plain, discounted, going_on)

    def with_passing(self, values: Floats, charges: Floats) -> Floats:
        """One step's values by node, with those of unsafe moves' states put right: they lead on within the step."""
        if len(self._passing):
            values[self._passing] = charges[self._through] + self._from_passing @ values
        return values


def choice_costs(task: Task, chain: Chain, costs: Floats) -> Floats:
    """Spread costs from pairs to choices. `accident_cost` falls only on the before phase."""
    by_choice = costs[chain.phases.choice_pair]
    return by_choice + task.accident_cost * chain.hazard if task.accident_cost else by_choice


def solve_dense(matrix: Floats, right: Floats) -> Floats:
    """Solve by LAPACK directly, as NumPy's checks take longer than a small solve."""
    _, _, solution, singular = dgesv(matrix, right)
    if singular:
        raise np.linalg.LinAlgError("singular matrix")
    return solution
