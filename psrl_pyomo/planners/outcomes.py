"""What a plan can come to. The values are stored in run folders and printed as JSON, so they never change."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from psrl_pyomo.solvers.outcome import Outcome

Held = dict[str, dict[str, Any]]  # By name, what is known of each further limit, budget or constraint.


class Guarantee(StrEnum):
    """What stands behind a planner's policies."""

    CERTIFIED = "certified"
    RADII = "radii"
    FINAL = "final"  # Only the policy that the run ends with is certified, and none that it played on the way.
    BASELINE = "baseline"
    ESTIMATE = "estimate"  # It holds in the estimated model, and may not in the true one.
    NONE = "none"

    def confidence(self, delta: float) -> float | None:
        """The chance that every policy which it covers is safe."""
        return {Guarantee.CERTIFIED: 1 - delta, Guarantee.FINAL: 1 - delta, Guarantee.RADII: 1 - 2 * delta}.get(self)


class Reason(StrEnum):
    """Why there is no new policy."""

    PLANNED = ""
    BASELINE_ALGORITHM = "baseline algorithm"
    DECLINED = "planner declined"
    INFEASIBLE = "infeasible"
    UNCERTIFIED = "uncertified"
    REFUSED_BY_RADII = "refused by the radii gate"
    NEVER_ENDS = "no certified policy is seen to end"
    BREAKS_CONSTRAINTS = "no certified policy meets the added constraints"
    BREAKS_LIMITS = "no certified policy meets the other limits and budgets"
    DEARER = "no certified policy seems cheaper"
    SOLVER_FAILED = "solver failed"
    SOLVER_TIMED_OUT = "solver timed out"
    SOLVER_UNBOUNDED = "solver unbounded"

    @property
    def solver_trouble(self) -> bool:
        return self in (Reason.SOLVER_FAILED, Reason.SOLVER_TIMED_OUT, Reason.SOLVER_UNBOUNDED)

    @property
    def lacks_data(self) -> bool:
        return self in (Reason.INFEASIBLE, Reason.UNCERTIFIED)


OTHER_GATES = (
    "The paper's radii do not show the plan to be safe. "
    '`gate="certificate"` mixes it with a safer policy until a certificate holds, and `gate="none"` plays it with no '
    "guarantee."
)
UNSOLVED = {
    Outcome.INFEASIBLE: Reason.INFEASIBLE,
    Outcome.UNBOUNDED: Reason.SOLVER_UNBOUNDED,
    Outcome.TIMED_OUT: Reason.SOLVER_TIMED_OUT,
    Outcome.FAILED: Reason.SOLVER_FAILED,
}


@dataclass(frozen=True)
class DataNeed:
    """A pair, its visits so far, and about how much its uncertainty adds to the bound."""

    state: str
    action: str
    visits: int
    added_risk: float
