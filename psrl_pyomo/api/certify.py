"""`certify`: a bound on the risk of a given policy, from logs alone."""

from collections.abc import Mapping
from dataclasses import replace

from psrl_pyomo.api.results import PlanResult, certified_result, chosen_evidence, uncertified_result, with_requirements
from psrl_pyomo.errors import logger
from psrl_pyomo.formats.inputs import load_table
from psrl_pyomo.formats.policies import PolicyLike
from psrl_pyomo.formats.problems import ProblemLike, load_problem
from psrl_pyomo.logs.checks.findings import FailedCheckError
from psrl_pyomo.logs.counting import Assume, Log, LogLike, read_log
from psrl_pyomo.logs.outcomes import episode_doubt
from psrl_pyomo.mdp.counts import Counts
from psrl_pyomo.mdp.policy import Policy, proportional, uniform_table
from psrl_pyomo.mdp.task import Task
from psrl_pyomo.planners.certified.estimate import Estimate
from psrl_pyomo.planners.certified.needs import data_needs, estimated_risk
from psrl_pyomo.planners.offline import (
    Attempt,
    certify_by_episodes,
    certify_by_intervals,
    certify_by_replay,
    intervals_share,
    ordered_history,
)
from psrl_pyomo.planners.outcomes import Guarantee, Reason
from psrl_pyomo.safety.assumptions import assumed_checks
from psrl_pyomo.safety.certificate import Provenance


def certify(
    problem: ProblemLike,
    policy: PolicyLike,
    log: LogLike,
    *,
    p: float | None = None,
    columns: Mapping[str, str] | None = None,
    assume: Assume = None,
    evidence: str = "best",
) -> PlanResult:
    """Bound the risk of a given policy from logs alone.

    The bound holds with confidence 1 − δ in the data, where δ is the problem's `delta`.

    Args:
        problem: A `Problem`, the path of a problem file, a shipped problem's name, or a dict with a file's keys.
        policy: A `Policy`, a policy file, "baseline" for the problem's own, or "logged". By intervals that is
            the log's action frequencies, and by episodes the behaviour that wrote the log. `claim` says which.
        log: Observed steps: a CSV, Parquet or Excel file, a DataFrame, a list of those, or `Counts`.
        p: The limit on risk, the probability of ever reaching an unsafe state in an episode. None keeps the problem's.
        columns: The log's own column names, keyed by the standard ones, such as `{"state": "from"}`.
        assume: The names of failed checks to go on despite, such as `["start"]`. The certificate lists them.
        evidence: "intervals"; "replay", which is your word that the policy was fixed before the log; "episodes", which
            counts those of the "logged" behaviour; or "best", which is intervals, or for "logged" the lower of
            intervals and episodes with δ split.

    Returns:
        A `PlanResult` with `policy` and `risk_bound`. If the bound is at most p it is "certified", with a
        `certificate`. Otherwise it is "uncertified", with `least_p`, `more_episodes_needed`, `needs_data` and
        `estimated_risk`.

    Raises:
        InputError: The problem, policy, log or `p` is invalid, or they do not fit each other.
    """
    problem, assume = load_problem(problem).with_p(p), assumed_checks(assume)
    logged = isinstance(policy, str) and policy == "logged"
    allowed = ("best", "intervals", "episodes" if logged else "replay")  # Logged frequencies are fitted to the log.
    chosen_evidence(evidence, allowed, "`certify` of `logged`" if logged else "`certify` of a policy")
    task, given = problem.task, None if logged else load_table(policy, problem)
    read = read_log(problem, log, columns)
    if given is None:
        table = proportional(task.space, read.counts.visits, uniform_table(task.space))
        given = Policy(task.space, table, table)
    if logged and evidence != "intervals" and (evidence == "episodes" or not episode_doubt(read.inspection)):
        attempts = _logged_attempts(task, read, given, assume, evidence)
    else:
        counts, provenance = read.accepted(assume)
        shared = logged and evidence == "best" and read.inspection is not None and read.inspection.has_episodes
        own = replace(task, delta=task.delta * intervals_share(task)) if shared else task
        attempts = [(_policy_attempt(own, read, counts, provenance, given, evidence), provenance)]
    best, provenance = min(attempts, key=lambda found: found[0].least_bound or 1.0)
    assert best.certificate is not None
    judged = with_requirements(certified_result(best.certificate, provenance, task.delta), task, read.counts)
    proved = best.certificate.named_limit_bounds()
    limits = {name: held | {"guarantee": Guarantee.NONE.value} for name, held in judged.limits.items()}
    broken = any(proved.get(name, held["estimate"]) > held["limit"] for name, held in judged.limits.items())
    if best.passed and not broken:
        return judged
    estimate = Estimate(task, read.counts)
    return replace(
        uncertified_result([attempt for attempt, _ in attempts], task, read, provenance),
        policy=given,
        risk_bound=best.certificate.risk_bound,
        claim=best.certificate.claim,
        reason=Reason.BREAKS_LIMITS.value if broken else None,
        limits=limits,
        budgets=judged.budgets,
        needs_data=data_needs(estimate, given),
        estimated_risk=estimated_risk(estimate, given),
    )


def _policy_attempt(
    task: Task, log: Log, counts: Counts, provenance: Provenance, policy: Policy, evidence: str
) -> Attempt:
    if evidence != "replay":
        return certify_by_intervals(task, counts, policy)
    history = ordered_history(log, provenance.waived)
    return certify_by_replay(history, policy, estimated_risk(Estimate(task, counts), policy))


def _logged_attempts(
    task: Task, log: Log, frequencies: Policy, assume: Assume, evidence: str
) -> list[tuple[Attempt, Provenance]]:
    """Each kind whose own checks pass. The shares of δ do not depend on which do."""
    share, attempts, refusals = intervals_share(task) * (evidence == "best"), [], []
    if share:
        try:
            counts, provenance = log.accepted(assume)
            attempts.append(
                (certify_by_intervals(replace(task, delta=task.delta * share), counts, frequencies), provenance)
            )
        except FailedCheckError as refusal:
            refusals.append(refusal)
    try:
        failed, provenance = log.accepted_episodes(assume)
        counted = replace(task, delta=task.delta * (1 - share))
        attempts.append((certify_by_episodes(counted, log.counts, frequencies, failed), provenance))
    except FailedCheckError as refusal:
        refusals.append(refusal)
    if not attempts:
        raise refusals[0]
    if refusals:
        logger.warning(f"only {attempts[0][0].evidence} could be used. For the other kind, {refusals[0]}")
    return attempts
