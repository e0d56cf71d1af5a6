"""The result of `plan` and `certify`."""

from dataclasses import dataclass, field

from psrl_pyomo.display import Shown
from psrl_pyomo.mdp import Playable
from psrl_pyomo.planners.outcomes import DataNeed, Held
from psrl_pyomo.safety.certificate import Certificate
from psrl_pyomo.safety.kind import RanOut


@dataclass(frozen=True, repr=False)
class PlanResult(Shown):
    """What `plan` or `certify` found. An attribute that does not apply is None.

    Attributes:
        status: "certified" or "uncertified"; for the paper's planners, also "optimal" or "infeasible", or "feasible"
            for a `solution` from outside.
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
        evidence: The kind that gave the bound, or the least p: "intervals", "replay" or "episodes".
        claim: What the bound is about: the "policy", or the "logged behaviour" that wrote the log.
        ran_out: If nothing is certified by replay: the pairs whose logged steps its walkers used up.
        more_episodes_needed: If nothing is certified: about how many more episodes would do, if any number would.
        advice: What a log in order, or another gate, would have allowed.
        limits: By name, each further limit: its `limit`, its `bound` if proved, its `estimate`, and its `guarantee`,
            which is "certified", or under the paper's radii "estimate", as it holds only in the estimated model.
        budgets: The same for each budget, which is never proved.
        constraints: The same for each constraint that you added to the model.
        logged_cost: Beside `estimated_cost`, the mean cost of an episode in the log, if it shows that.
        prices: For the paper's planners, by name: what one unit more of each limit and budget would take off the
            objective. The main limit's name is "risk". None if the solver gives no duals.
        duals: For the same, the slope of the objective in each row's bound, by names such as `flow_before[home]`. The
            rows that split γ and β are left out, as they differ from route to route.
        route: For the same, the route that was taken.
        gap: By columns, how far `objective` may be above the full model's optimum.
        radius_scale: The factor on the model's radii, under a gate that allows one.
        proposal_share: Under the gate "certificate", how much of the policy is the proposal. The rest is a safer one.
    """

    status: str
    p: float
    guarantee: str
    policy: Playable | None = None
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
    evidence: str | None = None
    claim: str | None = None
    ran_out: list[RanOut] | None = None
    more_episodes_needed: int | None = None
    advice: str | None = None
    limits: Held = field(default_factory=dict)
    budgets: Held = field(default_factory=dict)
    constraints: Held = field(default_factory=dict)
    logged_cost: float | None = None
    prices: dict[str, float] | None = None
    duals: dict[str, float] | None = None
    route: str | None = None
    gap: float | None = None
    radius_scale: float | None = None
    proposal_share: float | None = None
