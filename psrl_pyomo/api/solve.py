"""`solve`, `evaluate` and `sweep`: exact answers for a problem whose model is known."""

import time
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from psrl_pyomo.display import Explained, Listing, Tabular, percentage
from psrl_pyomo.errors import InputError, SolverError, logger
from psrl_pyomo.files.policies import PolicyLike, read_policy
from psrl_pyomo.files.problems import ProblemLike, load_problem
from psrl_pyomo.mdp.evaluation import Evaluation, Evaluator
from psrl_pyomo.mdp.outlook import state_table
from psrl_pyomo.mdp.phases import within_limit
from psrl_pyomo.mdp.playable import Playable
from psrl_pyomo.mdp.problem import Problem, TableProblem
from psrl_pyomo.mdp.table_policies import Policy, Tables
from psrl_pyomo.mdp.task import RISK, Task
from psrl_pyomo.planning.declared_settings import SettingArguments, takes_settings
from psrl_pyomo.planning.known import SolveResult, merged_policy
from psrl_pyomo.planning.planner import warn_of_crashing
from psrl_pyomo.planning.settings import Changes, ConfigLike, CustomizeLike, ModelLike, name_idle, read_settings
from psrl_pyomo.planning.solving import RoutedSolver
from psrl_pyomo.playing.make_env import time_limit_of
from psrl_pyomo.storage import (
    TEXT_TABLES,
    PathLike,
    collector_paused,
    refuse_existing,
    require_folder,
    require_format,
    write_csv,
)
from psrl_pyomo.strict import FORMAT

if TYPE_CHECKING:
    from matplotlib.figure import Figure


NOTABLE_CUT = 1e-3  # The share of episodes that a time limit may cut with no warning.

ROOM = 1e-7  # Relative. The least risk under other requirements comes from an LP, and may be that much too low.


@takes_settings("solve")
def solve(
    problem: ProblemLike,
    *,
    p: float | None = None,
    merged: bool = False,
    config: ConfigLike = None,
    model: ModelLike = None,
    customize: CustomizeLike = None,
    deterministic: bool = False,
    time_limit: float | None = None,
    solution: PathLike | None = None,
    states: PathLike | None = None,
    overwrite: bool = False,
    **given: Unpack[SettingArguments],
) -> SolveResult:
    """Find the cheapest policy with risk at most p, for a problem whose transition probabilities are known.

    The route "direct" uses policy iteration or backward induction. It is the default for a large model with one limit
    or a horizon, if no solver is named and nothing is changed.

    Args:
        problem: A `Problem`, the path of a problem file, a shipped problem's name, or a dict with a file's keys.
        p: The limit on risk, the probability of ever reaching an unsafe state in an episode. None keeps the problem's.
        merged: Whether to merge the policy's two tables into the paper's single one. `risk` is then that table's true
            risk, which may be above p.
        config: A TOML file or a dict with the tables `solvers` and `learning`. Other arguments override it.
        model: A Pyomo AbstractModel to solve in place of `known_lp()`, usually that one with additions.
        customize: A function, or "FILE.py:NAME", that is given each Pyomo model instance and changes it in place.
        deterministic: Whether the policy must play one action at each state. That is a MILP, which may take long.
        time_limit: With `deterministic`, the seconds for all of the work. Then comes the best policy so far.
        solution: The file in which glpsol, HiGHS or Ipopt wrote its solution of the exported model. It is checked, and
            nothing is solved.
        states: A CSV file to write with each state's visits, cost to go, risk to go and share of the risk.
        overwrite: Whether that file may be replaced.
        **given: The settings.

    Returns:
        A `SolveResult`: "optimal" with the policy, or "infeasible" with what conflicts.

    Raises:
        InputError: An input is invalid, the problem has no `transitions` or has a loop of negative cost, or your
            changes make the model unbounded or cannot be honoured.
        SolverError: The solver is missing, or gives no answer that passes the checks.
    """
    began, settings = time.monotonic(), read_settings(config, **given)
    if time_limit is not None and not (deterministic and time_limit > 0):
        raise InputError("`time_limit=` is a positive number of seconds, and goes with `deterministic=True`.")
    _require_place(states, overwrite, problem, solution, config)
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
    _explain(result, problem, result.policy, states)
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


def evaluate(
    problem: ProblemLike, policy: PolicyLike, *, states: PathLike | None = None, overwrite: bool = False
) -> Evaluation:
    """Compute a policy's exact cost and risk from the problem's transition probabilities.

    Args:
        problem: A `Problem`, the path of a problem file, a shipped problem's name, or a dict with a file's keys.
        policy: A policy of any kind, a result or a run that holds one, the file or folder of any of those, or
            "baseline" for the problem's own.
        states: A CSV file to write with each state's visits, cost to go, risk to go and share of the risk.
        overwrite: Whether that file may be replaced.

    Returns:
        An `Evaluation`, up to the horizon if the problem has one.

    Raises:
        InputError: The problem or policy is invalid, they do not fit each other, or the problem has no `transitions`.
    """
    _require_place(states, overwrite, problem, policy)
    why = ", so there are no transition probabilities to sum its cost and risk over"
    problem = load_problem(problem).tabular("`evaluate`", why)
    policy = read_policy(policy, problem)
    exact = Evaluator(problem)(policy)
    _explain(exact, problem, policy, states)
    return exact


def _require_place(states: PathLike | None, overwrite: bool, *inputs: object) -> None:
    require_format(states, "the table of states", TEXT_TABLES)
    refuse_existing(states, overwrite=overwrite, inputs=[one for one in inputs if isinstance(one, PathLike)])


def _explain(result: Explained, problem: TableProblem, policy: Playable, states: PathLike | None) -> None:
    result._explain(partial(state_table, problem, policy))
    if states is not None:
        write_csv(states, *result._table())


@dataclass(frozen=True)
class SweepPoint:
    """The best policy's figures at one risk limit.

    Attributes:
        p: The risk limit.
        cost: The least expected total cost of an episode within that limit.
        risk: The exact risk of the policy with that cost.
        price: The cost saved for each unit more of p. None for a model with integers.
        limits: By name, that policy's chance for each of the problem's `limits`.
        budgets: By name, its expected total for each of the `budgets`.
    """

    p: float
    cost: float
    risk: float
    price: float | None = None
    limits: dict[str, float] = field(default_factory=dict, hash=False)
    budgets: dict[str, float] = field(default_factory=dict, hash=False)


class Sweep(Tabular, list[SweepPoint]):
    """A list of `SweepPoint`s, which can draw itself."""

    def __init__(self, points: Iterable[SweepPoint], task: Task) -> None:
        super().__init__(points)
        self._task = task

    def plot(self) -> "Figure":
        """Draw the least cost against the risk limit.

        Returns:
            A Matplotlib `Figure`.
        """
        return self._draw([])

    def _draw(self, paths: list[Path]) -> "Figure":
        from psrl_pyomo.reports.plots import draw_sweep  # Slow to import.

        return draw_sweep(self._task, [at.p for at in self], [at.cost for at in self], paths)

    def _facts(self) -> dict[str, Any]:
        ends = [self[0], self[-1]] if len(self) > 1 else self
        return {"points": len(self), "p": [float(f"{at.p:.6g}") for at in ends]}

    def _table(self) -> Listing:
        further = [one.name for one in self._task.limits] + [one.name for one in self._task.budgets]
        rows = [(at.p, at.cost, at.risk, at.price, *at.limits.values(), *at.budgets.values()) for at in self]
        return ["p", "cost", "risk", "price", *further], rows


@takes_settings("sweep")
def sweep(
    problem: ProblemLike,
    *,
    points: int = 21,
    out: PathLike | None = None,
    config: ConfigLike = None,
    overwrite: bool = False,
    model: ModelLike = None,
    customize: CustomizeLike = None,
    p: Iterable[float] | float | None = None,
    **given: Unpack[SettingArguments],
) -> Sweep:
    """Find the least cost at evenly spaced risk limits, from the least risk to where the limit stops mattering.

    Args:
        problem: A `Problem`, the path of a problem file, a shipped problem's name, or a dict with a file's keys.
        points: The number of limits, from 2 to 10,000.
        out: A folder for `sweep.csv`, `sweep.png` and `sweep.pdf`, or the path of one `.csv`, `.png` or `.pdf` file.
        config: A TOML file or a dict with the tables `solvers` and `learning`. Other arguments override it.
        overwrite: Whether an existing file may be replaced.
        model: A Pyomo AbstractModel to solve in place of `known_lp()`, usually that one with additions.
        customize: A function, or "FILE.py:NAME", that is given each Pyomo model instance and changes it in place.
        p: Your own limits, in place of `points`. Any that no policy can meet are left out, with a warning.
        **given: The settings.

    Returns:
        A list with a `SweepPoint` for each limit, in rising order, and with the methods `plot()` and `to_frame()`.
        Without `p`, there is only one point if the safest policy is also the cheapest.

    Raises:
        InputError: An input is invalid, the problem has no `transitions` or has a loop of negative cost, its other
            requirements conflict at every p, no policy meets any `p`, or a file exists without `overwrite`.
        SolverError: The solver is missing, or gives no answer that passes the checks.
    """
    if np.ndim(points) or points not in range(2, 10_001):
        raise InputError(f"points is {points}. Give their number, from 2 to 10,000.")
    paths = [] if out is None else [Path(out) / f"sweep.{kind}" for kind in ("csv", "png", "pdf")]
    if out is not None and Path(out).suffix.lower() in (".csv", ".png", ".pdf", ".svg") and not Path(out).is_dir():
        paths = [Path(out)]
    elif out is not None:
        require_folder(out, ", or ask for one file: .csv, .png, .pdf or .svg")
    refuse_existing(*paths, overwrite=overwrite)
    settings = read_settings(config, **given)
    with collector_paused():
        problem = load_problem(problem).tabular("`sweep`")
        solver = RoutedSolver(problem, settings, Changes(model, customize))
    found = Sweep(_evenly(solver, points) if p is None else _at(solver, _limits(problem, p)), problem.task)
    if paths and paths[0].suffix.lower() == ".csv":
        rows = [[at.p, at.cost, at.risk, *at.limits.values(), *at.budgets.values(), FORMAT] for at in found]
        write_csv(paths.pop(0), ["p", "cost", *solver.model.requirements.names, "format"], rows)
    if paths:
        found._draw(paths)
    return found


def _point(result: SolveResult) -> SweepPoint:
    if result.cost is None or result.risk is None:
        raise SolverError(f"{result.solver} found no policy at p = {result.p:.9g}, where there is one. Try another.")
    price = result.prices[RISK] if result.prices else None
    return SweepPoint(result.p, result.cost, result.risk, price, result.limits or {}, result.budgets or {})


def _evenly(solver: RoutedSolver, points: int) -> list[SweepPoint]:
    least, most = _risk_range(solver)
    limits = np.linspace(least, most, points if most > least * (1 + 1e-6) + 1e-15 else 1)
    return [_point(solver.solve(p)) for p in limits.tolist()]


def _limits(problem: Problem, given: Iterable[float] | float) -> list[float]:
    listed = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not (limits := sorted({problem.with_p(p).task.p for p in listed})):
        raise InputError("`p=` is empty. Give one limit or more.")
    return limits


def _at(solver: RoutedSolver, limits: list[float]) -> list[SweepPoint]:
    found, unmet, least_risk = list[SweepPoint](), list[str](), None
    for p in limits:
        if (result := solver.solve(p)).policy is None:
            unmet.append(f"{p:g}")
            least_risk = result.least_risk
        else:
            found.append(_point(result))
    said = f"no policy meets all that is asked at p = {', '.join(unmet)}"
    why = "`solve` shows why" if least_risk is None else f"The least risk is {least_risk:.6g}"
    if not found:
        raise InputError(f"{said}. {why}.")
    if unmet:
        logger.warning(f"{said}, so the sweep starts at {found[0].p:g}. {why}.")
    return found


def _risk_range(solver: RoutedSolver) -> tuple[float, float]:
    known, edits = solver.model, bool(solver.changes)
    if not edits and known.mixer is None:
        return known.frontier.safest.risk, known.frontier.unbinding.risk
    least, most = solver.by_lp.least(RISK, 1.0) if edits else known.least_risk(), solver.solve(1.0).risk
    if least is None or most is None:
        raise InputError("no policy meets the other limits, budgets and constraints at any p. `solve` shows why.")
    scale = least + most if edits else least
    least = min(least + ROOM * scale, 1.0)
    return least, max(most, least)
