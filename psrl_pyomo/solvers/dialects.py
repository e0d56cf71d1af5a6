"""How to speak to each solver through Pyomo, and what its statuses really mean."""

import re
from contextlib import suppress
from typing import Any

from psrl_pyomo.solvers.outcome import Outcome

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


# Presolving a MILP takes the tiny visits of late steps for 0, and can then rule out the best policy.
HIGHS_INTEGERS = {"presolve": "off", "mip_feasibility_tolerance": 1e-9}
DIALECTS = {
    "glpk": Glpk("tmlim", {"nointopt": ""}),
    "ipopt": Ipopt("max_cpu_time"),
    "scip": Scip("limits/time", {"presolving/maxrounds": 0}, **{"numerics/feastol": 1e-9}),
    "cbc": Cbc("sec", {"preprocess": "off", "integerT": 1e-9}),
    "highs": Dialect("time_limit", HIGHS_INTEGERS, mip_rel_gap=1e-9),
    "gurobi": Dialect("TimeLimit", MIPGap=1e-9),
    "cplex": Dialect("timelimit"),
}
