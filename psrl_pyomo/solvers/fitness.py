"""Whether a solver can do a model at all, asked before any work is done."""

import math
from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo

from psrl_pyomo.errors import InputError
from psrl_pyomo.formulations.common import Model
from psrl_pyomo.formulations.formulation import Formulation
from psrl_pyomo.solvers.catalogue import FIRST_CLASS, UNKNOWN_SOLVER, solver_spec
from psrl_pyomo.solvers.external import ExternalSolver, free_integers, require_integers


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
