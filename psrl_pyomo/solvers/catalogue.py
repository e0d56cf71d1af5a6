"""Choose solvers and find them by name, say what each can do, and say how to get the missing ones."""

import logging
import os
import shutil
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from psrl_pyomo.errors import SolverError, suggestion
from psrl_pyomo.files.documents import Schema

FROM_CONDA = "Install it with `conda install -c conda-forge"
AMPL_PROGRAMS = ("bonmin", "couenne", "knitro", "knitroampl", "conopt", "minos", "snopt")  # Pyomo has no list of them.
TIME_LIMITS = {"tmlim", "max_cpu_time", "max_wall_time", "sec", "seconds", "limits/time", "timelimit", "time_limit"}

SolverName = Annotated[str, BeforeValidator(lambda name: name.strip().lower() if isinstance(name, str) else name)]
# For HiGHS. A policy's basis is diagonally dominant. Scaled and pivoted loosely, its factors blow up on large grids.
STRICT_PIVOTS = {"factor_pivot_threshold": 0.5, "simplex_scale_strategy": 0}


class Solvers(Schema):
    """The `[solvers]` table.

    Attributes:
        lp: The solver for linear programs, by default "highs".
        nlp: The solver for the entropy NLP, by default "clarabel".
        options: A table for each solver, such as `[solvers.options.glpk]` with `tmlim = 60`. Options go to the solver
            as they are, except `executable`, which is its path.
    """

    lp: SolverName = "highs"
    nlp: SolverName = "clarabel"
    options: dict[SolverName, dict[str, Any]] = Field(default_factory=dict)

    def with_strict_pivots(self) -> "Solvers":
        highs = STRICT_PIVOTS | self.options.get("highs", {})
        return self.model_copy(update={"options": self.options | {"highs": highs}})


@dataclass(frozen=True)
class Features:
    """What a solver can do beyond an LP."""

    nonlinear: bool = False
    integers: bool = False
    duals: bool = True
    warm_start: bool = False


@dataclass(frozen=True)
class SolverSpec:
    features: Features
    package: str | None = None  # If it comes with us as a Python package, and is handed matrices.
    program: str | None = None  # If it is a program that we look for ourselves.
    install: str | None = None
    model_suffix: str = ".lp"  # The kind of file in which it can be given a linear model by hand.

    @property
    def solves(self) -> str:
        return "LP, NLP" if self.features.nonlinear else "LP"


FIRST_CLASS = {
    "highs": SolverSpec(Features(integers=True, warm_start=True), package="highspy"),
    "clarabel": SolverSpec(Features(nonlinear=True), package="clarabel"),
    "glpk": SolverSpec(
        Features(integers=True),
        program="glpsol",
        install="Install it with `conda install -c conda-forge glpk` or `apt install glpk-utils`.",
    ),
    "ipopt": SolverSpec(
        Features(nonlinear=True),
        program="ipopt",
        install="Install it with `conda install -c conda-forge ipopt` or `idaes get-extensions`.",
        model_suffix=".nl",
    ),
}
UNKNOWN_SOLVER = SolverSpec(Features(nonlinear=True, integers=True))  # It is tried, and its answer is checked.
WELL_KNOWN = {
    "cbc": SolverSpec(Features(integers=True), program="cbc", install=f"{FROM_CONDA} coin-or-cbc`."),
    "scip": SolverSpec(
        Features(nonlinear=True, integers=True, duals=False), program="scip", install=f"{FROM_CONDA} scip`."
    ),
    **dict.fromkeys(("gurobi", "cplex", "xpress", "mosek"), UNKNOWN_SOLVER),
}


@dataclass(frozen=True)
class SolverInfo:
    """One solver, as `list_solvers` found it.

    Attributes:
        name: The name to pass as `lp_solver` or `nlp_solver`.
        available: Whether it is installed.
        solves: "LP" for linear programs, or "LP, NLP" for nonlinear ones too.
        version: Its version. None if it is missing or does not say.
        install: How to install it, if it is missing. Otherwise None.
    """

    name: str
    available: bool
    solves: str
    version: str | None
    install: str | None


def list_solvers() -> list[SolverInfo]:
    """Look for the solvers on this machine.

    Returns:
        A `SolverInfo` for each of HiGHS, Clarabel, GLPK and Ipopt, installed or not, and for other well-known solvers
        that are installed.
    """
    found = []
    for name, spec in (FIRST_CLASS | WELL_KNOWN).items():
        try:
            solves = "LP" if spec is UNKNOWN_SOLVER else spec.solves
            found.append(SolverInfo(name, True, solves, _version(name, spec), None))
        except SolverError:
            if name in FIRST_CLASS:
                found.append(SolverInfo(name, False, spec.solves, None, spec.install))
    return found


def _version(name: str, spec: SolverSpec) -> str | None:
    if spec.package is not None:
        from importlib.metadata import version  # Slow to import.

        return version(spec.package)
    with pyomo_silenced():
        return ".".join(map(str, (pyomo_solver(name).version() or ())[:3])) or None


def solver_spec(name: str) -> SolverSpec:
    return FIRST_CLASS.get(name) or WELL_KNOWN.get(family(name), UNKNOWN_SOLVER)


def family(name: str) -> str:
    """Name the solver behind one of Pyomo's interfaces, such as `scip` for `scip_direct`."""
    return name.removeprefix("appsi_").partition("_")[0]


def require_known_name(name: str, executable: str | None) -> None:
    """Refuse a misspelt name, even where that solver is not needed. One that is only not installed may stay."""
    if name in FIRST_CLASS or name in WELL_KNOWN or name in AMPL_PROGRAMS or executable:
        return
    import pyomo.environ as pyo

    if name not in pyo.SolverFactory:
        pyomo_solver(name)


def pyomo_solver(name: str, executable: str | None = None) -> Any:
    """Return Pyomo's interface to a solver, or raise an error that says how to install it."""
    import pyomo.environ as pyo

    spec = solver_spec(name) if name == family(name) else UNKNOWN_SOLVER
    program = executable or (_program(spec.program) if spec.program else None)
    if program or not spec.program:
        with pyomo_silenced():
            try:
                solver = pyo.SolverFactory(name, **({"executable": program} if program else {}))
                if solver.available(exception_flag=False):
                    return solver
            except Exception:  # Each interface has its own way to say that its solver is missing.
                pass
    cure = spec.install or "Install it so that Pyomo finds it, or run `psrl solvers` to see what is here."
    hint = "" if name in FIRST_CLASS else suggestion(name, FIRST_CLASS)
    raise SolverError(f"the solver {name!r} was not found{f' at {executable}' if executable else ''}. {cure}{hint}")


def _program(name: str) -> str | None:
    """Find a program on PATH, or else beside this Python, or where IDAES puts its solvers."""
    idaes = [os.environ.get("IDAES_DATA"), Path.home() / ".idaes", Path(os.environ.get("LOCALAPPDATA", "/"), "idaes")]
    folders = [Path(sys.executable).parent, *(Path(folder, "bin") for folder in idaes if folder)]
    return shutil.which(name) or shutil.which(name, path=os.pathsep.join(map(str, folders)))


def time_limit(options: Mapping[str, Any]) -> float | None:
    """Return the seconds that a solver's options allow it, if they set a limit."""
    limits = [value for key, value in options.items() if key.lower() in TIME_LIMITS]
    with suppress(TypeError, ValueError):  # The solver itself refuses one that is no number.
        return min(map(float, limits))
    return None


@contextmanager
def pyomo_silenced() -> Iterator[None]:
    """Silence Pyomo's log. It repeats on standard output what we report ourselves, and would spoil `--json`."""
    logger = logging.getLogger("pyomo")
    level = logger.level
    logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        logger.setLevel(level)
