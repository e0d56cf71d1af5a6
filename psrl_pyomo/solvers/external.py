"""Any solver that Pyomo knows, handed a whole instance."""

import math
import subprocess
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import identify_variables
from pyomo.repn import generate_standard_repn

from psrl_pyomo.errors import InputError
from psrl_pyomo.formulations.common import Model, decisions
from psrl_pyomo.solvers.answers import objective_scale
from psrl_pyomo.solvers.catalogue import pyomo_silenced, pyomo_solver, solver_spec
from psrl_pyomo.solvers.deadline import deadline
from psrl_pyomo.solvers.dialects import DIALECTS, Dialect
from psrl_pyomo.solvers.outcome import TOLERANCE, Outcome, Solution

INTEGER_TOLERANCE = 1e-5  # The loosest default among MILP solvers.


class ExternalSolver:
    def __init__(self, name: str, options: Mapping[str, Any]) -> None:
        self.name, self._options = name, dict(options)
        self._solver = pyomo_solver(name, self._options.pop("executable", None))
        self._dialect, self._features = DIALECTS.get(name, Dialect()), solver_spec(name).features
        self.attempts = len(self._dialect.attempts)

    def solve(self, instance: Model, attempt: int) -> Solution:
        """Solve a fresh instance, whose objective this rescales."""
        goals = list(instance.component_data_objects(pyo.Objective, active=True))
        if len(goals) != 1:
            return Solution(Outcome.FAILED, self.name, f"the model has {len(goals)} active objectives, not 1")
        goal, scale = goals[0], _scale(instance, goals[0])
        objective = goal.expr
        goal.set_value(objective / scale)
        variables = list(instance.component_data_objects(pyo.Var))
        integers = [variable for variable in variables if not variable.is_continuous() and not variable.fixed]
        if integers and not self._features.integers:
            raise InputError(
                f"{self.name} would treat the integer variable {integers[0].name} as continuous. "
                "Use a solver that takes integers: highs or glpk for a linear model, or scip."
            )
        if (
            self._features.duals
            and instance.find_component("dual") is None
            and all(item.is_continuous() for item in variables)
        ):
            instance.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        try:
            with pyomo_silenced():
                outcome, status = self._run(instance, attempt)
        except subprocess.TimeoutExpired:
            return Solution(Outcome.TIMED_OUT, self.name, "it went on past its time limit, and was stopped")
        except Exception as error:  # A solver can crash in many ways, and none of them means "infeasible".
            lines = (getattr(self._solver, "_log", None) or "").strip().splitlines()
            return Solution(Outcome.FAILED, self.name, "; ".join([str(error).strip()[:200], *lines[-2:]]))
        if outcome is not Outcome.OPTIMAL:
            return Solution(outcome, self.name, status)
        for variable in variables:
            least, most = variable.bounds
            value = max(variable.value or 0.0, -math.inf if least is None else least)
            variable.set_value(min(value, math.inf if most is None else most), skip_validation=True)
        if (
            stray := next((item for item in integers if abs(item.value - round(item.value)) > INTEGER_TOLERANCE), None)
        ) is not None:
            return Solution(Outcome.FAILED, self.name, f"{status}, but the integer {stray.name} is {stray.value:g}")
        if not (excess := worst_violation(instance)) <= TOLERANCE:
            return Solution(Outcome.FAILED, self.name, f"{status}, but a constraint is broken by {excess:.2g}")
        occupation = np.maximum([visits.value for visits in decisions(instance)], 0.0)
        duals = instance.find_component("dual") or {}
        price = abs(duals.get(instance.find_component("risk_limit"), 0.0)) * scale
        return Solution(outcome, self.name, status, float(pyo.value(objective)), occupation, price)

    def _run(self, instance: Model, attempt: int) -> tuple[Outcome, str]:
        options = self._dialect.options({**self._dialect.attempts[attempt], **self._options})
        if self.name.endswith("_persistent"):
            self._solver.set_instance(instance)
        with deadline(self._dialect.time_limit(options)):
            results = self._solver.solve(instance, load_solutions=False, options=options)
        outcome, status = self._dialect.outcome(self._solver, results)
        if outcome is Outcome.OPTIMAL:
            if not len(results.solution):
                return Outcome.FAILED, f"{status}, but with no solution"
            instance.solutions.load_from(results)
        return outcome, status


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
