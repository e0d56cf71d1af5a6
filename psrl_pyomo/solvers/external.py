"""Hand a whole instance to any solver that Pyomo knows, and check what it gives back.

Solvers differ in their options and statuses. A `Dialect` for each turns those into our own terms.
"""

import math
import re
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
from psrl_pyomo.models.portals import Formulation
from psrl_pyomo.solvers.catalogue import (
    FIRST_CLASS,
    TIME_LIMITS,
    UNKNOWN_SOLVER,
    family,
    pyomo_silenced,
    pyomo_solver,
    solver_spec,
    time_limit,
)
from psrl_pyomo.solvers.highs import HIGHS_INTEGERS, HighsSolver
from psrl_pyomo.solvers.matrices import NotCompilable, Program, objective_scale
from psrl_pyomo.solvers.outcome import TOLERANCE, Duals, Outcome, Solution

Options = dict[str, Any]

INTEGER_TOLERANCE = 1e-5  # The loosest default among MILP solvers.
GRACE_SECONDS, GRACE_SHARE = 2.0, 0.25  # For reading the model and writing the answer, which its limit leaves out.
STRICT_GRACE_SECONDS = 0.8  # Where the limit is one on all of the work.
CONDITIONS = {
    "optimal": Outcome.OPTIMAL,
    "locallyOptimal": Outcome.OPTIMAL,
    "globallyOptimal": Outcome.OPTIMAL,
    "infeasible": Outcome.INFEASIBLE,
    "unbounded": Outcome.UNBOUNDED,
    "feasible": Outcome.TIMED_OUT,
    "intermediateNonInteger": Outcome.TIMED_OUT,
    "maxTimeLimit": Outcome.TIMED_OUT,
    "maxIterations": Outcome.TIMED_OUT,
    "maxEvaluations": Outcome.TIMED_OUT,
}


class ExternalSolver:
    def __init__(self, name: str, options: Mapping[str, Any]) -> None:
        self.name = name
        self._options = dict(options)
        self._solver = pyomo_solver(name, self._options.pop("executable", None))
        self._dialect = DIALECTS.get(family(name), Dialect())
        self.attempts = len(self._dialect.attempts)
        self._end: float | None = None

    def stop_at(self, end: float) -> None:
        if self._dialect.time_option is None:
            raise InputError(f"give {self.name} its time limit as one of its own options, in the config file.")
        self._end = end

    def solve(self, instance: Model, attempt: int) -> Solution:
        """Solve a fresh instance, whose objective this rescales."""
        goals = list(instance.component_data_objects(pyo.Objective, active=True))
        if len(goals) != 1:
            return Solution(Outcome.FAILED, self.name, f"the model has {len(goals)} active objectives, not 1")
        goal = goals[0]
        scale = _scale(instance, goal)
        objective = goal.expr
        goal.set_value(objective / scale)
        variables = list(instance.component_data_objects(pyo.Var))
        integers = _free_integers(variables)
        _require_integers(self.name, integers)
        has_duals = solver_spec(self.name).features.duals and all(item.is_continuous() for item in variables)
        if has_duals and instance.find_component("dual") is None:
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

    def _run(self, instance: Model, goal: Any, options: Options, integers: bool) -> tuple[Outcome, str, float | None]:
        """Solve, and load any solution. Return the outcome, the status, and an unfinished MILP's bound."""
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

    def _results(self, instance: Model, options: Options) -> Any:
        if self.name.endswith("_persistent"):
            self._solver.set_instance(instance)
        if self._end is not None and (option := self._dialect.time_option) is not None:
            options = {key: value for key, value in options.items() if key.lower() not in TIME_LIMITS}
            options[option] = max(round(self._end - time.monotonic()), 1)  # GLPK takes whole seconds.
        with _deadline(time_limit(options), strict=self._end is not None):
            return self._solver.solve(instance, load_solutions=False, options=options)


def _fault(instance: Model, integers: Sequence[Any]) -> str | None:
    """Say what is wrong with the values that a solver gave, if anything is."""
    for variable in integers:
        if abs(variable.value - round(variable.value)) > INTEGER_TOLERANCE:
            return f"the integer {variable.name} is {variable.value:g}"
    excess = worst_violation(instance)
    return None if excess <= TOLERANCE else f"a constraint is broken by {excess:.2g}"


def loaded_occupation(instance: Model) -> Floats:
    return np.maximum([visits.value for visits in decisions(instance)], 0.0)


def _free_integers(variables: Iterable[Any]) -> list[Any]:
    return [variable for variable in variables if not variable.is_continuous() and not variable.fixed]


def set_within_bounds(variable: Any, value: float) -> None:
    least, most = variable.bounds
    value = max(value, -math.inf if least is None else least)
    variable.set_value(min(value, math.inf if most is None else most), skip_validation=True)


def _require_integers(name: str, integers: Sequence[Any]) -> None:
    if integers and not solver_spec(name).features.integers:
        raise InputError(
            f"{name} would treat the integer variable {integers[0].name} as continuous. "
            "Use a solver that takes integers: highs or glpk for a linear model, or scip."
        )


def _slopes(instance: Model, sense: int) -> Floats | None:
    """Return the solver's duals. If it gave none, HiGHS finds those of an LP."""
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
    """Return the most by which the variables' values break an active constraint, relative to their size."""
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
def _deadline(seconds: float | None, strict: bool = False) -> Iterator[None]:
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
    """Refuse a solver that cannot solve this kind of model. One that we do not know is tried on a tiny one."""
    spec = solver_spec(name)
    if formulation.nonlinear and not (spec.features.nonlinear and (name in FIRST_CLASS or _takes_logs(name, options))):
        raise InputError(f'{name} cannot solve the entropy NLP. Use `nlp_solver="clarabel"` or ipopt.')
    if formulation.integers and not (
        spec.features.integers and (spec is not UNKNOWN_SOLVER or _takes_integers(name, options))
    ):
        raise InputError(f'{name} cannot solve a MILP. Use `lp_solver="highs"`, glpk, cbc or scip.')


def require_fit_for_edits(name: str, instance: Model) -> None:
    """Refuse a changed instance with integers or nonlinear terms that this solver cannot take."""
    _require_integers(name, _free_integers(instance.component_data_objects(pyo.Var)))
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


class Dialect:
    """A solver's options and statuses, by default as Pyomo has them.

    `attempts` has the options of each try, and `time_option` limits a solve's seconds. The options `for_integers` go to
    a MILP alone.
    """

    attempts: tuple[Options, ...] = ({}, {})

    def __init__(self, time_option: str | None = None, for_integers: Options | None = None, **always: Any) -> None:
        self.time_option, self.for_integers, self.always = time_option, for_integers or {}, always

    def patience(self, n_variables: int) -> Options:
        """Return the options that end a stall on a model with no integers, so that the next try gets its turn."""
        return {}

    def undecided(self, results: Any) -> bool:
        """Whether it only says that the model is infeasible or unbounded. SCIP's plugin calls that infeasible."""
        said = f"{results.solver.termination_condition} {results.solver.message}"
        return "infeasibleorunbounded" in said.lower().replace(" ", "")

    def may_leave_gap(self, solver: Any, results: Any) -> bool:
        """Whether its "optimal" for a MILP may only mean near to its bound."""
        return True

    def bound(self, solver: Any, results: Any, minimising: bool) -> Any:
        """Return what no objective of a MILP is better than, if the solver says."""
        return results.problem.lower_bound if minimising else results.problem.upper_bound

    def options(self, options: Options) -> Options:
        return options

    def outcome(self, solver: Any, results: Any) -> tuple[Outcome, str]:
        status = str(results.solver.termination_condition)
        return CONDITIONS.get(status, Outcome.FAILED), status


class Glpk(Dialect):
    attempts = ({}, {"nopresol": ""}, {"noscale": "", "nopresol": ""}, {"xcheck": "", "nopresol": ""})
    # Its status is `other` for both infeasible and unbounded, and only its log tells them apart.
    LOG_WORDS = {
        "NO PRIMAL FEASIBLE": Outcome.INFEASIBLE,
        "HAS NO FEASIBLE": Outcome.INFEASIBLE,
        "NO INTEGER FEASIBLE": Outcome.INFEASIBLE,
        "UNBOUNDED": Outcome.UNBOUNDED,
        "NO DUAL FEASIBLE": Outcome.UNBOUNDED,
        "LIMIT EXCEEDED": Outcome.TIMED_OUT,
        "GAP TOLERANCE REACHED": Outcome.OPTIMAL,
    }

    def patience(self, n_variables: int) -> Options:
        """Limit the time, as its simplex can cycle for ever on a small LP and has no limit on iterations."""
        return {"tmlim": 3 + n_variables**2 // 10**6}

    def options(self, options: Options) -> Options:
        """Turn True and False into switches, which take no value."""
        return {key: "" if value is True else value for key, value in options.items() if value is not False}

    def outcome(self, solver: Any, results: Any) -> tuple[Outcome, str]:
        outcome, status = super().outcome(solver, results)
        if outcome is Outcome.OPTIMAL:
            return outcome, status
        lines = solver._log.splitlines()
        told = ((meaning, line) for line in lines for words, meaning in self.LOG_WORDS.items() if words in line)
        return next(told, (Outcome.FAILED, status))

    def may_leave_gap(self, solver: Any, results: Any) -> bool:
        return "GAP TOLERANCE REACHED" in solver._log

    def bound(self, solver: Any, results: Any, minimising: bool) -> Any:
        said = re.findall(r"[<>]=\s+(-?\d\S*)", solver._log)
        return said[-1] if said else None


class Cbc(Dialect):
    LAST_DIGIT = 1e-3  # Of the bound as it prints it.

    def may_leave_gap(self, solver: Any, results: Any) -> bool:
        return "within gap tolerance" in solver._log or "Exiting as integer gap" in solver._log

    def bound(self, solver: Any, results: Any, minimising: bool) -> Any:
        said = re.search(r"(?:Lower|Upper) bound:\s+(\S+)", solver._log)
        if said is None:
            return None
        return float(said[1]) + (-self.LAST_DIGIT if minimising else self.LAST_DIGIT)


class Scip(Dialect):
    def outcome(self, solver: Any, results: Any) -> tuple[Outcome, str]:
        if "gap limit reached" in str(results.solver.message):
            return Outcome.OPTIMAL, "gap limit reached"
        return super().outcome(solver, results)

    def bound(self, solver: Any, results: Any, minimising: bool) -> Any:
        return getattr(results.solver, "dual_bound", None)


class Ipopt(Dialect):
    # Its own defaults call barely infeasible models optimal.
    STRICT: Options = {
        "bound_relax_factor": 0,
        "tol": 1e-9,
        "constr_viol_tol": 1e-9,
        "acceptable_constr_viol_tol": 1e-9,
    }
    # The objective is off by about `tol` for each bound and row, times the size of its coefficients.
    attempts = (STRICT | {"tol": 1e-11}, STRICT | {"mu_strategy": "adaptive"}, STRICT | {"tol": 1e-7, "mu_init": 1e-3})

    def outcome(self, solver: Any, results: Any) -> tuple[Outcome, str]:
        return super().outcome(solver, results)[0], str(results.solver.message).replace("\\x3a", ":")


DIALECTS = {
    "glpk": Glpk("tmlim", {"nointopt": ""}),
    "ipopt": Ipopt("max_cpu_time"),
    "scip": Scip("limits/time", {"presolving/maxrounds": 0}, **{"numerics/feastol": 1e-9}),
    "cbc": Cbc("sec", {"preprocess": "off", "integerT": 1e-9}),
    "highs": Dialect("time_limit", HIGHS_INTEGERS, mip_rel_gap=1e-9),
    "gurobi": Dialect("TimeLimit", MIPGap=1e-9),
    "cplex": Dialect("timelimit"),
}
