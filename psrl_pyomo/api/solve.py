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
    """Find the cheapest policy with risk at most p, for a problem whose transition probabilities are known.

    Args:
        problem: A `Problem`, the path of a problem file, a shipped problem's name, or a dict with a file's keys.
        p: The limit on risk, the probability of ever reaching an unsafe state in an episode. None keeps the problem's.
        merged: Whether to merge the policy's two tables into the paper's single one. `risk` is then that table's true
            risk, which may be above p.
        config: A TOML file or a dict with the tables `solvers` and `learning`. Other arguments override it.
        lp_solver: The solver for linear programs. By default the config's, or "highs".
        route: "compiled" (the default) builds the model once and updates its numbers; "portal" rebuilds it each solve.
        model: A Pyomo AbstractModel to solve in place of `known_lp()`, usually that one with additions.
        customize: A function, or "FILE.py:NAME", that is given each Pyomo model instance and changes it in place.

    Returns:
        A `SolveResult`: "optimal" with the policy, or "infeasible" with the least risk that can be had.

    Raises:
        InputError: An input is invalid, the problem has no `transitions` or has a loop of negative cost, or your
            changes make the model unbounded.
        SolverError: The solver is missing, or gives no answer that passes the checks.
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
