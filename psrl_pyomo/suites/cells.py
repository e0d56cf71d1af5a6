"""Running a suite's cells, each in a worker process, as Pyomo is not thread-safe."""

import re
import tempfile
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, wait
from contextlib import closing
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from psrl_pyomo.errors import PsrlError, SolverError, Warnings
from psrl_pyomo.fileio.storage import finite
from psrl_pyomo.formats.counts import counts_from_document
from psrl_pyomo.formats.provenance import provenance_from_document
from psrl_pyomo.mdp import Counts, Problem
from psrl_pyomo.numerics.steering import steer
from psrl_pyomo.planners.abilities import checked_settings
from psrl_pyomo.planners.settings import Changes, Settings, read_settings
from psrl_pyomo.runs.binding import bound_problem
from psrl_pyomo.runs.curves import sample_curves
from psrl_pyomo.runs.folder import RunFolder
from psrl_pyomo.runs.models import bind_model
from psrl_pyomo.runs.runner import execute
from psrl_pyomo.runs.spec import RunSpec, versions
from psrl_pyomo.solvers.session import Session
from psrl_pyomo.suites.definitions import Cell, cell_problem
from psrl_pyomo.workers.pool import LostError, Pool, cores

TIMED_SOLVES, TRIES = 3, 2


def run_cell(cell: Cell) -> dict[str, Any]:
    """The cell's result. A failure is a result too, so that it costs no other cell."""
    collector = Warnings()
    try:
        with collector, tempfile.TemporaryDirectory(prefix="psrl-cell-") as scratch:
            problem, settings = cell_problem(cell["document"], cell["settings"]), _settings(cell)
            job = _learn if "algorithm" in cell else _solve_model
            result = {"status": "done", **job(cell, problem, settings, Path(scratch))}
    except Exception as error:
        message = str(error) if isinstance(error, PsrlError) else repr(error)
        result = {"status": "failed", "error": re.sub(r"[^\s(]*psrl-cell-\w+[/\\]\w+[/\\]", "", message)}
    return finite(result | {"warnings": collector.messages, "versions": versions()})


def _settings(cell: Cell) -> Settings:
    """Its config has every default written out. A route that the suite did not name is left to the size."""
    learning = dict(cell["config"]["learning"])
    if "route" not in cell["settings"]:
        del learning["route"]
    return read_settings(cell["config"] | {"learning": learning})


def _unpacked(code: dict[str, str] | None, folder: Path) -> str | None:
    if code is None:
        return None
    folder.mkdir()
    (folder / code["file"]).write_text(code["source"], encoding="utf-8")
    return f"{folder / code['file']}:{code['name']}"


def _logged(cell: Cell, problem: Problem) -> Counts | None:
    return counts_from_document(problem.task.no_counts().space, cell["log"]) if "log" in cell else None


def _learn(cell: Cell, problem: Problem, settings: Settings, scratch: Path) -> dict[str, Any]:
    algorithm = _unpacked(cell["planner"], scratch / "planner") or cell["algorithm"]
    problem = bound_problem(problem)
    changes = Changes(None, _unpacked(cell["customize"], scratch / "customize"))
    settings = checked_settings("bench", algorithm, problem, settings, changes)
    steer([], cell["seed"])  # For a planner that draws from the global generators.
    counts, provenance = _logged(cell, problem), provenance_from_document(cell.get("log", {}))
    spec = RunSpec(problem, algorithm, cell["episodes"], settings, changes, counts, provenance, seed=cell["seed"])
    execute(spec, scratch / "run")
    run = RunFolder(scratch / "run")
    summary = run.summary | {"algorithm": cell["algorithm"]}
    return {"summary": summary, "curves": sample_curves(run.history(), cell["episodes"], summary["p"])}


def _solve_model(cell: Cell, problem: Problem, settings: Settings, scratch: Path) -> dict[str, Any]:
    """One model from its portal to a checked solution, on the log or the counts that `samples` visits expect."""
    kernel, counts = problem.known_dynamics, None
    if cell["model"] != "known":
        hits = np.round(kernel.probability * cell["settings"].get("samples", 10**7)).astype(np.int64)
        counts = _logged(cell, problem) or Counts.empty(kernel.space).plus(kernel.pair, kernel.target, hits)
    customize = _unpacked(cell["customize"], scratch / "customize")
    formulation, values = bind_model(problem, cell["model"], counts, cell["episodes"], None, settings, customize)
    session, seconds = Session(formulation, settings.solvers, "portal"), list[float]()
    while len(seconds) < TIMED_SOLVES and sum(seconds) < 10:
        began = time.perf_counter()
        solution = session.solve(values)
        seconds.append(time.perf_counter() - began)
    if not solution.settled:
        raise SolverError(str(solution))
    summary = {"outcome": solution.outcome, "objective": solution.objective, "solver": session.solver}
    return {"summary": summary | {"seconds": median(seconds)}}


def run_cells(
    cells: Mapping[str, Cell], workers: int | None, scheduler: str | None
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each cell's result as it finishes. One whose process dies is tried once more."""
    with closing(Pool(workers or cores(), scheduler if cells else None)) as pool:
        running = {pool.submit(partial(run_cell, cell)): (key, 1) for key, cell in cells.items()}
        while running:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                key, tries = running.pop(future)
                if isinstance(error := future.exception(), LostError) and tries < TRIES:
                    running[pool.submit(partial(run_cell, cells[key]))] = key, tries + 1
                elif error is not None:
                    cause = (
                        f"its process died {TRIES} times"
                        if isinstance(error, LostError)
                        else f"it could not be run: {error!r}"
                    )
                    yield key, {"status": "failed", "error": cause}
                else:
                    yield key, future.result()
