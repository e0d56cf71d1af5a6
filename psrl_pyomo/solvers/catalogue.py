"""Finding solvers by name, and saying how to get the missing ones."""

import logging
import os
import re
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from psrl_pyomo.errors import SolverError, suggestion
from psrl_pyomo.solvers.outcome import Outcome

FROM_CONDA = "Install it with `conda install -c conda-forge"
AMPL_PROGRAMS = ("bonmin", "couenne", "knitro", "knitroampl", "conopt", "minos", "snopt")  # Pyomo has no list of them.

Options = dict[str, Any]
TIME_LIMIT_OPTIONS = {
    "tmlim",
    "max_cpu_time",
    "max_wall_time",
    "sec",
    "seconds",
    "limits/time",
    "timelimit",
    "time_limit",
}

CONDITIONS = {
    "optimal": Outcome.OPTIMAL,
    "locallyOptimal": Outcome.OPTIMAL,
    "globallyOptimal": Outcome.OPTIMAL,
    "infeasible": Outcome.INFEASIBLE,
    "unbounded": Outcome.UNBOUNDED,
    "feasible": Outcome.TIMED_OUT,
    "intermediateNonInteger": Outcome.TIMED_OUT,
    "maxTimeLimit": Outcome.TIMED_OUT,
    "maxIterations": Outcome.TIMED_OUT,
    "maxEvaluations": Outcome.TIMED_OUT,
}

# Presolving a MILP takes the tiny visits of late steps for 0, and can then rule out the best policy.
HIGHS_INTEGERS = {"presolve": "off", "mip_feasibility_tolerance": 1e-9}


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


def solver_spec(name: str) -> SolverSpec:
    return FIRST_CLASS.get(name) or WELL_KNOWN.get(family(name), UNKNOWN_SOLVER)


def family(name: str) -> str:
    """The solver behind one of Pyomo's interfaces, such as `scip` for `scip_direct`."""
    return name.removeprefix("appsi_").partition("_")[0]


def require_known_name(name: str, executable: str | None) -> None:
    """A slip in a name is refused even where that solver is not needed. One that is only not installed may stay."""
    if name in FIRST_CLASS or name in WELL_KNOWN or name in AMPL_PROGRAMS or executable:
        return
    import pyomo.environ as pyo

    if name not in pyo.SolverFactory:
        pyomo_solver(name)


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
    idaes = [os.environ.get("IDAES_DATA"), Path.home() / ".idaes", Path(os.environ.get("LOCALAPPDATA", "/"), "idaes")]
    folders = [Path(sys.executable).parent, *(Path(folder, "bin") for folder in idaes if folder)]
    return shutil.which(name) or shutil.which(name, path=os.pathsep.join(map(str, folders)))


def pyomo_solver(name: str, executable: str | None = None) -> Any:
    """Pyomo's interface to a solver, or an error that says how to install it."""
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


class Dialect:
    """Pyomo's own conventions. `attempts` has the options of each try, and `time_option` limits a solve's seconds.

    The options `for_integers` go to a MILP alone.
    """

    attempts: tuple[Options, ...] = ({}, {})

    def __init__(self, time_option: str | None = None, for_integers: Options | None = None, **always: Any) -> None:
        self.time_option, self.for_integers, self.always = time_option, for_integers or {}, always

    def patience(self, n_variables: int) -> Options:
        """For a model with no integers: what ends a stall, so that the next try gets its turn."""
        return {}

    def undecided(self, results: Any) -> bool:
        """Whether it only says that the model is infeasible or unbounded. SCIP's plugin calls that infeasible."""
        said = f"{results.solver.termination_condition} {results.solver.message}"
        return "infeasibleorunbounded" in said.lower().replace(" ", "")

    def may_leave_gap(self, solver: Any, results: Any) -> bool:
        """Whether its "optimal" for a MILP may only mean near to its bound."""
        return True

    def bound(self, solver: Any, results: Any, minimising: bool) -> Any:
        """Of a MILP: what no objective is better than, if it says."""
        return results.problem.lower_bound if minimising else results.problem.upper_bound

    def options(self, options: Options) -> Options:
        return options

    def time_limit(self, options: Options) -> float | None:
        limits = [value for key, value in options.items() if key.lower() in TIME_LIMIT_OPTIONS]
        with suppress(TypeError, ValueError):  # The solver itself refuses one that is no number.
            return min(map(float, limits))
        return None

    def outcome(self, solver: Any, results: Any) -> tuple[Outcome, str]:
        status = str(results.solver.termination_condition)
        return CONDITIONS.get(status, Outcome.FAILED), status


class Glpk(Dialect):
    attempts = ({}, {"nopresol": ""}, {"noscale": "", "nopresol": ""}, {"xcheck": "", "nopresol": ""})
    # Its status is `other` for both infeasible and unbounded, and only its log tells them apart.
    LOG_WORDS = {
        "NO PRIMAL FEASIBLE": Outcome.INFEASIBLE,
        "HAS NO FEASIBLE": Outcome.INFEASIBLE,
        "NO INTEGER FEASIBLE": Outcome.INFEASIBLE,
        "UNBOUNDED": Outcome.UNBOUNDED,
        "NO DUAL FEASIBLE": Outcome.UNBOUNDED,
        "LIMIT EXCEEDED": Outcome.TIMED_OUT,
        "GAP TOLERANCE REACHED": Outcome.OPTIMAL,
    }

    def patience(self, n_variables: int) -> Options:
        """Its simplex can cycle for ever on a small LP, and has no limit on iterations."""
        return {"tmlim": 3 + n_variables**2 // 10**6}

    def options(self, options: Options) -> Options:
        """Its switches take no value."""
        return {key: "" if value is True else value for key, value in options.items() if value is not False}

    def outcome(self, solver: Any, results: Any) -> tuple[Outcome, str]:
        outcome, status = super().outcome(solver, results)
        if outcome is Outcome.OPTIMAL:
            return outcome, status
        lines = solver._log.splitlines()
        told = ((meaning, line) for line in lines for words, meaning in self.LOG_WORDS.items() if words in line)
        return next(told, (Outcome.FAILED, status))

    def may_leave_gap(self, solver: Any, results: Any) -> bool:
        return "GAP TOLERANCE REACHED" in solver._log

    def bound(self, solver: Any, results: Any, minimising: bool) -> Any:
        said = re.findall(r"[<>]=\s+(-?\d\S*)", solver._log)
        return said[-1] if said else None


class Cbc(Dialect):
    LAST_DIGIT = 1e-3  # Of the bound as it prints it.

    def may_leave_gap(self, solver: Any, results: Any) -> bool:
        return "within gap tolerance" in solver._log or "Exiting as integer gap" in solver._log

    def bound(self, solver: Any, results: Any, minimising: bool) -> Any:
        said = re.search(r"(?:Lower|Upper) bound:\s+(\S+)", solver._log)
        if said is None:
            return None
        return float(said[1]) + (-self.LAST_DIGIT if minimising else self.LAST_DIGIT)


class Scip(Dialect):
    def outcome(self, solver: Any, results: Any) -> tuple[Outcome, str]:
        if "gap limit reached" in str(results.solver.message):
            return Outcome.OPTIMAL, "gap limit reached"
        return super().outcome(solver, results)

    def bound(self, solver: Any, results: Any, minimising: bool) -> Any:
        return getattr(results.solver, "dual_bound", None)


class Ipopt(Dialect):
    # Its own defaults call barely infeasible models optimal.
    STRICT: Options = {
        "bound_relax_factor": 0,
        "tol": 1e-9,
        "constr_viol_tol": 1e-9,
        "acceptable_constr_viol_tol": 1e-9,
    }
    # The objective is off by about `tol` for each bound and row, times the size of its coefficients.
    attempts = (STRICT | {"tol": 1e-11}, STRICT | {"mu_strategy": "adaptive"}, STRICT | {"tol": 1e-7, "mu_init": 1e-3})

    def outcome(self, solver: Any, results: Any) -> tuple[Outcome, str]:
        return super().outcome(solver, results)[0], str(results.solver.message).replace("\\x3a", ":")


DIALECTS = {
    "glpk": Glpk("tmlim", {"nointopt": ""}),
    "ipopt": Ipopt("max_cpu_time"),
    "scip": Scip("limits/time", {"presolving/maxrounds": 0}, **{"numerics/feastol": 1e-9}),
    "cbc": Cbc("sec", {"preprocess": "off", "integerT": 1e-9}),
    "highs": Dialect("time_limit", HIGHS_INTEGERS, mip_rel_gap=1e-9),
    "gurobi": Dialect("TimeLimit", MIPGap=1e-9),
    "cplex": Dialect("timelimit"),
}
