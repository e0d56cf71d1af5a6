"""Any solver that Pyomo knows, handed a whole instance."""

import math
import subprocess
import threading
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import psutil
import pyomo.environ as pyo
from pyomo.core.expr import identify_variables
from pyomo.repn import generate_standard_repn

from psrl_pyomo.errors import InputError
from psrl_pyomo.mdp.space import Floats
from psrl_pyomo.models.common import Model, active_rows, decisions, priced_constraints
from psrl_pyomo.models.formulation import Formulation
from psrl_pyomo.solvers.catalogue import (
    DIALECTS,
    FIRST_CLASS,
    TIME_LIMIT_OPTIONS,
    UNKNOWN_SOLVER,
    Dialect,
    Options,
    family,
    pyomo_silenced,
    pyomo_solver,
    solver_spec,
)
from psrl_pyomo.solvers.highs import HighsSolver
from psrl_pyomo.solvers.matrices import NotCompilable, Program, objective_scale
from psrl_pyomo.solvers.outcome import TOLERANCE, Duals, Outcome, Solution

INTEGER_TOLERANCE = 1e-5  # The loosest default among MILP solvers.

GRACE_SECONDS, GRACE_SHARE = 2.0, 0.25  # For reading the model and writing the answer, which its limit leaves out.
STRICT_GRACE_SECONDS = 0.8  # Where the limit is one on all of the work.


class ExternalSolver:
    def __init__(self, name: str, options: Mapping[str, Any]) -> None:
        self.name, self._options = name, dict(options)
        self._solver = pyomo_solver(name, self._options.pop("executable", None))
        self._dialect, self._features = DIALECTS.get(family(name), Dialect()), solver_spec(name).features
        self.attempts = len(self._dialect.attempts)
        self._end: float | None = None

    def stop_at(self, end: float) -> None:
        if self._dialect.time_option is None:
            raise InputError(f"give {self.name} its time limit as one of its own options, in the config file.")
        self._end = end

    def _timed(self, options: Options) -> Options:
        if self._end is None or (option := self._dialect.time_option) is None:
            return options
        own = {key: value for key, value in options.items() if key.lower() not in TIME_LIMIT_OPTIONS}
        return own | {option: max(round(self._end - time.monotonic()), 1)}  # GLPK takes whole seconds.

    def solve(self, instance: Model, attempt: int) -> Solution:
        """Solve a fresh instance, whose objective this rescales."""
        goals = list(instance.component_data_objects(pyo.Objective, active=True))
        if len(goals) != 1:
            return Solution(Outcome.FAILED, self.name, f"the model has {len(goals)} active objectives, not 1")
        goal, scale = goals[0], _scale(instance, goals[0])
        objective = goal.expr
        goal.set_value(objective / scale)
        variables = list(instance.component_data_objects(pyo.Var))
        integers = free_integers(variables)
        require_integers(self.name, integers)
        if (
            self._features.duals
            and instance.find_component("dual") is None
            and all(item.is_continuous() for item in variables)
        ):
            instance.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        by_kind = self._dialect.for_integers if integers else self._dialect.patience(len(variables))
        options = {**self._dialect.always, **self._dialect.attempts[attempt], **by_kind, **self._options}
        try:
            with pyomo_silenced():
                outcome, status, bound = self._run(instance, goal, self._dialect.options(options), bool(integers))
        except subprocess.TimeoutExpired:
            return Solution(Outcome.TIMED_OUT, self.name, "it went on past its time limit, and was stopped")
        except Exception as error:  # A solver can crash in many ways, and none of them means "infeasible".
            lines = (getattr(self._solver, "_log", None) or "").strip().splitlines()
            return Solution(Outcome.FAILED, self.name, "; ".join([str(error).strip()[:200], *lines[-2:]]))
        bound = None if bound is None else bound * scale
        if outcome is not Outcome.OPTIMAL and (outcome is not Outcome.TIMED_OUT or not len(instance.solutions)):
            return Solution(outcome, self.name, status, bound=bound)
        for variable in variables:
            set_within_bounds(variable, variable.value or 0.0)
        flawed = Outcome.FAILED if outcome is Outcome.OPTIMAL else outcome  # One that was stopped may have none yet.
        if (fault := _fault(instance, integers)) is not None:
            return Solution(flawed, self.name, f"{status}, but {fault}", bound=bound)
        occupation = loaded_occupation(instance)
        prices = duals = None
        if not integers and (slopes := _slopes(instance, int(goal.sense))) is not None:
            keys, rows = zip(*active_rows(instance), strict=True)
            duals, place = Duals(keys, slopes * scale), {id(row): at for at, row in enumerate(rows)}
            prices = {
                name: abs(duals.slopes.item(place[id(row)])) for name, row in priced_constraints(instance).items()
            }
        return Solution(outcome, self.name, status, float(pyo.value(objective)), occupation, prices, bound, duals)

    def _results(self, instance: Model, options: Options) -> Any:
        if self.name.endswith("_persistent"):
            self._solver.set_instance(instance)
        options = self._timed(options)
        with deadline(self._dialect.time_limit(options), strict=self._end is not None):
            return self._solver.solve(instance, load_solutions=False, options=options)

    def _run(self, instance: Model, goal: Any, options: Options, integers: bool) -> tuple[Outcome, str, float | None]:
        """Any solution is loaded. The number is a MILP's bound, unless its search is known to be complete."""
        results, bound = self._results(instance, options), None
        if self._dialect.undecided(results):  # With no objective it cannot be unbounded.
            goal.set_value(0 * decisions(instance)[0])
            results = self._results(instance, options)
            if self._dialect.undecided(results):
                outcome = Outcome.INFEASIBLE
            elif (outcome := self._dialect.outcome(self._solver, results)[0]) is Outcome.OPTIMAL:
                outcome = Outcome.UNBOUNDED
            return outcome, f"infeasible or unbounded, and then found {outcome}", None
        outcome, status = self._dialect.outcome(self._solver, results)
        stopped = integers and outcome is Outcome.TIMED_OUT
        if stopped or (integers and outcome is Outcome.OPTIMAL and self._dialect.may_leave_gap(self._solver, results)):
            bound = -math.inf if goal.is_minimizing() else math.inf
            with suppress(TypeError, ValueError):
                bound = float(self._dialect.bound(self._solver, results, goal.is_minimizing()))
        found = len(results.solution) > 0 and str(results.solver.termination_condition) != "intermediateNonInteger"
        if outcome is Outcome.OPTIMAL and not found:
            return Outcome.FAILED, f"{status}, but with no solution", None
        if outcome is Outcome.OPTIMAL or (stopped and found and len(results.solution(0).variable)):
            results.solver.status = pyo.SolverStatus.ok  # Pyomo loads nothing from a solver that was stopped.
            instance.solutions.load_from(results)
        return outcome, status, bound


def _fault(instance: Model, integers: Sequence[Any]) -> str | None:
    """What is wrong with the values that a solver gave, if anything is."""
    for variable in integers:
        if abs(variable.value - round(variable.value)) > INTEGER_TOLERANCE:
            return f"the integer {variable.name} is {variable.value:g}"
    excess = worst_violation(instance)
    return None if excess <= TOLERANCE else f"a constraint is broken by {excess:.2g}"


def loaded_occupation(instance: Model) -> Floats:
    return np.maximum([visits.value for visits in decisions(instance)], 0.0)


def free_integers(variables: Iterable[Any]) -> list[Any]:
    return [variable for variable in variables if not variable.is_continuous() and not variable.fixed]


def set_within_bounds(variable: Any, value: float) -> None:
    least, most = variable.bounds
    value = max(value, -math.inf if least is None else least)
    variable.set_value(min(value, math.inf if most is None else most), skip_validation=True)


def require_integers(name: str, integers: Sequence[Any]) -> None:
    if integers and not solver_spec(name).features.integers:
        raise InputError(
            f"{name} would treat the integer variable {integers[0].name} as continuous. "
            "Use a solver that takes integers: highs or glpk for a linear model, or scip."
        )


def _slopes(instance: Model, sense: int) -> Floats | None:
    """The solver's duals. If it gave none, HiGHS finds those of an LP."""
    if len(duals := instance.find_component("dual") or {}):
        return sense * np.array([duals.get(row, 0.0) for _, row in active_rows(instance)], dtype=float)
    try:
        program = Program(instance, {}, nonlinear=False)
    except NotCompilable:
        return None
    return HighsSolver(program, {}).solve(program.numbers({}), 0).duals


def _scale(instance: Model, goal: Any) -> float:
    parts = generate_standard_repn(goal.expr, quadratic=False)
    weights = instance.find_component("entropy_weight") if not parts.is_linear() else None
    sizes = [*parts.linear_coefs, *(pyo.value(weight) for weight in (weights or {}).values())]
    return objective_scale(np.array(sizes, dtype=float))


def worst_violation(instance: Model) -> float:
    """The most by which the variables' values break an active constraint, relative to their size."""
    worst = 0.0
    for constraint in instance.component_data_objects(pyo.Constraint, active=True):
        least, body, most = constraint.to_bounded_expression(evaluate_bounds=True)
        value = pyo.value(body, exception=False)
        if value is None or not math.isfinite(value):
            return math.inf
        excess = max(0.0 if least is None else least - value, 0.0 if most is None else value - most)
        if excess > TOLERANCE:
            excess /= 1 + sum(abs(variable.value) for variable in identify_variables(body))
        worst = max(worst, excess)
    return worst


@contextmanager
def deadline(seconds: float | None, strict: bool = False) -> Iterator[None]:
    """Kill the processes started in this block, with their own children, if it outlasts the limit."""
    if seconds is None:
        yield
        return
    own, expired = psutil.Process(), threading.Event()
    earlier = set(own.children())

    def stop() -> None:
        for child in set(own.children()) - earlier:
            expired.set()
            with suppress(psutil.Error):
                for process in (child, *child.children(recursive=True)):
                    with suppress(psutil.Error):
                        process.kill()

    timer = threading.Timer(seconds + (STRICT_GRACE_SECONDS if strict else seconds * GRACE_SHARE + GRACE_SECONDS), stop)
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        if expired.is_set():
            raise subprocess.TimeoutExpired("the solver", seconds)


def require_fit(name: str, options: Mapping[str, Any], formulation: Formulation) -> None:
    spec = solver_spec(name)
    if formulation.nonlinear and not (spec.features.nonlinear and (name in FIRST_CLASS or _takes_logs(name, options))):
        raise InputError(f'{name} cannot solve the entropy NLP. Use `nlp_solver="clarabel"` or ipopt.')
    if formulation.integers and not (
        spec.features.integers and (spec is not UNKNOWN_SOLVER or _takes_integers(name, options))
    ):
        raise InputError(f'{name} cannot solve a MILP. Use `lp_solver="highs"`, glpk, cbc or scip.')


def require_fit_for_edits(name: str, instance: Model) -> None:
    """For a solver that is handed the whole instance."""
    require_integers(name, free_integers(instance.component_data_objects(pyo.Var)))
    if not solver_spec(name).features.nonlinear:
        for part in instance.component_data_objects((pyo.Constraint, pyo.Objective), active=True):
            if (part.body if part.ctype is pyo.Constraint else part).polynomial_degree() not in (0, 1):
                raise InputError(
                    f'{name} solves only linear models, and {part.name} is not linear. Use `lp_solver="ipopt"`.'
                )


def _takes_logs(name: str, options: Mapping[str, Any]) -> bool:
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0.1, 1), initialize=0.5)
    model.goal = pyo.Objective(expr=model.x * pyo.log(model.x))
    return _finds(name, options, model, -1 / math.e)


def _takes_integers(name: str, options: Mapping[str, Any]) -> bool:
    model = pyo.ConcreteModel()
    model.x = pyo.Var(within=pyo.Integers, bounds=(0, 3))
    model.half = pyo.Constraint(expr=2 * model.x >= 1)
    model.goal = pyo.Objective(expr=model.x)
    return _finds(name, options, model, 1.0)


def _finds(name: str, options: Mapping[str, Any], model: Model, optimum: float) -> bool:
    place = {key: value for key, value in options.items() if key == "executable"}
    found = ExternalSolver(name, place).solve(model, 0).objective
    return found is not None and abs(found - optimum) < 1e-3
