"""Which solvers to use, and with what options."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from psrl_pyomo.fileio.documents import Schema

Handover = Literal["compiled", "portal"]  # How a Pyomo model gets to a solver.
SolverName = Annotated[str, BeforeValidator(lambda name: name.strip().lower() if isinstance(name, str) else name)]
# For HiGHS. A policy's basis is diagonally dominant. Scaled and pivoted loosely, its factors blow up on large grids.
STRICT_PIVOTS = {"factor_pivot_threshold": 0.5, "simplex_scale_strategy": 0}


class Solvers(Schema):
    """The `[solvers]` table.

    Attributes:
        lp: The solver for linear programs, by default "highs".
        nlp: The solver for the entropy NLP, by default "clarabel".
        options: A table for each solver, such as `[solvers.options.glpk]` with `tmlim = 60`. Options go to the solver
            as they are, except `executable`, which is its path.
    """

    lp: SolverName = "highs"
    nlp: SolverName = "clarabel"
    options: dict[SolverName, dict[str, Any]] = Field(default_factory=dict)

    def with_strict_pivots(self) -> "Solvers":
        return self.model_copy(
            update={"options": self.options | {"highs": STRICT_PIVOTS | self.options.get("highs", {})}}
        )
