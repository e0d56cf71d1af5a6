"""`certify`: a bound on the risk of a given policy, from logs alone."""

from collections.abc import Mapping
from dataclasses import replace

from psrl_pyomo.api.results import PlanResult
from psrl_pyomo.formats.inputs import load_policy
from psrl_pyomo.formats.policies import PolicyLike
from psrl_pyomo.formats.problems import ProblemLike, load_problem
from psrl_pyomo.logs.counting import Assume, LogLike, read_log
from psrl_pyomo.mdp.policy import Policy, proportional, uniform_table
from psrl_pyomo.planners.certified.estimate import Estimate
from psrl_pyomo.planners.certified.needs import data_needs, estimated_risk
from psrl_pyomo.safety.intervals.worst_case import interval_certificate


def certify(
    problem: ProblemLike,
    policy: PolicyLike,
    log: LogLike,
    *,
    p: float | None = None,
    columns: Mapping[str, str] | None = None,
    assume: Assume = None,
) -> PlanResult:
    """Bound the risk of a given policy from logs alone.

    The bound holds with confidence 1 − δ in the data, where δ is the problem's `delta`.

    Args:
        problem: A `Problem`, the path of a problem file, a shipped problem's name, or a dict with a file's keys.
        policy: A `Policy`, a policy file, "baseline" for the problem's own, or "logged" for the log's action
            frequencies (uniform at states that it never visits).
        log: Observed steps: the path of a CSV log, a list of such paths, or `Counts`.
        p: The limit on risk, the probability of ever reaching an unsafe state in an episode. None keeps the problem's.
        columns: The log's own column names, keyed by the standard ones, such as `{"state": "from"}`.
        assume: The names of failed checks to go on despite, such as `["start"]`. The certificate lists them.

    Returns:
        A `PlanResult` with `policy` and `risk_bound`. If the bound is at most p it is "certified", with a
        `certificate`. Otherwise it is "uncertified", with `needs_data` and `estimated_risk`.

    Raises:
        InputError: The problem, policy, log or `p` is invalid, or they do not fit each other.
    """
    problem = load_problem(problem).with_p(p)
    task = problem.task
    given = None if isinstance(policy, str) and policy == "logged" else load_policy(policy, problem)
    counts, provenance = read_log(problem, log, columns).accepted(assume)
    if given is None:
        table = proportional(task.space, counts.visits, uniform_table(task.space))
        given = Policy(task.space, table, table)
    certificate = replace(interval_certificate(task, counts, given), provenance=provenance)
    result = PlanResult("certified", task.p, "certified", given, certificate, certificate.risk_bound)
    result = replace(result, waived=list(provenance.waived), unchecked=list(provenance.unchecked))
    if certificate.risk_bound <= task.p:
        return result
    estimate = Estimate(task, counts)
    return replace(
        result,
        status="uncertified",
        guarantee="none",
        certificate=None,
        needs_data=data_needs(estimate, given),
        estimated_risk=estimated_risk(estimate, given),
    )
