"""Solve the known-model LP with the user's solver, or read its solution file, and check that by policy iteration."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo

from psrl_pyomo.errors import InputError, SolverError, UnhonouredError, logger
from psrl_pyomo.mdp.evaluation import Evaluation
from psrl_pyomo.mdp.space import Floats, Mask, sum_by
from psrl_pyomo.mdp.table_policies import Policy
from psrl_pyomo.mdp.task import RISK
from psrl_pyomo.models.common import Model, decisions, priced_constraints
from psrl_pyomo.models.portals import (
    FLOW_ROWS,
    LIMIT_ROWS,
    Edits,
    Formulation,
    Values,
    changed_rows,
    known_formulation,
    unhonoured,
)
from psrl_pyomo.planning.frontier import Conflict, Optimum, roundings
from psrl_pyomo.planning.known import KnownModel, SolveResult
from psrl_pyomo.planning.settings import Settings
from psrl_pyomo.solvers.catalogue import pyomo_silenced
from psrl_pyomo.solvers.outcome import SETTLED, Outcome, Solution
from psrl_pyomo.solvers.outside import outside_solution
from psrl_pyomo.solvers.session import Session
from psrl_pyomo.storage import PathLike

MAX_SOLVER_VISITS = 1e8  # Beyond this, a solver's tolerance on a flow equation is a whole episode.
RISK_ROUNDING = 1e-15  # Where this much risk is worth more than the cost's slack, a solver would only stall.
FAR_OFF = 1e-3  # Visits that differ by this much from the solution's are no rounding.


class KnownSolver:
    """Solves one problem for any p, and keeps its matrices and corners from one p to the next."""

    def __init__(self, model: KnownModel, settings: Settings, edits: Edits) -> None:
        self._model = model
        self._solvers = settings.solvers
        self._edits = edits
        self._session = settings.session(problem_formulation(model, edits))

    @property
    def route(self) -> str:
        return self._session.route

    def solve(self, p: float) -> SolveResult:
        model, session, values = self._model, self._session, {"p": np.array([p])}
        if (optimum := model.optimum(p)) is None:
            return self._infeasible(p) if self._edits else model.infeasible(p, session.solver)
        slack = model.cost_slack(optimum)
        if not self._edits and optimum.cramped and optimum.prices[0] * RISK_ROUNDING > slack:
            return model.solved(p)
        accepted: list[tuple[Policy, Evaluation]] = []
        far_off: list[bool] = []  # For each answer refused: whether its policy makes quite other visits.

        def check(solution: Solution) -> str | None:
            if (occupation := solution.occupation) is None:
                return None if self._edits else f"a policy with risk {optimum.corners[0].risk:.9g} exists"
            for reading in _readings(model, occupation, optimum):
                policy, exact = model.within(p, reading, optimum)
                if not model.meets(exact, p):
                    continue
                if self._edits:  # The optimum is unknown, but the policy must give the occupation that met the changes.
                    agrees = model.reproduces(policy, occupation)
                else:
                    agrees = abs(exact.cost - optimum.cost) <= slack
                if agrees:
                    accepted.append((policy, exact))
                    return None
            far_off.append(not model.reproduces(reading, occupation, FAR_OFF))
            return (
                f"its policy has cost {exact.cost:.9g} and risk {exact.risk:.9g}; the risk must be at most {p:g} and "
                + ("its visits must match the solution's" if self._edits else f"the cost should be {optimum.cost:.9g}")
            )

        solution = session.solve(values, check, lambda: (self._basis(p, optimum), model.phases.n_nodes))
        if solution.outcome is Outcome.OPTIMAL:
            prices = self._prices(solution) if self._edits else optimum.prices
            result = model.result(p, session.solver, model.answer(*accepted[-1]), solution.objective, prices)
            return _with_gap(result, solution, slack)
        if solution.outcome is Outcome.INFEASIBLE:
            return self._infeasible(p)
        refuse_unhonoured(session.formulation, values, FLOW_ROWS + LIMIT_ROWS)
        if self._edits and solution.outcome is Outcome.UNBOUNDED:
            raise InputError("with your changes the model is unbounded. Check the objective.")
        if self._edits and far_off and all(far_off):
            raise UnhonouredError(
                "your change cannot be honoured: the model meets it by visits round a loop that no episode enters, "
                "which no policy makes. Do not ask for, or reward, visits that the start need not lead to."
            )
        beyond = optimum.cramped or optimum.corners[0].occupation.max() > MAX_SOLVER_VISITS
        if beyond and not self._edits:
            answer = model.own_answer(p, optimum)
            if model.meets(answer.exact, p):
                logger.warning(
                    f"at p = {p:.6g} the LP is beyond {session.solver}'s tolerances, so policy iteration answers."
                )
                return model.result(p, model.method, answer, answer.exact.cost, optimum.prices)
        raise solver_failure(session, values, solution)

    def _basis(self, p: float, optimum: Optimum) -> Mask:
        if self._model.mixer is not None:
            return self._model.phases.pure(optimum.corners[0].chosen) > 0
        return self._model.vertex(p, optimum)

    def _prices(self, solution: Solution) -> Floats | None:
        if solution.prices is None:
            return None
        return np.array([solution.prices.get(name, 0.0) for name in self._model.requirements.names])

    def _infeasible(self, p: float) -> SolveResult:
        """Report a changed model's conflict: each requirement that could end it by giving way."""
        requirements, conflicts = self._model.requirements, {}
        refuse_unhonoured(self._session.formulation, {"p": np.array([p])}, FLOW_ROWS)
        for name, limit in zip(requirements.names, requirements.bounds(p).tolist(), strict=True):
            if (least := self.least(name, p)) is not None:
                conflicts[name] = Conflict(limit, least, least - limit, None)
        least = conflicts[RISK].least if RISK in conflicts else None
        return SolveResult("infeasible", p, self._session.solver, least_risk=least, conflicts=conflicts)

    def least(self, name: str, p: float) -> float | None:
        """Find one requirement's least value under all of the others, and the user's. None if they leave no policy."""
        row = self._model.requirements.rows[self._model.requirements.names.index(name)]

        def minimise(instance: Model) -> Model:
            instance = self._edits.apply(instance)
            for goal in instance.component_data_objects(pyo.Objective):
                goal.deactivate()
            terms = zip(row.tolist(), decisions(instance), strict=True)
            instance.least_objective = pyo.Objective(expr=pyo.quicksum(share * visits for share, visits in terms))
            if (own := priced_constraints(instance).get(name)) is not None:
                own.deactivate()
            return instance

        formulation = replace(self._session.formulation, edits=Edits(self._edits.model, minimise))
        solution = Session(formulation, self._solvers, "portal").solve({"p": np.array([p])})
        if solution.outcome not in SETTLED:
            raise SolverError(f"{solution}, in finding the least {name}. Try another `lp_solver=`.")
        return None if solution.occupation is None else float(solution.occupation @ row)


def solved_outside(
    model: KnownModel, p: float, optimum: Optimum, formulation: Formulation, values: Values, path: PathLike
) -> SolveResult:
    """Judge a solution file. It is called optimal only if policy iteration finds no cheaper policy."""
    solution, phases = outside_solution(formulation, values, path), model.phases
    assert solution.occupation is not None
    if formulation.integers:
        nearest = next(roundings(phases, solution.occupation, optimum.corners[0].chosen, noise=0.0))
        policy = phases.pure_policy(nearest)
        judged = [(policy, model.evaluate(policy))]
    else:
        judged = [model.within(p, reading, optimum) for reading in _readings(model, solution.occupation, optimum)]
    for policy, exact in judged:
        if model.meets(exact, p) and model.reproduces(policy, solution.occupation, FAR_OFF):
            best = abs(exact.cost - optimum.cost) <= model.cost_slack(optimum) and not formulation.edits
            prices = optimum.prices if best else None
            result = model.result(p, solution.solver, model.answer(policy, exact), solution.objective, prices)
            return replace(result, status="optimal" if best else "feasible")
    raise InputError(
        f"{path}: its policy has cost {exact.cost:.9g} and risk {exact.risk:.9g}. It breaks a limit, or does not make "
        "the solution's visits. Solve with tighter tolerances, or have the solver write more digits."
    )


def solver_failure(session: Session, values: Values, solution: Solution) -> SolverError:
    """Save the model that failed, and return the error that says where it is."""
    saved = session.save_failure(values, None, session.formulation.name)
    return SolverError(f"{solution}. {saved} Try another `lp_solver=`, or other options.")


def problem_formulation(model: KnownModel, edits: Edits) -> Formulation:
    problem = model.problem
    return known_formulation(problem.task, problem.known_dynamics, problem.known_costs, model.frontier.usable, edits)


def refuse_unhonoured(formulation: Formulation, values: Values, families: Sequence[str]) -> None:
    with pyomo_silenced():
        if formulation.edits and (rows := changed_rows(formulation, values, families)):
            raise UnhonouredError(unhonoured(rows))


def _readings(model: KnownModel, occupation: Floats, optimum: Optimum) -> Iterator[Policy]:
    """Yield policies from an occupation, with ever more noise trimmed. At a rare state, noise can cost dear."""
    phases, baseline = model.phases, model.problem.task.baseline_table
    optimal = phases.pure_policy(optimum.corners[0].chosen)
    at_node = sum_by(phases.choice_node, occupation, phases.n_nodes)[phases.choice_node]
    if baseline is not None:
        yield phases.policy(occupation, baseline)
    for noise in (0.0, 1e-11, 1e-9, 1e-7, 1e-5):
        yield phases.policy(np.where(occupation > noise * (1 + at_node), occupation, 0.0), optimal)


def _with_gap(result: SolveResult, solution: Solution, slack: float) -> SolveResult:
    """Call a result only feasible if a change brought integers, and the solver stopped within its gap."""
    if solution.bound is None or solution.objective is None:
        return result
    gap = abs(solution.objective - solution.bound)
    return result if gap <= slack else replace(result, status="feasible", gap=gap / (abs(solution.objective) or 1.0))
