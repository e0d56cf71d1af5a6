"""`data_portal`: the data for one of the AbstractModels."""

from typing import Any

from psrl_pyomo.formats.problems import ProblemLike, load_problem
from psrl_pyomo.logs.counting import LogLike
from psrl_pyomo.runs.models import bind_model


def data_portal(
    problem: ProblemLike, model: str = "known", *, log: LogLike | None = None, episodes: int | None = None
) -> Any:
    """The DataPortal for a model's `create_instance`. All but the `known` model take counts from `log`."""
    formulation, values = bind_model(load_problem(problem), model, log, episodes)
    return formulation.portal(values)
