"""Telling the rows that a user added or changed from the shipped ones."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from psrl_pyomo.errors import listing
from psrl_pyomo.formulations.common import Model
from psrl_pyomo.formulations.formulation import Edits, Formulation, Values

FLOW_ROWS = ("flow_before", "flow_after")
LIMIT_ROWS = ("risk_limit", "limit_row", "budget_row")


def _compared(formulation: Formulation, values: Values, instance: Model) -> Iterator[tuple[Any, Any]]:
    """Each shipped row, with the instance's own if that is the same, and otherwise None."""
    for shipped in replace(formulation, edits=Edits()).instance(values).component_data_objects(pyo.Constraint):
        own = instance.find_component(shipped.parent_component().name)
        row = own[shipped.index()] if own is not None and shipped.index() in own else None
        is_same = row is not None and row.active and _numbers(row) == _numbers(shipped)
        yield shipped, (row if is_same else None)


def unchanged_rows(formulation: Formulation, values: Values, instance: Model) -> list[Any]:
    return [own for _, own in _compared(formulation, values, instance) if own is not None]


def changed_rows(formulation: Formulation, values: Values, families: Sequence[str] | None = None) -> list[str]:
    """The names of the shipped rows, of these families or of any, that the edits change or switch off."""
    changed = [shipped for shipped, own in _compared(formulation, values, formulation.instance(values)) if own is None]
    return [row.name for row in changed if families is None or row.parent_component().name in families]


def all_numbers(instance: Model) -> list[Any]:
    """What its rows and bounds come to."""
    rows = [_numbers(row) for row in instance.component_data_objects(pyo.Constraint, active=True)]
    return rows + [(variable.bounds, variable.fixed) for variable in instance.component_data_objects(pyo.Var)]


def unhonoured(rows: Sequence[str]) -> str:
    return (
        f"your change alters or removes {listing(rows, 3)}, which cannot be honoured: every policy is judged by the "
        "problem's own transitions and limits. Change those in the problem, and only add to the model."
    )


def _numbers(constraint: Any) -> tuple[Any, ...]:
    """What tells a shipped row from one that the user has changed."""
    parts = generate_standard_repn(constraint.body, quadratic=False)
    variables = [(variable.parent_component().name, variable.index()) for variable in parts.linear_vars]
    return constraint.lb, constraint.ub, parts.constant, parts.linear_coefs, variables, parts.is_linear()
