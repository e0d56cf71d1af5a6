"""Finding solvers by name, and saying how to get the missing ones."""

import logging
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from psrl_pyomo.errors import SolverError, suggestion

BUILT_IN = {"highs": "highspy", "clarabel": "clarabel"}
PROGRAMS = {"glpk": "glpsol", "ipopt": "ipopt"}
SOLVES = {"highs": "LP", "glpk": "LP", "clarabel": "LP, NLP", "ipopt": "LP, NLP"}
INSTALL = {
    "glpk": "Install it with `conda install -c conda-forge glpk` or `apt install glpk-utils`.",
    "ipopt": "Install it with `conda install -c conda-forge ipopt` or `idaes get-extensions`.",
}
ALSO_LISTED = ("cbc", "scip", "gurobi", "cplex", "xpress", "mosek")


@dataclass(frozen=True)
class SolverInfo:
    name: str
    available: bool
    solves: str
    version: str | None
    install: str | None


@contextmanager
def pyomo_silenced() -> Iterator[None]:
    """Pyomo logs to standard output what we report ourselves, and that would spoil `--json`."""
    logger = logging.getLogger("pyomo")
    level = logger.level
    logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        logger.setLevel(level)


def _program(name: str) -> str | None:
    """On PATH, or else beside this Python, or where IDAES puts its solvers."""
    idaes = [
        os.environ.get("IDAES_DATA"),
        Path.home() / ".idaes",
        Path(os.environ.get("LOCALAPPDATA", "/"), "idaes"),
    ]
    folders = [Path(sys.executable).parent, *(Path(folder, "bin") for folder in idaes if folder)]
    return shutil.which(name) or shutil.which(name, path=os.pathsep.join(map(str, folders)))


def pyomo_solver(name: str, executable: str | None = None) -> Any:
    """Pyomo's interface to a solver, or an error that says how to install it."""
    import pyomo.environ as pyo

    program = executable or (_program(PROGRAMS[name]) if name in PROGRAMS else None)
    if program or name not in PROGRAMS:
        with pyomo_silenced():
            try:
                solver = pyo.SolverFactory(name, **({"executable": program} if program else {}))
                if solver.available(exception_flag=False):
                    return solver
            except Exception:  # Each interface has its own way to say that its solver is missing.
                pass
    cure = INSTALL.get(name, "Install it so that Pyomo finds it, or run `psrl solvers` to see what is here.")
    hint = "" if name in SOLVES else suggestion(name, SOLVES)
    raise SolverError(f"the solver {name!r} was not found{f' at {executable}' if executable else ''}. {cure}{hint}")


def list_solvers() -> list[SolverInfo]:
    """The four first-class solvers, installed or not, and other well-known ones that are installed."""
    found = [SolverInfo(name, True, SOLVES[name], version(package), None) for name, package in BUILT_IN.items()]
    for name in (*PROGRAMS, *ALSO_LISTED):
        try:
            with pyomo_silenced():
                number = ".".join(map(str, (pyomo_solver(name).version() or ())[:3]))
            found.append(SolverInfo(name, True, SOLVES.get(name, "LP"), number or None, None))
        except SolverError:
            if name in PROGRAMS:
                found.append(SolverInfo(name, False, SOLVES[name], None, INSTALL[name]))
    return found
