"""`solve` and `evaluate`: questions about a problem whose model is known."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from psrl_pyomo.errors import InputError, log
from psrl_pyomo.formats.memory import collector_paused
from psrl_pyomo.formats.policies import read_policy
from psrl_pyomo.formats.problems import ProblemLike, load_problem
from psrl_pyomo.formats.text import PathLike
from psrl_pyomo.learning.plugins import read_edits
from psrl_pyomo.learning.settings import ConfigLike, read_settings
from psrl_pyomo.mdp.evaluation import Evaluation, Evaluator
from psrl_pyomo.mdp.policy import Policy
from psrl_pyomo.mdp.task import Problem
from psrl_pyomo.runs.known import KnownSolver, SolveResult, merged_policy

PolicyLike = Policy | PathLike
CustomizeLike = Callable[[Any], Any] | str | None


def load_policy(policy: PolicyLike, problem: ProblemLike) -> Policy:
    """A problem's policy from a JSON or CSV file, or `baseline` for its own."""
    problem = load_problem(problem)
    task = problem.task
    if isinstance(policy, Policy):
        return replace(policy.checked(task.space), space=task.space)
    if not isinstance(policy, str) or policy != "baseline":
        return read_policy(policy, task.space)
    if task.baseline is None:
        raise InputError(f"{problem.source} has no baseline. Add `baseline` or `safe_actions`, or give a policy.")
    return task.baseline


def with_baseline(problem: Problem, baseline: PolicyLike | None) -> Problem:
    keep = baseline is None or (isinstance(baseline, str) and baseline == "baseline")
    return problem if keep else problem.with_baseline(load_policy(baseline, problem))  # type: ignore[arg-type]


def solve(
    problem: ProblemLike,
    *,
    p: float | None = None,
    merged: bool = False,
    config: ConfigLike = None,
    lp_solver: str | None = None,
    route: str | None = None,
    model: Any = None,
    customize: CustomizeLike = None,
) -> SolveResult:
    """The cheapest policy with risk at most p, or the least risk if there is none.

    With `merged` the policy is the paper's single table, and `risk` is its true risk, which may be above p.
    """
    settings = read_settings(config, lp_solver=lp_solver, route=route)
    with collector_paused():
        problem = load_problem(problem).with_p(p)
        solver = KnownSolver(problem, settings.solvers, settings.learning.route, read_edits(model, customize))
        result = solver.solve(problem.task.p)
    if not merged or result.policy is None:
        return result
    policy = merged_policy(problem, result.policy)
    evaluator = Evaluator(problem)
    exact, result = evaluator(policy), replace(result, randomised_states=evaluator.randomised_states(policy))
    if exact.risk > problem.task.p + 1e-9:
        log.warning(f"the merged policy is NOT safe: its risk is {exact.risk:.6g}, above p = {problem.task.p:g}.")
    return replace(result, policy=policy, cost=exact.cost, risk=exact.risk, two_table_risk=result.risk)


def evaluate(problem: ProblemLike, policy: PolicyLike) -> Evaluation:
    """The exact cost and risk of a policy, a policy file or `baseline`."""
    problem = load_problem(problem)
    return Evaluator(problem)(load_policy(policy, problem))
