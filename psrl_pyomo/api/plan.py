"""`plan`: a safe policy from logs alone, with no true model."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from psrl_pyomo.api.results import PlanResult
from psrl_pyomo.errors import SolverError
from psrl_pyomo.formats.problems import ProblemLike, load_problem
from psrl_pyomo.logs.counting import Assume, LogLike, read_log
from psrl_pyomo.mdp.phases import phases_of
from psrl_pyomo.mdp.space import sum_by
from psrl_pyomo.planners.advice import growth_needed
from psrl_pyomo.planners.certified.estimate import Estimate
from psrl_pyomo.planners.certified.needs import data_needs
from psrl_pyomo.planners.outcomes import Guarantee
from psrl_pyomo.planners.registry import Algorithm, offline_planner
from psrl_pyomo.planners.settings import ConfigLike, read_settings
from psrl_pyomo.planners.user_code import CustomizeLike, read_edits
from psrl_pyomo.safety.assumptions import assumed_checks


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
    assume: Assume = None,
) -> PlanResult:
    """Find a policy from logs alone: by default the cheapest that they prove safe, with no exploration.

    Args:
        problem: A `Problem`, the path of a problem file, a shipped problem's name, or a dict with a file's keys.
        log: Observed steps: the path of a CSV log, a list of such paths, or `Counts`.
        algorithm: "certified", the paper's "psrl" or "er-psrl", or your own planner as a callable or "FILE.py:NAME".
        episodes: The number of episodes K for the paper's planners or your own. By default the number of logged steps.
        p: The limit on risk, the probability of ever reaching an unsafe state in an episode. None keeps the problem's.
        columns: The log's own column names, keyed by the standard ones, such as `{"state": "from"}`.
        config: A TOML file or a dict with the tables `solvers` and `learning`. Other arguments override it.
        lp_solver: The solver for linear programs. By default the config's, or "highs".
        nlp_solver: The solver for the nonlinear program of "er-psrl". By default the config's, or "clarabel".
        route: "compiled" (the default) builds the model once and updates its numbers; "portal" rebuilds it each solve.
        bonus_scale: A factor, 0 or more, on the reward for trying little-known actions. By default the config's, or 1.
        model: A Pyomo AbstractModel to solve in place of the algorithm's own, usually that one with additions.
        customize: A function, or "FILE.py:NAME", that is given each Pyomo model instance and changes it in place.
        assume: The names of failed checks to go on despite, such as `["start"]`. The certificate lists them.

    Returns:
        A `PlanResult`. If no safe policy is found, its `policy` is None and `reason` says why.

    Raises:
        InputError: An input is invalid, or the problem lacks something that the algorithm needs.
        SolverError: The solver is missing, or gives no answer that passes the checks.
    """
    settings = read_settings(config, lp_solver=lp_solver, nlp_solver=nlp_solver, route=route, bonus_scale=bonus_scale)
    problem, assume = load_problem(problem).with_p(p), assumed_checks(assume)
    task, (counts, provenance) = problem.task, read_log(problem, log, columns).accepted(assume)
    planner = offline_planner(problem, counts, algorithm, episodes, settings, read_edits(model, customize))
    found = planner.plan(counts)
    if found.reason.solver_trouble:
        raise SolverError(f"{planner.solves.last_failure} Try another solver, or other options.")
    yes, no = ("certified", "uncertified") if planner.guarantee is Guarantee.CERTIFIED else ("optimal", "infeasible")
    if found.policy is None:
        growth = growth_needed(planner, counts) if found.reason.lacks_data else None
        result = PlanResult(
            no, task.p, Guarantee.NONE.value, episodes=episodes, reason=found.reason.value, data_factor=growth
        )
        if found.least_p is None:
            return result
        return replace(result, least_p=_rounded_up(found.least_p), needs_data=data_needs(Estimate(task, counts)))
    result = PlanResult(
        yes,
        task.p,
        planner.guarantee.value,
        found.policy,
        found.certificate and replace(found.certificate, provenance=provenance),
        found.risk_bound,
        found.estimated_cost,
        episodes=episodes,
    )
    result = replace(result, waived=list(provenance.waived), unchecked=list(provenance.unchecked))
    if found.solution is None or found.solution.occupation is None:
        return result
    visits = sum_by(phases_of(task.space).choice_pair, found.solution.occupation, task.space.n_pairs)
    occupation = [(*pair, value) for pair, value in zip(task.space.pairs, visits.tolist(), strict=True)]
    return replace(result, objective=found.solution.objective, occupation=occupation)


def _rounded_up(bound: float) -> float:
    """To five digits, with a little to spare, so that asking for this p succeeds."""
    unit = 10.0 ** (math.floor(math.log10(bound)) - 4)
    return min(float(f"{math.ceil(bound * (1 + 1e-6) / unit) * unit:.5g}"), 1.0)
