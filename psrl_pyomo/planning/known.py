"""Solve a known model with no Pyomo and no solver. Its optimum is also the check on any solver's answer."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from psrl_pyomo.display import Explained
from psrl_pyomo.errors import InputError, SolverError, logger
from psrl_pyomo.mdp.evaluation import Evaluation, Evaluator, Steps, requirement_values
from psrl_pyomo.mdp.horizon import Unrolled
from psrl_pyomo.mdp.phases import ROUNDING, Requirements
from psrl_pyomo.mdp.problem import TableProblem
from psrl_pyomo.mdp.space import Floats, Ints, Mask, proportional, sum_by
from psrl_pyomo.mdp.table_policies import Policy, StepPolicy, Tables
from psrl_pyomo.mdp.task import RISK
from psrl_pyomo.planning.frontier import (
    PRECISION,
    Conflict,
    CornerMixer,
    Frontier,
    Induction,
    Mixture,
    Optimum,
    Tradeoff,
    roundings,
    single_optimum,
)
from psrl_pyomo.planning.policy_iteration import dual_shortfall, improve, refuse_negative_loop
from psrl_pyomo.storage import located

AGREEMENT = 5e-7  # Relative: half of the 1e-6 to which we promise the optimal cost.
ITERATION = "policy iteration"
LEAST_VISITS = 1e-9  # Visits below this are a solver's rounding.
MAX_STEP_PAIRS = 50_000_000  # The policy's two tables then take 800 MB.


@dataclass(frozen=True, repr=False)
class SolveResult(Explained):
    """What `solve` found. An attribute that does not apply is None. `to_frame()` gives each state's figures.

    Attributes:
        status: "optimal"; "infeasible" if no policy meets all that is asked; or "feasible" for a policy that does,
            but is not proved optimal, as when a solver stops at its time limit or its gap.
        p: The risk limit.
        solver: The solver's name.
        cost: The exact expected total cost of an episode under `policy`.
        risk: The exact probability that an episode under `policy` ever reaches an unsafe state.
        least_risk: If infeasible, the least risk that can be had. None if the other requirements leave no policy.
        objective: The objective's value as the solver gave it.
        policy: The policy found: a `Policy`, or under a horizon a `StepPolicy`.
        two_table_risk: With `merged`, the risk before the two tables were merged.
        randomised_states: The states that the policy reaches and at which it draws among several actions.
        limits: By name, the exact chance of ending in the states of each of the problem's `limits`.
        budgets: By name, the exact expected total of each of its `budgets`.
        prices: By name, the cost saved for each unit more of each limit and budget. The main limit's name is "risk".
            None for a model with integers, which has no prices.
        conflicts: If infeasible, by name: the limits and budgets that conflict, and by how much each must give.
        randomised_cost: With `deterministic`, the least cost of a policy that may randomise.
        purity_cost: With `deterministic`, `cost` less `randomised_cost`.
        lower_bound: A proved bound on the optimum: on the direct route, or with `deterministic` over pure policies.
        gap: With integers, how far the objective may be above the best, as a share of its size.
        route: "direct", "compiled" or "portal".
    """

    status: str
    p: float
    solver: str
    cost: float | None = None
    risk: float | None = None
    least_risk: float | None = None
    objective: float | None = None
    policy: Tables | None = None
    two_table_risk: float | None = None
    randomised_states: list[str] | None = None
    limits: dict[str, float] | None = None
    budgets: dict[str, float] | None = None
    prices: dict[str, float] | None = None
    conflicts: dict[str, Conflict] | None = None
    randomised_cost: float | None = None
    purity_cost: float | None = None
    lower_bound: float | None = None
    gap: float | None = None
    route: str | None = None


@dataclass(frozen=True)
class Answer:
    """A policy for the user's own problem, and the states at which it is seen to randomise."""

    policy: Tables
    exact: Evaluation
    randomised: list[str]


class Solvable(ABC):
    """A known model whose optimum is a mixture of the corners of its frontier."""

    problem: TableProblem
    evaluate: Evaluator
    frontier: Tradeoff
    method = ITERATION

    @abstractmethod
    def own_answer(self, p: float, optimum: Optimum) -> Answer:
        """Build the policy that mixes the optimum's corners."""

    @abstractmethod
    def least_total(self, optimum: Optimum, exact: Evaluation) -> float:
        """Return a bound below cost + prices · requirements, over all policies."""

    @property
    def requirements(self) -> Requirements:
        return self.evaluate.requirements

    @cached_property
    def mixer(self) -> CornerMixer | None:
        return CornerMixer(self.frontier, self.requirements) if len(self.requirements.names) > 1 else None

    def optimum(self, p: float) -> Optimum | None:
        return single_optimum(self.frontier, p) if self.mixer is None else self.mixer.optimum(p)

    def least_risk(self) -> float | None:
        return self.frontier.safest.risk if self.mixer is None else self.mixer.least(0, self.problem.task.p)

    def meets(self, exact: Evaluation, p: float) -> bool:
        return exact.ends and bool(self.requirements.met(requirement_values(exact), p).all())

    def cost_slack(self, optimum: Optimum) -> float:
        """Return how far from the optimum a cost may be, and still count as optimal."""
        sizes = np.abs(self.frontier.costs)
        usual = abs(optimum.cost) + 1e-2 * float(optimum.corners[0].occupation @ sizes)
        return AGREEMENT * (usual or 1e-1 * float(sizes.max()))

    def safer_share(self, p: float, exact: Evaluation, optimum: Optimum) -> float:
        """Return the share of the optimum's anchor that takes back what rounding put above a limit."""
        bounds, values = self.requirements.bounds(p), requirement_values(exact)
        if not (over := values > bounds).any() or not exact.ends:
            return 0.0
        aim = (bounds - ROUNDING * np.abs(bounds))[over]
        inner = (self.frontier.widened(self.requirements.rows) @ optimum.anchor.occupation)[over]
        if (inner >= aim).any():
            return 0.0 if self.meets(exact, p) else 1.0
        return float(((values[over] - aim) / (values[over] - inner)).max())

    def solved(self, p: float) -> SolveResult:
        """Solve with no solver, and prove the policy optimal by the LP's dual."""
        if (optimum := self.optimum(p)) is None:
            return self.infeasible(p, self.method)
        answer = self.own_answer(p, optimum)
        exact = answer.exact
        if not self.meets(exact, p):
            raise SolverError(f"{self.method} could not prove its policy optimal")
        allowed = np.maximum(self.requirements.bounds(p), requirement_values(exact))
        bound = self.least_total(optimum, exact) - float(optimum.prices @ allowed)
        result = self.result(p, self.method, answer, exact.cost, optimum.prices)
        if exact.cost - bound <= self.cost_slack(optimum):
            return replace(result, lower_bound=min(bound, exact.cost))
        if not optimum.cramped:
            raise SolverError(f"{self.method} could not prove its policy optimal")
        # Within a solver's tolerance of the least risk, the LP would only stall.
        logger.warning(
            f"p = {p:.6g} is so near the least risk that rounding alone moves the cost. The policy keeps the limit, "
            "but is not proved to be the cheapest."
        )
        return replace(result, status="feasible", lower_bound=max(bound, self.frontier.cheapest.cost))

    def result(
        self, p: float, solver: str, answer: Answer, objective: float | None, prices: Floats | None
    ) -> SolveResult:
        return SolveResult(
            "optimal",
            p,
            solver,
            answer.exact.cost,
            answer.exact.risk,
            objective=objective,
            policy=answer.policy,
            randomised_states=answer.randomised,
            limits=answer.exact.limits,
            budgets=answer.exact.budgets,
            prices=None if prices is None else dict(zip(self.requirements.names, prices.tolist(), strict=True)),
        )

    def infeasible(self, p: float, solver: str) -> SolveResult:
        """Report the conflict, at a p that has no `optimum`."""
        if self.mixer is not None:
            return SolveResult("infeasible", p, solver, least_risk=self.least_risk(), conflicts=self.mixer.conflicts(p))
        least = self.frontier.safest.risk
        conflict = Conflict(p, least, least - p, least - p)
        return SolveResult("infeasible", p, solver, least_risk=least, conflicts={RISK: conflict})


class KnownModel(Solvable):
    """A model solved by policy iteration. A horizon is unrolled in `problem`, and `answer` folds the policy back."""

    frontier: Frontier

    def __init__(self, problem: TableProblem, precision: float = PRECISION) -> None:
        self._unrolled = None if problem.task.horizon is None else Unrolled(problem.task)
        self.problem = problem if self._unrolled is None else self._unrolled.problem(problem)
        self.evaluate = evaluate = Evaluator(self.problem)
        with located(problem.source):
            refuse_negative_loop(evaluate.chain, evaluate.costs)
            for budget in self.problem.task.budgets:
                with located(f"the budget {budget.name!r}"):
                    refuse_negative_loop(evaluate.chain, budget.amounts[evaluate.chain.phases.choice_pair])
            self.frontier = Frontier(evaluate.chain, evaluate.costs, precision)
        self.phases = self.frontier.chain.phases

    def own_answer(self, p: float, optimum: Optimum) -> Answer:
        policy = self.phases.policy(optimum.occupation, self.phases.pure_policy(optimum.corners[0].chosen))
        return self.answer(*self.within(p, policy, optimum))

    def answer(self, policy: Policy, exact: Evaluation) -> Answer:
        randomised = self.evaluate.randomised_states(policy)
        if self._unrolled is None:
            return Answer(policy, exact, randomised)
        states = dict.fromkeys(state.rpartition("@")[0] for state in randomised)
        return Answer(self._unrolled.by_step(policy), exact, list(states))

    def least_total(self, optimum: Optimum, exact: Evaluation) -> float:
        """Bound every policy's total charge by μ · V, where V(x) ≤ charge + Σ P V at every choice.

        Rounding breaks that by some ε at each step, so ε is taken off for each step of an episode.
        """
        frontier, charges = self.frontier, self.frontier.costs + optimum.prices @ self.requirements.rows
        if self.mixer is None and frontier.dual is not None and frontier.dual[0] == optimum.prices[0]:
            values = frontier.dual[1]
        else:
            values = improve(frontier.chain, charges, frontier.usable, optimum.corners[0].chosen)[1]
        shortfall = dual_shortfall(frontier.chain, charges, frontier.usable, values)
        return float(frontier.chain.start @ values) - shortfall * exact.length

    def within(self, p: float, policy: Policy, optimum: Optimum) -> tuple[Policy, Evaluation]:
        """Take back what rounding put above a limit, by mixing in a little of a safer policy."""
        exact = self.evaluate(policy)
        if not (share := self.safer_share(p, exact, optimum)):
            return policy, exact
        occupation = (1 - share) * self.evaluate.occupation(policy) + share * optimum.anchor.occupation
        policy = self.phases.policy(occupation, policy)
        return policy, self.evaluate(policy)

    def vertex(self, p: float, optimum: Optimum) -> Mask:
        """Mark the choices of an optimal vertex, under the risk limit alone."""
        safe, bold = optimum.corners
        return self.frontier.basis(p, safe, bold, optimum.prices[0])

    def reproduces(self, policy: Policy, occupation: Floats, tolerance: float = 1e-6) -> bool:
        return bool(np.allclose(self.evaluate.occupation(policy), occupation, tolerance, tolerance))


class StepwiseModel(Solvable):
    """A model with a horizon, solved by backward induction and never unrolled."""

    frontier: Induction
    method = "backward induction"

    def __init__(self, problem: TableProblem, precision: float = PRECISION) -> None:
        task = problem.task
        assert task.horizon is not None
        if task.space.n_pairs * task.horizon > MAX_STEP_PAIRS:
            raise InputError(
                f"{task.space.n_pairs:,} pairs at each of {task.horizon:,} steps are over the limit of "
                f"{MAX_STEP_PAIRS:,}. Shorten the horizon, or leave it out if episodes seldom reach it."
            )
        self.problem = problem
        self.evaluate = Evaluator(problem)
        steps = Steps(self.evaluate.chain, task.horizon, task.discount)
        self.frontier = Induction(steps, self.evaluate.step_costs, task.accident_cost or 0.0, precision)

    def own_answer(self, p: float, optimum: Optimum) -> Answer:
        answer, own, anchor = self._played(optimum.mixture), optimum.mixture, optimum.anchor
        if not (share := self.safer_share(p, answer.exact, optimum)):
            return answer
        weights = np.r_[(1 - share) * own.weights, share * anchor.weights]
        return self._played(Mixture(own.corners + anchor.corners, weights))

    def _played(self, mixture: Mixture) -> Answer:
        """Build the policy that plays each corner's action in proportion to its visits, at each step and node."""
        phases, tables = self.evaluate.chain.phases, []
        drawing = np.zeros(phases.n_nodes, dtype=bool)
        for step, plays in enumerate(zip(*map(self.frontier.plays, mixture.corners), strict=True)):
            occupation = mixture.weights @ np.array(plays)
            elsewhere = phases.pure_policy(phases.first_choice + mixture.corners[0].chosen[step])
            tables.append(phases.policy(occupation, elsewhere))
            drawing |= np.bincount(phases.choice_node, occupation > 0) > 1
        policy = StepPolicy(tuple(tables))
        return Answer(policy, self.evaluate(policy), phases.space.names(np.unique(phases.node_state[drawing])))

    def least_total(self, optimum: Optimum, exact: Evaluation) -> float:
        rows = self.frontier.widened(self.requirements.rows)
        return self.frontier.backwards(self.frontier.costs + optimum.prices @ rows)[1]


def own_model(problem: TableProblem, precision: float = PRECISION) -> Solvable:
    """Return the form of a problem that is quickest to solve where no Pyomo model is needed."""
    return KnownModel(problem, precision) if problem.task.horizon is None else StepwiseModel(problem, precision)


class BestPure:
    """The best pure policy offered so far. `objective` is to be minimised, and is infinite while there is none."""

    def __init__(self, model: KnownModel, optimum: Optimum, p: float) -> None:
        self.model = model
        self.optimum = optimum
        self.p = p
        self.slack = model.cost_slack(optimum)
        self.objective = math.inf
        self.chosen: Ints | None = None

    def guess(self) -> None:
        """Offer the pure policies that lie nearest to the randomised optimum."""
        model, optimum = self.model, self.optimum
        for corner in optimum.corners if model.mixer is None else model.mixer.corners:
            self.offer(corner.chosen)
        if model.mixer is None:
            vertex = model.vertex(self.p, optimum).astype(float)
            for chosen in roundings(model.phases, vertex, optimum.corners[0].chosen, LEAST_VISITS):
                self.offer(chosen)

    def offer(self, chosen: Ints, objective: float | None = None) -> None:
        """Keep a policy if it meets the requirements and is the best yet. The objective is by default its cost."""
        exact = self.model.evaluate(self.model.phases.pure_policy(chosen))
        objective = exact.cost if objective is None else objective
        if self.model.meets(exact, self.p) and objective < self.objective:
            self.objective, self.chosen = objective, chosen

    def result(self, solver: str, bound: float, sense: float = 1.0) -> SolveResult:
        """Report the best policy, given that none is below `bound`. The sense is −1 for a maximised objective."""
        assert self.chosen is not None
        policy = self.model.phases.pure_policy(self.chosen)
        exact = self.model.evaluate(policy)
        bound, mixed = min(bound, self.objective), self.optimum.cost
        return replace(
            self.model.result(self.p, solver, self.model.answer(policy, exact), sense * self.objective, None),
            status="optimal" if self.objective - bound <= self.slack else "feasible",
            randomised_cost=mixed,
            purity_cost=max(exact.cost - mixed, 0.0),
            lower_bound=bound if sense > 0 else None,
            gap=(self.objective - bound) / (abs(self.objective) or 1.0),
        )


def out_of_time(solver: str) -> SolverError:
    return SolverError(f"{solver} found no pure policy within the time limit. Give it longer.")


def merged_policy(problem: TableProblem, policy: Policy) -> Policy:
    """Merge the two tables into the paper's one, ∝ γ + β. It keeps the cost, but not the risk if states recover."""
    chain = Evaluator(problem).chain
    phases, space = chain.phases, problem.task.space
    visits = sum_by(phases.choice_pair, chain.occupation(phases.weights(policy)), space.n_pairs)
    table = proportional(space, visits, policy.after)
    return Policy(space, table, table)
