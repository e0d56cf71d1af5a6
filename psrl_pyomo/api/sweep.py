"""`sweep`: the least cost against the risk limit."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.memory import collector_paused
from psrl_pyomo.fileio.storage import refuse_existing, write_csv
from psrl_pyomo.fileio.text import PathLike
from psrl_pyomo.fileio.versions import FORMAT
from psrl_pyomo.formats.problems import ProblemLike, load_problem
from psrl_pyomo.formulations.formulation import Edits
from psrl_pyomo.planners.known import KnownSolver
from psrl_pyomo.planners.settings import ConfigLike, read_settings


@dataclass(frozen=True)
class SweepPoint:
    """The best policy's figures at one risk limit.

    Attributes:
        p: The risk limit.
        cost: The least expected total cost of an episode within that limit.
        risk: The exact risk of the policy with that cost.
    """

    p: float
    cost: float
    risk: float


def sweep(
    problem: ProblemLike,
    *,
    points: int = 21,
    out: PathLike | None = None,
    config: ConfigLike = None,
    lp_solver: str | None = None,
    overwrite: bool = False,
) -> list[SweepPoint]:
    """Find the least cost at evenly spaced risk limits, from the least risk to where the limit stops mattering.

    Args:
        problem: A `Problem`, the path of a problem file, a shipped problem's name, or a dict with a file's keys.
        points: The number of limits, from 2 to 10,000.
        out: A folder for `sweep.csv`, `sweep.png` and `sweep.pdf`, or the path of one `.csv`, `.png` or `.pdf` file.
        config: A TOML file or a dict with the tables `solvers` and `learning`. Other arguments override it.
        lp_solver: The solver for linear programs. By default the config's, or "highs".
        overwrite: Whether an existing file may be replaced.

    Returns:
        A `SweepPoint` for each limit, in rising order. There is only one if the safest policy is also the cheapest.

    Raises:
        InputError: An input is invalid, the problem has no `transitions` or has a loop of negative cost, or a file
            exists without `overwrite`.
        SolverError: The solver is missing, or gives no answer that passes the checks.
    """
    if np.ndim(points) or points not in range(2, 10_001):
        raise InputError(f"points is {points}. Give their number, from 2 to 10,000.")
    paths = [] if out is None else [Path(out) / f"sweep.{kind}" for kind in ("csv", "png", "pdf")]
    if out is not None and Path(out).suffix in (".csv", ".png", ".pdf"):
        paths = [Path(out)]
    refuse_existing(*paths, overwrite=overwrite)
    settings = read_settings(config, lp_solver=lp_solver)
    with collector_paused():
        problem = load_problem(problem)
        solver = KnownSolver(problem, settings.solvers, settings.learning.route, Edits())
    least, most = solver.frontier.safest.risk, solver.frontier.unbinding.risk
    found = []
    for p in np.linspace(least, most, points if most > least * (1 + 1e-6) + 1e-15 else 1).tolist():
        result = solver.solve(p)
        assert result.cost is not None and result.risk is not None
        found.append(SweepPoint(p, result.cost, result.risk))
    if paths and paths[0].suffix == ".csv":
        write_csv(paths.pop(0), ["p", "cost", "risk", "format"], [[*vars(at).values(), FORMAT] for at in found])
    if paths:
        from psrl_pyomo.reporting.sweep_figure import draw_sweep  # Slow to import.

        draw_sweep(problem.task, [at.p for at in found], [at.cost for at in found], paths)
    return found
