"""Saying how each further limit, budget and added constraint is held, and what its value is."""

from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo

from psrl_pyomo.formulations.changes import unchanged_rows
from psrl_pyomo.formulations.common import all_visits
from psrl_pyomo.formulations.formulation import Formulation, Values
from psrl_pyomo.mdp import Task
from psrl_pyomo.numerics.arrays import Floats
from psrl_pyomo.planners.outcomes import Guarantee, Held
from psrl_pyomo.solvers.catalogue import pyomo_silenced


def held_requirements(
    task: Task, guarantee: Guarantee, bounds: Mapping[str, float], **figures: Mapping[str, float]
) -> dict[str, Held]:
    """`limits` and `budgets` by name. A budget is never proved, so at best it holds under the estimate."""
    estimated = Guarantee.ESTIMATE if guarantee in (Guarantee.CERTIFIED, Guarantee.ESTIMATE) else Guarantee.NONE

    def entry(name: str, limit: float, standing: Guarantee) -> dict[str, Any]:
        found = {key: values.get(name) for key, values in figures.items()}
        return {"limit": limit, "guarantee": standing.value, "bound": bounds.get(name), **found}

    return {
        "limits": {limit.name: entry(limit.name, limit.p, guarantee) for limit in task.limits},
        "budgets": {budget.name: entry(budget.name, budget.limit, estimated) for budget in task.budgets},
    }


def held_constraints(formulation: Formulation, values: Values, occupation: Floats | None, key: str) -> Held:
    """A user's own rows, with the value of each at an occupation. It has none if it needs variables of the user's."""
    with pyomo_silenced():
        instance = formulation.instance(values)
        shipped = set(map(id, unchanged_rows(formulation, values, instance)))
    if occupation is not None:
        for (_, visits), value in zip(all_visits(instance), occupation.tolist(), strict=True):
            visits.set_value(value, skip_validation=True)
        if hasattr(instance, "h_split"):
            for split, whole in ((instance.h, instance.gamma), (instance.g, instance.beta)):
                for move, part in split.items():
                    part.set_value(whole[move[:2]].value * pyo.value(instance.estimate[move]), skip_validation=True)
    found = {}
    for row in instance.component_data_objects(pyo.Constraint, active=True):
        if id(row) not in shipped:
            with pyomo_silenced():
                value = None if occupation is None else pyo.value(row.body, exception=False)
            found[row.name] = {"at_least": row.lb, "limit": row.ub, "guarantee": Guarantee.ESTIMATE.value, key: value}
    return found
