"""Solving a known model. The answer is the exact evaluation of a policy, never a solver's own figure."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyomo.environ as pyo

from psrl_pyomo.errors import InputError, SolverError, logger
from psrl_pyomo.fileio.text import located
from psrl_pyomo.formulations.common import Model
from psrl_pyomo.formulations.formulation import Edits, Formulation
from psrl_pyomo.formulations.portals import known_formulation
from psrl_pyomo.mdp.endings import refuse_negative_loop
from psrl_pyomo.mdp.evaluation import ROUNDING, Evaluation, Evaluator, within_limit
from psrl_pyomo.mdp.frontier import Corner, Frontier
from psrl_pyomo.mdp.policy import Policy, proportional
from psrl_pyomo.mdp.space import Floats, sum_by
from psrl_pyomo.mdp.task import Problem
from psrl_pyomo.solvers.backends import Route
from psrl_pyomo.solvers.config import Solvers
from psrl_pyomo.solvers.outcome import Outcome, Solution
from psrl_pyomo.solvers.session import Session

NO_INTERIOR = 1e-7  # Solvers' usual feasibility tolerance.
MAX_SOLVER_VISITS = 1e8  # Beyond this, that tolerance on a flow equation is a whole episode.
AGREEMENT = 5e-7  # Relative: half of the 1e-6 to which we promise the optimal cost.


@dataclass(frozen=True)
class SolveResult:
    """What `solve` found. An attribute that does not apply is None.

    Attributes:
        status: "optimal", or "infeasible" if no policy meets the limit and any added constraints.
        p: The risk limit.
        solver: The solver's name.
        cost: The exact expected total cost of an episode under `policy`.
        risk: The exact probability that an episode under `policy` ever reaches an unsafe state.
        least_risk: If infeasible, the least risk that can be had. None if added constraints leave no policy at all.
        objective: The objective's value as the solver gave it.
        policy: The policy found.
        two_table_risk: With `merged`, the risk before the two tables were merged.
        randomised_states: The states that the policy reaches and at which it draws among several actions.
    """

    status: str
    p: float
    solver: str
    cost: float | None = None
    risk: float | None = None
    least_risk: float | None = None
    objective: float | None = None
    policy: Policy | None = None
    two_table_risk: float | None = None
    randomised_states: list[str] | None = None  # Among those that the policy reaches.


def known_frontier(problem: Problem) -> tuple[Evaluator, Frontier]:
    evaluator = Evaluator(problem)
    with located(problem.source):
        refuse_negative_loop(evaluator.chain, evaluator.costs)
        return evaluator, Frontier(evaluator.chain, evaluator.costs)


def optimal_cost(frontier: Frontier, p: float) -> float:
    return _between(*frontier.bracket(p)[:2], p)


def _bold_share(safe: Corner, bold: Corner, p: float) -> float:
    return 0.0 if safe is bold else max(p - safe.risk, 0.0) / (bold.risk - safe.risk)


def _between(safe: Corner, bold: Corner, p: float) -> float:
    return safe.cost + _bold_share(safe, bold, p) * (bold.cost - safe.cost)


def problem_formulation(problem: Problem, frontier: Frontier, edits: Edits) -> Formulation:
    return known_formulation(problem.task, problem.known_dynamics, problem.known_costs, frontier.usable, edits)


class KnownSolver:
    """Solves one problem for any p, and keeps its matrices and corners from one p to the next."""

    def __init__(self, problem: Problem, solvers: Solvers, route: Route, edits: Edits) -> None:
        self._problem, self._solvers, self._edits = problem, solvers, edits
        self._evaluate, self.frontier = known_frontier(problem)
        if problem.task.costs is None:
            logger.warning(f"{problem.source} has no `costs`, so every policy costs 0.")
        self._session = Session(problem_formulation(problem, self.frontier, edits), solvers, route)

    def solve(self, p: float) -> SolveResult:
        frontier, session = self.frontier, self._session
        if frontier.cheapest.risk > p and not within_limit(frontier.safest.risk, p):
            return SolveResult("infeasible", p, session.solver, least_risk=self._least_risk())
        safe, bold, price = frontier.bracket(p)
        aim, sizes = _between(safe, bold, p), np.abs(frontier.costs)
        slack = AGREEMENT * (abs(aim) + 1e-2 * float(safe.occupation @ sizes) or 1e-1 * float(sizes.max()))
        accepted: list[tuple[Policy, Evaluation]] = []

        def check(solution: Solution) -> str | None:
            if solution.occupation is None:
                return None if self._edits else f"a policy with risk {safe.risk:.9g} exists"
            for reading in self._readings(solution.occupation, safe):
                policy, exact = self._within(p, reading, safe)
                if not within_limit(exact.risk, p) or not exact.ends:
                    continue
                # With a user's changes the optimum is unknown, but the policy must give the occupation that met them.
                if self._reproduces(policy, solution.occupation) if self._edits else abs(exact.cost - aim) <= slack:
                    accepted.append((policy, exact))
                    return None
            return (
                f"its policy has cost {exact.cost:.9g} and risk {exact.risk:.9g}; the risk must be at most {p:g} and "
                + ("its visits must match the solution's" if self._edits else f"the cost should be {aim:.9g}")
            )

        values = {"p": np.array([p])}
        nodes = frontier.chain.phases.n_nodes
        solution = session.solve(values, check, lambda: (frontier.basis(p, safe, bold, price), nodes))
        if solution.outcome is Outcome.INFEASIBLE:
            return SolveResult("infeasible", p, session.solver, least_risk=self._least_risk())
        if solution.outcome is Outcome.UNBOUNDED and self._edits:
            raise InputError("with your changes the model is unbounded. Check the objective.")
        if solution.outcome is not Outcome.OPTIMAL and not self._edits and self._beyond_solvers(p, safe):
            return self._from_corners(p, safe, bold, solution)
        if solution.outcome is not Outcome.OPTIMAL:
            saved = session.save_failure(values, None, "known_lp")
            raise SolverError(f"{solution}. {saved} Try another --lp-solver, or other options.")
        policy, exact = accepted[-1]
        result = SolveResult("optimal", p, session.solver, exact.cost, exact.risk, None, solution.objective, policy)
        return replace(result, randomised_states=self._evaluate.randomised_states(policy))

    def _beyond_solvers(self, p: float, safe: Corner) -> bool:
        """Whether the LP has next to no interior, or visits so large that its tolerances mean nothing."""
        return p <= self.frontier.safest.risk + NO_INTERIOR or safe.occupation.max() > MAX_SOLVER_VISITS

    def _from_corners(self, p: float, safe: Corner, bold: Corner, failure: Solution) -> SolveResult:
        """The mixture of the two policies that policy iteration found on either side of p, evaluated exactly."""
        phases, share = self.frontier.chain.phases, _bold_share(safe, bold, p)
        mixture = phases.policy(
            (1 - share) * safe.occupation + share * bold.occupation, phases.pure_policy(safe.chosen)
        )
        policy, exact = self._within(p, mixture, safe)
        if not within_limit(exact.risk, p):
            raise SolverError(f"{failure}. Try another --lp-solver, or a larger p.")
        logger.warning(f"at p = {p:.6g} the LP is beyond {failure.solver}'s tolerances, so policy iteration answers.")
        randomised = self._evaluate.randomised_states(policy)
        return SolveResult(
            "optimal", p, "policy iteration", exact.cost, exact.risk, None, exact.cost, policy, None, randomised
        )

    def _readings(self, occupation: Floats, safe: Corner) -> Iterator[Policy]:
        """Policies from an occupation. Noise at a state that is hardly reached can cost dear, so trim it."""
        phases, baseline = self.frontier.chain.phases, self._problem.task.baseline
        optimal = phases.pure_policy(safe.chosen)
        at_node = sum_by(phases.choice_node, occupation, phases.n_nodes)[phases.choice_node]
        if baseline is not None:
            yield phases.policy(occupation, baseline)
        for noise in (0.0, 1e-11, 1e-9, 1e-7, 1e-5):
            yield phases.policy(np.where(occupation > noise * (1 + at_node), occupation, 0.0), optimal)

    def _within(self, p: float, policy: Policy, safe: Corner) -> tuple[Policy, Evaluation]:
        """Take back what rounding put above p, by mixing in a little of a safer policy."""
        exact, chain = self._evaluate(policy), self.frontier.chain
        if exact.risk <= p or not exact.ends:
            return policy, exact
        aim = p * (1 - ROUNDING)
        anchor = safe if safe.risk < p * (1 - 1e-6) else self.frontier.safest
        if anchor.risk >= aim and within_limit(exact.risk, p):
            return policy, exact
        share = 1.0 if anchor.risk >= aim else (exact.risk - aim) / (exact.risk - anchor.risk)
        mixture = (1 - share) * chain.occupation(chain.phases.weights(policy)) + share * anchor.occupation
        policy = chain.phases.policy(mixture, policy)
        return policy, self._evaluate(policy)

    def _reproduces(self, policy: Policy, occupation: Floats) -> bool:
        chain = self.frontier.chain
        return bool(np.allclose(chain.occupation(chain.phases.weights(policy)), occupation, 1e-6, 1e-6))

    def _least_risk(self) -> float | None:
        """With the user's constraints, if any. None if they leave no policy at all."""
        if not self._edits:
            return self.frontier.safest.risk

        def minimise_risk(instance: Model) -> Model:
            instance = self._edits.apply(instance)
            for goal in instance.component_data_objects(pyo.Objective):
                goal.deactivate()
            instance.least_risk_objective = pyo.Objective(expr=instance.risk)
            instance.risk_limit.deactivate()
            return instance

        formulation = replace(self._session.formulation, edits=Edits(self._edits.model, minimise_risk))
        solution = Session(formulation, self._solvers, "portal").solve({"p": np.array([self._problem.task.p])})
        if not solution.settled:
            raise SolverError(f"{solution}, in finding the least risk. Try another --lp-solver.")
        return None if solution.occupation is None else float(solution.occupation @ self.frontier.chain.hazard)


def merged_policy(problem: Problem, policy: Policy) -> Policy:
    """The paper's single table, ∝ γ + β. It keeps the cost, but not the risk if unsafe states recover."""
    chain = Evaluator(problem).chain
    phases, space = chain.phases, problem.task.space
    visits = sum_by(phases.choice_pair, chain.occupation(phases.weights(policy)), space.n_pairs)
    table = proportional(space, visits, policy.after)
    return Policy(space, table, table)
