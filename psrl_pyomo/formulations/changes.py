"""Telling the rows that a user added or changed from the shipped ones.

- Linear constraints are compiled with the rest. A change that reads the data's values, or has integers or nonlinear
  terms, goes through Pyomo with a warning. If the NLP's objective is not the shipped one, Ipopt takes Clarabel's place.
  Ipopt would treat integers as continuous, so it is never given any.
- By columns, a change that uses `h`, `g` or `radius`, alters the flows or the length limit, or has integers, gets the
  full model with a warning.
- `probability[x, a, y]` is the true probability in `solve`, and the estimate in a learner. Pick moves from `MOVES` by
  their names, and not by that value, which is 0 until the move is seen.
- The extended models offer Params that they do not read themselves: `baseline_before`, `baseline_after`, `pair_visits`
  and `radius_scale`.
- A change to the flow equations or to a limit's own row cannot be honoured, and is named as the cause.
- Under a horizon the model has a copy of each state for each step, and names `x` after t steps `x@t`.
- Your constraints say nothing of states that the estimated model never reaches. A run's summary lists them under
  `constraints`, with their true values if the model is known. Regret is measured against the optimum without them.
- Where policies are mixed for a certificate, your rows are checked again on the mixture, and one that breaks them is
  dropped. The gate `certificate` first tries mixing in the model's own safest solution.
- The portfolio learner refuses a changed model, and `plan` then uses replay only if you ask for it.
- Prices are then the solver's, or HiGHS's if it gives none. A model with integers has none.
"""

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
