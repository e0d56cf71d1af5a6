"""`sweep`: the least cost against the risk limit."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from psrl_pyomo.display import Listing, Tabular
from psrl_pyomo.errors import InputError, SolverError, logger
from psrl_pyomo.fileio.memory import collector_paused
from psrl_pyomo.fileio.storage import refuse_existing, write_csv
from psrl_pyomo.fileio.suffixes import require_folder
from psrl_pyomo.fileio.text import PathLike
from psrl_pyomo.fileio.versions import FORMAT
from psrl_pyomo.formats.problems import ProblemLike, load_problem
from psrl_pyomo.mdp import RISK, Problem, Task
from psrl_pyomo.planners.known.result import SolveResult
from psrl_pyomo.planners.known.solving import RoutedSolver
from psrl_pyomo.planners.settings import Changes, ConfigLike, CustomizeLike, ModelLike, read_settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ROOM = 1e-7  # Relative. The least risk under other requirements comes from an LP, and may be that much too low.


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
        from psrl_pyomo.reporting.sweep_figure import draw_sweep  # Slow to import.

        return draw_sweep(self._task, [at.p for at in self], [at.cost for at in self], paths)

    def _facts(self) -> dict[str, Any]:
        ends = [self[0], self[-1]] if len(self) > 1 else self
        return {"points": len(self), "p": [float(f"{at.p:.6g}") for at in ends]}

    def _table(self) -> Listing:
        further = [one.name for one in self._task.limits] + [one.name for one in self._task.budgets]
        rows = [(at.p, at.cost, at.risk, at.price, *at.limits.values(), *at.budgets.values()) for at in self]
        return ["p", "cost", "risk", "price", *further], rows


def sweep(
    problem: ProblemLike,
    *,
    points: int = 21,
    out: PathLike | None = None,
    config: ConfigLike = None,
    lp_solver: str | None = None,
    overwrite: bool = False,
    model: ModelLike = None,
    customize: CustomizeLike = None,
    p: Iterable[float] | float | None = None,
) -> Sweep:
    """Find the least cost at evenly spaced risk limits, from the least risk to where the limit stops mattering.

    Args:
        problem: A `Problem`, the path of a problem file, a shipped problem's name, or a dict with a file's keys.
        points: The number of limits, from 2 to 10,000.
        out: A folder for `sweep.csv`, `sweep.png` and `sweep.pdf`, or the path of one `.csv`, `.png` or `.pdf` file.
        config: A TOML file or a dict with the tables `solvers` and `learning`. Other arguments override it.
        lp_solver: The solver for linear programs. By default the config's, or "highs".
        overwrite: Whether an existing file may be replaced.
        model: A Pyomo AbstractModel to solve in place of `known_lp()`, usually that one with additions.
        customize: A function, or "FILE.py:NAME", that is given each Pyomo model instance and changes it in place.
        p: Your own limits, in place of `points`. Any that no policy can meet are left out, with a warning.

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
    settings = read_settings(config, lp_solver=lp_solver)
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
