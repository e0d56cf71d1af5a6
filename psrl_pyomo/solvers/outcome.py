"""Say what a solve came to, in the same terms for every solver."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, Literal

from psrl_pyomo.mdp.space import Floats
from psrl_pyomo.mdp.task import RISK

TOLERANCE = 1e-6  # The most by which a solution may break a constraint, relative to the constraint's size.

Handover = Literal["compiled", "portal"]  # How a Pyomo model gets to a solver.


class Outcome(StrEnum):
    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    TIMED_OUT = "timed out"
    FAILED = "failed"


# The solver answered the question. No other outcome may be taken for "infeasible".
SETTLED = frozenset({Outcome.OPTIMAL, Outcome.INFEASIBLE})


@dataclass(frozen=True)
class Duals:
    """The slope of the objective, taken as one to minimise, in the bound of each row."""

    rows: Sequence[tuple[str, Any]]  # Each constraint's name and index.
    slopes: Floats

    def by_constraint(self) -> dict[str, dict[Any, float]]:
        found: dict[str, dict[Any, float]] = {}
        for (name, index), slope in zip(self.rows, self.slopes.tolist(), strict=True):
            found.setdefault(name, {})[index] = slope
        return found


@dataclass(frozen=True)
class Solution:
    """An outcome with the solver's own words. If optimal, `occupation` is γ then β, clipped at 0.

    `prices` has the duals of the limits and budgets by name, where there are any. A MILP that timed out may have an
    occupation too. No objective is better than its `bound`. By columns, the objective is within `gap` of the best.
    """

    outcome: Outcome
    solver: str
    raw_status: str
    objective: float | None = None
    occupation: Floats | None = None
    prices: Mapping[str, float] | None = None
    bound: float | None = None
    duals: Duals | None = None
    gap: float | None = None

    @property
    def risk_price(self) -> float | None:
        return None if self.prices is None else self.prices.get(RISK, 0.0)

    def __str__(self) -> str:
        return f"{self.solver}: {self.outcome} ({self.raw_status})"
