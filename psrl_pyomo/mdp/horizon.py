"""A horizon: as a problem without one whose states also tell the step, or step by step."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from psrl_pyomo.errors import InputError
from psrl_pyomo.mdp.chain import Chain
from psrl_pyomo.mdp.counts import Counts
from psrl_pyomo.mdp.playable import Playable
from psrl_pyomo.mdp.problem import Problem, TableProblem
from psrl_pyomo.mdp.space import Floats, Ints, Kernel, Space, Support
from psrl_pyomo.mdp.table_policies import Policy, StepPolicy, mean_table
from psrl_pyomo.mdp.task import TableTask

MAX_UNROLLED_PAIRS = 4_000_000  # About what fits in a few gigabytes.


class Unrolled:
    """State `x@t` is x after t steps, and has no actions at the horizon. A state that ends episodes keeps its name."""

    def __init__(self, task: TableTask) -> None:
        assert task.horizon is not None
        space, horizon = task.space, task.horizon
        self._own, self._horizon = space, horizon
        self._discount = 1.0 if task.discount is None else task.discount
        if space.n_pairs * horizon > MAX_UNROLLED_PAIRS:
            raise InputError(
                f"{space.n_pairs:,} pairs at each of {horizon:,} steps are over the limit of {MAX_UNROLLED_PAIRS:,}. "
                "Shorten the horizon, or leave it out if episodes seldom reach it. The direct route takes more."
            )
        acting, final = np.flatnonzero(space.acting), np.flatnonzero(~space.acting)
        self.state = np.r_[np.tile(acting, horizon + 1), final]  # What each of its states stands for.
        self._width, timed = len(acting), len(acting) * (horizon + 1)
        self._place = np.where(space.acting, np.cumsum(space.acting), timed + np.cumsum(~space.acting)) - 1
        names = [f"{name}@{step}" for step in range(horizon + 1) for name in space.names(acting)]
        if clash := set(space.names(final)).intersection(names):
            raise InputError(f"under a horizon, the name {clash.pop()!r} stands for a state at a step. Rename it.")
        number = np.arange(len(self.state))
        self.space = Space(
            (*names, *space.names(final)),
            space.goal[self.state] | (space.living[self.state] & (number >= timed - len(acting))),
            space.unsafe[self.state],
            (self._place[space.pair_state] + self._width * np.arange(horizon)[:, None]).ravel(),
            space.pair_action * horizon,
        )
        self.task = TableTask(
            task.name,
            task.p,
            self.space,
            task.start[self.state] * (number < len(acting)),
            Support(self.space, *np.zeros((2, 0), dtype=np.int64)),
            None if task.costs is None else self._discounted(task.costs),
            delta=task.delta,
            accident_cost=task.accident_cost,
            baseline=None if task.baseline is None else self.table(task.baseline),
            limits=tuple(replace(limit, states=limit.states[self.state]) for limit in task.limits),
            budgets=tuple(replace(budget, amounts=np.tile(budget.amounts, horizon)) for budget in task.budgets),
        )

    def _discounted(self, costs: Floats) -> Floats:
        return np.outer(self._discount ** np.arange(self._horizon), costs).ravel()

    def _moves(self, pair: Ints, target: Ints) -> tuple[Ints, Ints]:
        space, step = self._own, np.arange(self._horizon)[:, None]
        later = (step + ~space.passing[space.pair_state[pair]]) * space.acting[target]
        return (pair + step * space.n_pairs).ravel(), (self._place[target] + later * self._width).ravel()

    def problem(self, problem: TableProblem) -> TableProblem:
        kernel, gaps, horizon = problem.known_dynamics, problem.closed_gaps, self._horizon
        moves = Kernel.build(self.space, *self._moves(kernel.pair, kernel.target), np.tile(kernel.probability, horizon))
        return Problem(
            self.task, moves, source=problem.source, closed_gaps=None if gaps is None else np.tile(gaps, horizon)
        )

    def counts(self, counts: Counts) -> Counts:
        """Every step gets all of the counts. That is right for an estimate, and wrong for any interval."""
        costs, visits = self._discounted(counts.cost_sum), np.tile(counts.cost_visits, self._horizon)
        empty = replace(Counts.empty(self.space), cost_sum=costs, cost_visits=visits)
        return empty.plus(*self._moves(counts.pair, counts.target), np.tile(counts.hits, self._horizon))

    def table(self, policy: Playable) -> Policy:
        """Exact for a table or one for each step, and only a guide for a portfolio."""
        steps = policy.steps if isinstance(policy, StepPolicy) else (mean_table(policy),) * self._horizon
        before = np.concatenate([one.before for one in steps])
        after = np.concatenate([one.after for one in steps])
        return Policy(self.space, before, after)

    def by_step(self, table: Policy) -> StepPolicy:
        rows = (one.reshape(self._horizon, -1) for one in (table.before, table.after))
        return StepPolicy(tuple(Policy(self._own, *tables) for tables in zip(*rows, strict=True)))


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
