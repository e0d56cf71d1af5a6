"""`certify` from a log."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from psrl_pyomo.api.plan_result import PlanResult
from psrl_pyomo.api.results import certified_result, uncertified_result, with_requirements
from psrl_pyomo.formats.inputs import PolicyLike, is_named, read_policy, unwrap
from psrl_pyomo.logs.counting import read_log
from psrl_pyomo.logs.reader import Ignore
from psrl_pyomo.logs.sources import LogLike
from psrl_pyomo.mdp import Policy, Problem, mean_table, proportional, uniform_table
from psrl_pyomo.planners.certified.estimate import Estimate
from psrl_pyomo.planners.certified.needs import data_needs, estimated_risk
from psrl_pyomo.planners.outcomes import Guarantee, Reason
from psrl_pyomo.safety.certifying import chosen_kind, refuse_own_data
from psrl_pyomo.safety.evidence import verified
from psrl_pyomo.safety.kind import Request

NAMES = ("baseline", "logged")


def certify_by_log(
    given_problem: Problem,
    policy: PolicyLike,
    log: LogLike,
    columns: Mapping[str, str] | None,
    ignore: Ignore,
    waived: frozenset[str],
    evidence: str,
) -> PlanResult:
    why = ", so a log has no moves to count, and its episodes do not show which policy played them"
    problem = given_problem.tabular("`certify` with a log", why)
    task, source = problem.task, None if isinstance(policy, str) and policy in NAMES else unwrap(policy)
    given = None if is_named(policy, "logged") else read_policy(source or policy, problem)
    kind, read = chosen_kind(evidence, task, given), read_log(problem, log, columns, ignore)
    if source is not None:
        refuse_own_data(kind, source.certificate, source.from_log, read.counts)
    if given is None:
        table = proportional(task.space, read.counts.visits, uniform_table(task.space))
        given = Policy(task.space, table, table)
    attempt = kind.prove(Request(task, given, read, waived, partial(estimated_risk, task, given)))
    assert attempt.certificate is not None
    certificate = verified(attempt.certificate)
    judged = with_requirements(certified_result(certificate, attempt.provenance, task.delta), task, read.counts)
    if certificate.within_limits:
        return judged
    result = replace(
        uncertified_result([attempt], task, read, attempt.provenance),
        policy=given,
        risk_bound=certificate.risk_bound,
        claim=certificate.claim,
        reason=None,
        limits={name: held | {"guarantee": Guarantee.NONE.value} for name, held in judged.limits.items()},
        budgets=judged.budgets,
        needs_data=data_needs(Estimate(task, read.counts), mean_table(given)),
        estimated_risk=estimated_risk(task, given, read.counts),
    )
    breaks_limits = certificate.risk_bound <= task.p or certificate.broken_limit() is not None
    if breaks_limits:  # What was found of p and of more data is about the risk alone.
        return replace(
            result, reason=Reason.BREAKS_LIMITS.value, least_p=None, data_factor=None, more_episodes_needed=None
        )
    return result
