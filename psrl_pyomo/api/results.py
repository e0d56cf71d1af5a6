"""Making the result of `plan` and `certify` from a log's evidence."""

import math
from collections.abc import Sequence
from dataclasses import replace

from psrl_pyomo.api.plan_result import PlanResult
from psrl_pyomo.errors import logger
from psrl_pyomo.logs.counting import Log
from psrl_pyomo.logs.history import harmed
from psrl_pyomo.mdp import Counts, Problem, TableTask
from psrl_pyomo.mdp.evaluation import Evaluator
from psrl_pyomo.mdp.requirements import further_names
from psrl_pyomo.planners.advice import more_episodes
from psrl_pyomo.planners.held import held_requirements
from psrl_pyomo.planners.offline import Search
from psrl_pyomo.planners.outcomes import Guarantee, Reason
from psrl_pyomo.safety.certificate import Certificate, Provenance
from psrl_pyomo.safety.kind import Attempt

FAR_BEHIND = 3  # Evidence whose bound is this many times the least is not asked how much more data it needs.


def logged_cost(task: TableTask, log: Log) -> float | None:
    if log.endings is None:
        return None
    if task.discount is not None:  # Counts do not tell at which step a cost fell.
        return None
    played, costs = log.counts.visits > 0, log.counts.mean_costs if task.costs is None else task.costs
    if task.costs is None and not log.counts.cost_visits[played].all():
        return None
    total = float(log.counts.visits[played] @ costs[played])
    if task.accident_cost:
        total += task.accident_cost * int(harmed(task.space, log.endings.episodes).sum())
    return total / log.n_episodes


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
    """What the attempt that came nearest says, with where any walkers ran out."""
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
    """To five digits, with a little to spare, so that asking for this p succeeds."""
    unit = 10.0 ** (math.floor(math.log10(bound)) - 4)
    return min(float(f"{math.ceil(bound * (1 + 1e-6) / unit) * unit:.5g}"), 1.0)
