"""Checking a given occupation against the constraints that a user added to a model."""

from dataclasses import replace
from typing import Any

import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from psrl_pyomo.formulations.common import all_visits
from psrl_pyomo.formulations.formulation import Edits, Values
from psrl_pyomo.mdp.space import Floats
from psrl_pyomo.solvers.catalogue import pyomo_silenced
from psrl_pyomo.solvers.external import worst_violation
from psrl_pyomo.solvers.outcome import TOLERANCE, Outcome
from psrl_pyomo.solvers.session import Session


def meets_added_constraints(session: Session, values: Values, occupation: Floats) -> bool:
    with pyomo_silenced():
        instance = session.formulation.instance(values)
        plain = replace(session.formulation, edits=Edits()).instance(values)
    for shipped in plain.component_data_objects(pyo.Constraint):
        own = instance.find_component(shipped.parent_component().name)
        if own is not None and shipped.index() in own and _numbers(own[shipped.index()]) == _numbers(shipped):
            own[shipped.index()].deactivate()
    for (_, visits), value in zip(all_visits(instance), occupation.tolist(), strict=True):
        least, most = (visits.value, visits.value) if visits.fixed else visits.bounds
        slack = TOLERANCE * (1 + value)
        if (least is not None and value < least - slack) or (most is not None and value > most + slack):
            return False
        visits.fix(value, skip_validation=True)
    if all(variable.fixed for variable in instance.component_data_objects(pyo.Var)):
        return worst_violation(instance) <= TOLERANCE
    # The user has variables of their own, and a solver must say whether some values of them fit.
    for (_, visits), value in zip(all_visits(instance), occupation.tolist(), strict=True):
        visits.unfix()
        visits.bounds = (max(value - TOLERANCE * (1 + value), 0), value + TOLERANCE * (1 + value))
    return session.instance_solver().solve(instance, 0).outcome is Outcome.OPTIMAL


def _numbers(constraint: Any) -> tuple[Any, ...]:
    """What tells a shipped row from one that the user has changed."""
    parts = generate_standard_repn(constraint.body, quadratic=False)
    variables = [(variable.parent_component().name, variable.index()) for variable in parts.linear_vars]
    return constraint.lb, constraint.ub, parts.constant, parts.linear_coefs, variables, parts.is_linear()
