"""`certify`: a bound on the risk of a given policy, from logs or by playing it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from psrl_pyomo.api.results import PlanResult, certified_result, uncertified_result, with_requirements
from psrl_pyomo.api.trials import TrialOptions, certify_by_trials
from psrl_pyomo.errors import InputError
from psrl_pyomo.files.policies import PolicyLike, is_named, read_policy, unwrap
from psrl_pyomo.files.problems import ProblemLike, load_problem
from psrl_pyomo.learners.certified import data_needs, estimated_risk
from psrl_pyomo.logs.counting import Assume, read_log
from psrl_pyomo.logs.reader import Ignore
from psrl_pyomo.logs.tables import LogLike
from psrl_pyomo.mdp.problem import Problem
from psrl_pyomo.mdp.space import proportional, uniform_table
from psrl_pyomo.mdp.table_policies import Policy, mean_table
from psrl_pyomo.planning.estimate import Estimate
from psrl_pyomo.planning.planner import Guarantee, Reason
from psrl_pyomo.proofs.assumptions import assumed_checks
from psrl_pyomo.proofs.certificate import Request
from psrl_pyomo.proofs.registry import chosen_kind, refuse_own_data, verified
from psrl_pyomo.proofs.trials import TrialsCertificate
from psrl_pyomo.storage import PathLike

NAMES = ("baseline", "logged")


def certify(
    problem: ProblemLike,
    policy: PolicyLike,
    log: LogLike | None = None,
    *,
    p: float | None = None,
    columns: Mapping[str, str] | None = None,
    assume: Assume = None,
    evidence: str = "best",
    episodes: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    timeout: float | None = None,
    step_limit: int | None = None,
    simulate: bool = False,
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
    ignore: Ignore = None,
) -> PlanResult:
    """Bound the risk of a given policy: from a log, or with none by playing it on a simulator.

    Playing goes on until the bound is at most p, the episodes refute p, or `episodes` are spent. Nothing keeps those
    episodes safe, so never play a real system in this way. The arguments from `episodes` on are for playing alone.

    The bound holds with confidence 1 − δ in the data, where δ is the problem's `delta`.

    Args:
        problem: A `Problem`, the path of a problem file, a shipped problem's name, or a dict with a file's keys.
        policy: As `load_policy` takes it, or "logged" for the behaviour that wrote the log.
            To play, it may also be a function, a class, an object with `predict` or `act`, "FILE.py:NAME" for any of
            those, or "FILE.onnx".
        log: Observed steps: a CSV, Parquet or Excel file, a DataFrame, a list of those, or `Counts`.
        p: The limit on risk, the probability of ever reaching an unsafe state in an episode. None keeps the problem's.
        columns: The log's own column names, keyed by the standard ones, such as `{"state": "from"}`.
        assume: The names of failed checks to go on despite, such as `["start"]`. The certificate lists them.
        evidence: "intervals"; "replay", which needs `assume="fixed-before"` as your word that the policy was fixed
            before the log; "episodes", which counts those of the "logged" behaviour; or "best", which is intervals,
            or for "logged" episodes.
        episodes: The most to count. By default 10,000, or ten times the least that a proof takes if that is more.
        seed: The seed of the series, by default 0. The same seed gives the same result with any number of workers.
        workers: How many child processes play. By default none, and this process does.
        scheduler: The address of a Dask scheduler, to play on its cluster. `workers` is then unused.
        timeout: The seconds after which an episode has hung, and counts as a failure. By default 60.
        step_limit: The steps after which an episode is cut, and counts as a failure. By default 10,000 or more.
        simulate: Whether to play the problem's `transitions`, though it has an environment.
        out: A folder that keeps the episodes so far, and at the end the summary, the policy and any certificate.
        resume: Whether to go on from `out`. `seed` and `episodes` then default to the stored ones.
        overwrite: Whether earlier trials in `out` may be replaced.
        progress: Called as `progress(done, total)` from the start, where `total` is the least that a proof now takes.
        ignore: Further columns of the log that do not matter, on your word. The certificate lists them.

    Returns:
        A `PlanResult` with `policy` and `risk_bound`. If it and the further `limits` are proved it is "certified",
        with a `certificate`. Otherwise it is "uncertified", with `least_p`, `more_episodes_needed`, `needs_data`
        and `estimated_risk`. With no log it is a `TrialResult`.

    Raises:
        InputError: The problem, policy, log or `p` is invalid, or they do not fit each other.
    """
    playing: dict[str, Any] = {"episodes": episodes, "seed": seed, "workers": workers, "scheduler": scheduler}
    playing |= {"timeout": timeout, "step_limit": step_limit, "simulate": simulate}
    playing |= {"out": out, "resume": resume, "overwrite": overwrite}
    problem, waived = load_problem(problem).with_p(p), assumed_checks(assume)
    if log is not None:
        if given := [name for name, value in playing.items() if value is not None and value is not False]:
            raise InputError(f"`{given[0]}=` is for playing the environment. Leave it out, or leave out `log=`.")

        return certify_by_log(problem, policy, log, columns, ignore, waived, evidence)
    if columns or ignore or evidence not in ("best", TrialsCertificate.evidence):
        raise InputError("`columns=`, `ignore=` and `evidence=` are for a log. Give `log=`, or leave them out.")
    return certify_by_trials(problem, policy, TrialOptions(**playing), waived, progress)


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
