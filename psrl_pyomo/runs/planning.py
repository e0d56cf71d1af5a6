"""`plan` and `certify`: from logged data alone, with no true model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from psrl_pyomo.errors import InputError, SolverError, listing, log
from psrl_pyomo.formats.logs import LogLike, read_counts
from psrl_pyomo.formats.problems import ProblemLike, load_problem
from psrl_pyomo.formulations.formulation import Edits
from psrl_pyomo.learning.advice import DataNeed, data_needs, estimated_risk, growth_needed, start_advice
from psrl_pyomo.learning.algorithms import Algorithm, disclosed_task, make_planner
from psrl_pyomo.learning.certified import CertifiedPlanner
from psrl_pyomo.learning.planner import Planner
from psrl_pyomo.learning.plugins import read_edits
from psrl_pyomo.learning.settings import ConfigLike, Settings, read_settings
from psrl_pyomo.mdp.counts import Counts
from psrl_pyomo.mdp.phases import phases_of
from psrl_pyomo.mdp.policy import Policy, proportional, uniform_table
from psrl_pyomo.mdp.space import sum_by
from psrl_pyomo.mdp.task import Problem, Task
from psrl_pyomo.runs.solving import CustomizeLike, PolicyLike, load_policy
from psrl_pyomo.safety.verification import Certificate
from psrl_pyomo.safety.worst_case import WorstCase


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


def offline_planner(
    problem: Problem,
    counts: Counts,
    algorithm: Algorithm,
    episodes: int | None,
    settings: Settings,
    edits: Edits,
) -> Planner:
    if algorithm == "certified":
        return CertifiedPlanner(problem.task, settings, edits, explore=False)
    if algorithm == "baseline":
        raise InputError("the baseline needs no planning. Use `certify PROBLEM baseline` to bound its risk.")
    if episodes is None:
        episodes = max(int(counts.visits.sum()), 1)
        log.warning(f"no number of episodes K is given, so the radii take the number of logged steps, {episodes}.")
    return make_planner(algorithm, disclosed_task(problem, algorithm), episodes, settings, edits)


def plan(
    problem: ProblemLike,
    log: LogLike,
    *,
    algorithm: Algorithm = "certified",
    episodes: int | None = None,
    p: float | None = None,
    columns: Mapping[str, str] | None = None,
    config: ConfigLike = None,
    lp_solver: str | None = None,
    nlp_solver: str | None = None,
    route: str | None = None,
    bonus_scale: float | None = None,
    model: Any = None,
    customize: CustomizeLike = None,
) -> PlanResult:
    """A policy from logs. By default, the cheapest that they certify, for deployment."""
    settings = read_settings(config, lp_solver=lp_solver, nlp_solver=nlp_solver, route=route, bonus_scale=bonus_scale)
    problem = load_problem(problem).with_p(p)
    task, counts = problem.task, read_counts(problem.task, log, columns)
    planner = offline_planner(problem, counts, algorithm, episodes, settings, read_edits(model, customize))
    found = planner.plan(counts)
    if found.reason.startswith("solver"):
        raise SolverError(f"{planner.last_failure} Try another solver, or other options.")
    certified, planned = planner.guarantee == "certified", found.policy is not None
    status = ("certified" if planned else "uncertified") if certified else ("optimal" if planned else "infeasible")
    result = PlanResult(status, task.p, planner.guarantee, found.policy, found.certificate, episodes=episodes)
    if not planned:
        growth = None if found.reason not in ("uncertified", "infeasible") else growth_needed(planner, counts)
        result = replace(result, guarantee="none", reason=found.reason, data_factor=growth)
        if not isinstance(planner, CertifiedPlanner):
            return result
        return replace(result, least_p=_rounded_up(found.risk_bound or 1.0), needs_data=_needs(task, counts))
    result = replace(result, risk_bound=found.risk_bound)
    if isinstance(planner, CertifiedPlanner):
        return replace(result, estimated_cost=_estimated_cost(planner))
    if found.solution is None or found.solution.occupation is None:
        return result
    visits = sum_by(phases_of(task.space).choice_pair, found.solution.occupation, task.space.n_pairs)
    occupation = [(*pair, value) for pair, value in zip(task.space.pairs, visits.tolist(), strict=True)]
    return replace(result, objective=found.solution.objective, occupation=occupation)


def _needs(task: Task, counts: Counts, policy: Policy | None = None) -> list[DataNeed]:
    if advice := start_advice(task):
        log.warning(advice)
    return data_needs(task, counts, policy)


def _rounded_up(bound: float) -> float:
    """To five digits, with a little to spare, so that asking for this p succeeds."""
    unit = 10.0 ** (math.floor(math.log10(bound)) - 4)
    return min(float(f"{math.ceil(bound * (1 + 1e-6) / unit) * unit:.5g}"), 1.0)


def _estimated_cost(planner: CertifiedPlanner) -> float | None:
    assert planner.proposer is not None and planner.chosen is not None
    estimate, space = planner.proposer.estimate, planner.task.space
    if planner.task.costs is None and not estimate.counts.cost_visits.any():
        log.warning("neither the problem nor the log has costs, so the policy was chosen for the fewest steps.")
        return None
    visits = sum_by(estimate.phases.choice_pair, planner.chosen.occupation, space.n_pairs)
    if len(guessed := np.flatnonzero(estimate.unknown & (visits > 1e-9))):
        log.warning(
            f"the policy may reach {listing(space.pairs[pair] for pair in guessed)}, whose cost or outcome was "
            "never observed. The estimated cost stops there, and takes the largest cost for an unknown one."
        )
    return float(visits @ estimate.plain_costs)


def certify(
    problem: ProblemLike,
    policy: PolicyLike,
    log: LogLike,
    *,
    p: float | None = None,
    columns: Mapping[str, str] | None = None,
) -> PlanResult:
    """An upper bound on the risk of a policy, a policy file, `baseline`, or `logged`: the log's own frequencies."""
    problem = load_problem(problem).with_p(p)
    task = problem.task
    given = None if isinstance(policy, str) and policy == "logged" else load_policy(policy, problem)
    counts = read_counts(task, log, columns)
    if given is None:
        table = proportional(task.space, counts.visits, uniform_table(task.space))
        given = Policy(task.space, table, table)
    certificate = WorstCase(task, counts).certificate(given)
    result = PlanResult("certified", task.p, "certified", given, certificate, certificate.risk_bound)
    if certificate.risk_bound <= task.p:
        return result
    return replace(
        result,
        status="uncertified",
        guarantee="none",
        certificate=None,
        needs_data=_needs(task, counts, given),
        estimated_risk=estimated_risk(task, counts, given),
    )
