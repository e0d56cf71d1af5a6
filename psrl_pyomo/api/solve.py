"""`solve`: the best policy of a problem whose model is known."""

import time
from dataclasses import replace

from psrl_pyomo.api.states import explain, require_place
from psrl_pyomo.display import percentage
from psrl_pyomo.environments.gymnasium_spaces import time_limit_of
from psrl_pyomo.errors import InputError, logger
from psrl_pyomo.fileio.memory import collector_paused
from psrl_pyomo.fileio.text import PathLike
from psrl_pyomo.formats.problems import ProblemLike, load_problem
from psrl_pyomo.mdp import Policy, TableProblem, Tables
from psrl_pyomo.mdp.evaluation import Evaluator
from psrl_pyomo.mdp.requirements import within_limit
from psrl_pyomo.planners.costs import warn_of_crashing
from psrl_pyomo.planners.known.model import merged_policy
from psrl_pyomo.planners.known.result import SolveResult
from psrl_pyomo.planners.known.solving import RoutedSolver
from psrl_pyomo.planners.settings import Changes, ConfigLike, CustomizeLike, ModelLike, name_idle, read_settings

NOTABLE_CUT = 1e-3  # The share of episodes that a time limit may cut with no warning.


def solve(
    problem: ProblemLike,
    *,
    p: float | None = None,
    merged: bool = False,
    config: ConfigLike = None,
    lp_solver: str | None = None,
    route: str | None = None,
    model: ModelLike = None,
    customize: CustomizeLike = None,
    deterministic: bool = False,
    time_limit: float | None = None,
    solution: PathLike | None = None,
    states: PathLike | None = None,
    overwrite: bool = False,
) -> SolveResult:
    """Find the cheapest policy with risk at most p, for a problem whose transition probabilities are known.

    Args:
        problem: A `Problem`, the path of a problem file, a shipped problem's name, or a dict with a file's keys.
        p: The limit on risk, the probability of ever reaching an unsafe state in an episode. None keeps the problem's.
        merged: Whether to merge the policy's two tables into the paper's single one. `risk` is then that table's true
            risk, which may be above p.
        config: A TOML file or a dict with the tables `solvers` and `learning`. Other arguments override it.
        lp_solver: The solver for linear programs. By default the config's, or "highs".
        route: "compiled" builds the model once and updates its numbers; "portal" rebuilds it each solve; "direct" uses
            policy iteration or backward induction, and no solver. The default is "direct" for a large model with one
            limit or a horizon, if no solver is named and nothing is changed, and otherwise "compiled".
        model: A Pyomo AbstractModel to solve in place of `known_lp()`, usually that one with additions.
        customize: A function, or "FILE.py:NAME", that is given each Pyomo model instance and changes it in place.
        deterministic: Whether the policy must play one action at each state. That is a MILP, which may take long.
        time_limit: With `deterministic`, the seconds for all of the work. Then comes the best policy so far.
        solution: The file in which glpsol, HiGHS or Ipopt wrote its solution of the exported model. It is checked, and
            nothing is solved.
        states: A CSV file to write with each state's visits, cost to go, risk to go and share of the risk.
        overwrite: Whether that file may be replaced.

    Returns:
        A `SolveResult`: "optimal" with the policy, or "infeasible" with what conflicts.

    Raises:
        InputError: An input is invalid, the problem has no `transitions` or has a loop of negative cost, or your
            changes make the model unbounded or cannot be honoured.
        SolverError: The solver is missing, or gives no answer that passes the checks.
    """
    began, settings = time.monotonic(), read_settings(config, lp_solver=lp_solver, route=route)
    if time_limit is not None and not (deterministic and time_limit > 0):
        raise InputError("`time_limit=` is a positive number of seconds, and goes with `deterministic=True`.")
    require_place(states, overwrite, problem, solution, config)
    with collector_paused():
        problem = load_problem(problem).with_p(p).tabular("`solve`")
        if merged and (deterministic or problem.task.horizon is not None):
            raise InputError("the merged table randomises and ignores the step. Leave out `merged=True`.")
        solver = RoutedSolver(problem, settings, Changes(model, customize), deterministic)
        if solution is not None:
            name_idle({"lp_solver", "route"}.intersection(settings.unusual()), "on a `solution=`")
            result = solver.read(problem.task.p, solution, deterministic)
        elif deterministic:
            result = solver.solve_pure(problem.task.p, began, time_limit)
        else:
            result = solver.solve(problem.task.p)
    if result.policy is None:
        return result
    if (problem.known_dynamics.hazard >= 1 - 1e-9).any():
        warn_of_crashing(problem.task, problem.known_dynamics, Evaluator(problem).occupation(result.policy))
    if problem.environment is not None:
        _warn_if_cut(problem, result.policy, result)
    if merged and isinstance(result.policy, Policy):
        result = _merged(problem, merged_policy(problem, result.policy), result)
    assert result.policy is not None
    explain(result, problem, result.policy, states)
    return result


def _merged(problem: TableProblem, policy: Policy, result: SolveResult) -> SolveResult:
    evaluator = Evaluator(problem)
    exact, result = evaluator(policy), replace(result, randomised_states=evaluator.randomised_states(policy))
    if not within_limit(exact.risk, problem.task.p):
        logger.warning(f"the merged policy is NOT safe: its risk is {exact.risk:.6g}, above p = {problem.task.p:g}.")
    return replace(result, policy=policy, cost=exact.cost, risk=exact.risk, two_table_risk=result.risk)


def _warn_if_cut(problem: TableProblem, policy: Tables, result: SolveResult) -> None:
    limit, horizon = time_limit_of(problem.environment or {}), problem.task.horizon
    if limit is None or (horizon is not None and horizon <= limit):
        return
    evaluator = Evaluator(problem)
    totals = evaluator.within(policy, limit)
    if (cut := totals.going_on) > NOTABLE_CUT:
        logger.warning(
            f"the environment stops each episode after {limit:,} steps, which cuts this policy short in "
            f"{percentage(cut)} of them. Its cost there is {evaluator.cost_of(totals):.4g}, not {result.cost:.4g}. "
            f'To plan for that, set `horizon` to {limit}, or import with `horizon="env"`.'
        )
