"""The result of `plan` and `certify`."""

from dataclasses import dataclass, field

from psrl_pyomo.mdp.policy import Policy
from psrl_pyomo.planners.certified.needs import DataNeed
from psrl_pyomo.safety.certificate import Certificate


@dataclass(frozen=True)
class PlanResult:
    """What `plan` or `certify` found. An attribute that does not apply is None.

    Attributes:
        status: "certified" or "uncertified"; for the paper's planners, "optimal" or "infeasible".
        p: The risk limit.
        guarantee: What makes the policy safe: "certified" (a certificate), "radii" (the paper's proof), or "none".
        policy: The policy that `plan` found, or the one given to `certify`, even if it is uncertified.
        certificate: The proof of the bound, which `verify` checks.
        risk_bound: An upper confidence bound on the policy's risk. From `certify` it may be above p.
        estimated_cost: The policy's expected cost in the model estimated from the log.
        objective: For the paper's planners, the optimal objective, exploration bonus included.
        occupation: For the paper's planners, rows `(state, action, expected visits)` of the solved model.
        episodes: The `episodes` given to `plan`. None if it was left to its default.
        reason: Why `plan` found no policy.
        least_p: If `plan` found none, the least limit that the log certifies, rounded up.
        needs_data: Up to ten pairs where more data would help most, each with `state`, `action`, `visits` and
            `added_risk`.
        data_factor: About how many times as much data would give a plan. None too if no amount of the same kind would.
        estimated_risk: If `certify` fails, the risk under the logged frequencies, with untried pairs taken as harmless.
            It is no bound.
        waived: The failed checks on the log that `assume` went on despite.
        unchecked: The checks that the log did not allow.
    """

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
    waived: list[str] = field(default_factory=list)
    unchecked: list[str] = field(default_factory=list)
