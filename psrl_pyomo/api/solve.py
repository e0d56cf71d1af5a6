"""`solve`: the best policy of a problem whose model is known."""

from dataclasses import replace
from typing import Any

from psrl_pyomo.errors import logger
from psrl_pyomo.fileio.memory import collector_paused
from psrl_pyomo.formats.problems import ProblemLike, load_problem
from psrl_pyomo.mdp.evaluation import Evaluator, within_limit
from psrl_pyomo.planners.known import KnownSolver, SolveResult, merged_policy
from psrl_pyomo.planners.settings import ConfigLike, read_settings
from psrl_pyomo.planners.user_code import CustomizeLike, read_edits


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
    if not within_limit(exact.risk, problem.task.p):
        logger.warning(f"the merged policy is NOT safe: its risk is {exact.risk:.6g}, above p = {problem.task.p:g}.")
    return replace(result, policy=policy, cost=exact.cost, risk=exact.risk, two_table_risk=result.risk)
