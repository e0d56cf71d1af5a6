"""The route by columns, for the paper's two models."""

from __future__ import annotations

from typing import TYPE_CHECKING

from psrl_pyomo.errors import InputError, logger
from psrl_pyomo.mdp import TableTask, Task
from psrl_pyomo.planners.routes.route import Compiled, Route
from psrl_pyomo.solvers.config import Solvers

if TYPE_CHECKING:
    from psrl_pyomo.planners.paper.full_model import ExtendedModel, Wanted

MANY_SPLITS = 3000  # From about this many h and g, columns are quicker than the compiled full model.


class ByColumns(Route):
    """Solves a small model with a few kernels for each pair, and adds kernels until none would help."""

    name, models = "columns", ("extended", "entropy")

    def is_preferred(self, model: str | None, task: Task) -> bool:
        return isinstance(task, TableTask) and task.support.n_moves * (1 + task.space.recoverable) >= MANY_SPLITS

    def extended_model(self, wanted: Wanted, solvers: Solvers) -> ExtendedModel:
        """The full model takes over from it where a change or a solver does not fit."""
        from psrl_pyomo.planners.paper.column_generation import ColumnGeneration, NotByColumns

        try:
            return ColumnGeneration(wanted, solvers, self.name)
        except NotByColumns as reason:
            cause = f"this cannot be solved by columns, as {reason}"
        try:
            full = Compiled().extended_model(wanted, solvers)
        except InputError as error:
            raise InputError(f"{cause}; and {error}") from None
        logger.warning(f"{cause}. The full model is solved, which may be far slower.")
        return full
