"""The result of `plan` and `certify`."""

from dataclasses import dataclass

from psrl_pyomo.mdp.policy import Policy
from psrl_pyomo.planners.certified.needs import DataNeed
from psrl_pyomo.safety.certificate import Certificate


@dataclass(frozen=True)
class PlanResult:
    """`status` is `certified` or `uncertified`, or for the paper's planners `optimal` or `infeasible`."""

    status: str
    p: float
    guarantee: str
    policy: Policy | None = None
    certificate: Certificate | None = None
    risk_bound: float | None = None
    estimated_cost: float | None = None
    objective: float | None = None
    occupation: list[tuple[str, str, float]] | None = None
    episodes: int | None = None
    reason: str | None = None
    least_p: float | None = None
    needs_data: list[DataNeed] | None = None
    data_factor: float | None = None
    estimated_risk: float | None = None
