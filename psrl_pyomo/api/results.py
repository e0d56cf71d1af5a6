"""The result of `plan` and `certify`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from psrl_pyomo.display import Shown
from psrl_pyomo.errors import logger
from psrl_pyomo.logs.counting import Log
from psrl_pyomo.logs.history import harmed
from psrl_pyomo.mdp.evaluation import Evaluator
from psrl_pyomo.mdp.phases import further_names
from psrl_pyomo.mdp.playable import Playable
from psrl_pyomo.mdp.problem import Problem
from psrl_pyomo.mdp.space import Counts
from psrl_pyomo.mdp.task import TableTask
from psrl_pyomo.planning.advice import held_requirements, more_episodes
from psrl_pyomo.planning.offline import Search
from psrl_pyomo.planning.planner import DataNeed, Guarantee, Held, Reason
from psrl_pyomo.proofs.certificate import Attempt, Certificate, Provenance, RanOut

FAR_BEHIND = 3  # Evidence whose bound is this many times the least is not asked how much more data it needs.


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


def with_requirements(
    result: PlanResult, task: TableTask, counts: Counts, unproved: Guarantee = Guarantee.ESTIMATE
) -> PlanResult:
    if result.policy is None or not further_names(task):
        return result
    estimated = Evaluator(Problem(task, counts.frequencies))(result.policy)
    bounds = result.certificate.named_limit_bounds() if result.certificate else {}
    held = held_requirements(
        task, Guarantee.CERTIFIED if bounds else unproved, bounds, estimate=estimated.limits | estimated.budgets
    )
    if task.limits and not bounds and result.status in ("optimal", "feasible"):
        logger.warning(
            'the `limits` are NOT guaranteed, and their values are estimates. `gate="certificate"` proves them.'
        )
    return replace(result, limits=held["limits"], budgets=held["budgets"])


def certified_result(certificate: Certificate, provenance: Provenance, delta: float) -> PlanResult:
    provenance = replace(provenance, whole_delta=delta if delta > certificate.task.delta else None)
    return PlanResult(
        "certified",
        certificate.task.p,
        Guarantee.CERTIFIED.value,
        certificate.policy,
        replace(certificate, provenance=provenance),
        certificate.risk_bound,
        waived=list(provenance.waived),
        unchecked=list(provenance.unchecked),
        evidence=certificate.evidence,
        claim=certificate.claim,
    )


def uncertified_result(attempts: Sequence[Attempt], task: TableTask, log: Log, provenance: Provenance) -> PlanResult:
    """Report the attempt that came nearest, with where any walkers ran out."""
    ranked = sorted(attempts, key=lambda attempt: math.inf if attempt.least_bound is None else attempt.least_bound)
    rivals = [one for one in ranked if (one.least_bound or 1) <= FAR_BEHIND * (ranked[0].least_bound or 1)]
    nearest, growth = ranked[0], next(filter(None, (attempt.growth() for attempt in rivals)), None)
    episodes = log.n_episodes or log.counts.endings
    return PlanResult(
        "uncertified",
        task.p,
        Guarantee.NONE.value,
        reason=(nearest.reason if isinstance(nearest, Search) else Reason.UNCERTIFIED).value,
        least_p=None if nearest.least_bound is None else rounded_up(nearest.least_bound),
        data_factor=growth,
        waived=list(provenance.waived),
        unchecked=list(provenance.unchecked),
        evidence=nearest.evidence,
        ran_out=next((attempt.ran_out for attempt in attempts if attempt.ran_out is not None), None),
        more_episodes_needed=more_episodes(episodes, growth) if growth and episodes else None,
    )


def rounded_up(bound: float) -> float:
    """Round up to five digits, with a little to spare, so that asking for this p succeeds."""
    unit = 10.0 ** (math.floor(math.log10(bound)) - 4)
    return min(float(f"{math.ceil(bound * (1 + 1e-6) / unit) * unit:.5g}"), 1.0)


def logged_cost(task: TableTask, log: Log) -> float | None:
    if log.endings is None or task.discount is not None:  # Counts do not tell at which step a cost fell.
        return None
    played, costs = log.counts.visits > 0, log.counts.mean_costs if task.costs is None else task.costs
    if task.costs is None and not log.counts.cost_visits[played].all():
        return None
    total = float(log.counts.visits[played] @ costs[played])
    if task.accident_cost:
        total += task.accident_cost * int(harmed(task.space, log.endings.episodes).sum())
    return total / log.n_episodes
