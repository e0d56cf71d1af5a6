"""Hold values from outside a session against a model's rows: a solver's solution file, or a policy's occupation."""

import math
import re
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import pyomo.environ as pyo
from pyomo.core.expr import identify_variables

from psrl_pyomo.errors import InputError
from psrl_pyomo.mdp.space import Floats
from psrl_pyomo.models.common import Model, all_visits
from psrl_pyomo.models.export import Labeler, write_instance
from psrl_pyomo.models.extended import SPLIT_ROWS
from psrl_pyomo.models.portals import Formulation, Values, unchanged_rows
from psrl_pyomo.solvers.catalogue import pyomo_silenced
from psrl_pyomo.solvers.external import loaded_occupation, set_within_bounds, worst_violation
from psrl_pyomo.solvers.outcome import TOLERANCE, Outcome, Solution
from psrl_pyomo.solvers.session import Session
from psrl_pyomo.storage import PathLike, located, read_text

PRINTED_TOLERANCE = 2e-5  # A solver's report has six digits.
OWN_VARIABLE = "ONE_VAR_CONSTANT"  # Pyomo's writers add it.
COLUMN_LABELS = {".lp": r"(?m)^[+-]\S+ (\S+)$", ".mps": r"(?m)^ {5}(\S+) \S+ \S+$", ".nl": r"(?m)^\S+$"}
AMPL_SOLVED = range(200)  # Higher codes say infeasible, unbounded, stopped or failed.
KINDS = "`glpsol -w` or `-o`, `ipopt -AMPL`, or HiGHS's `writeSolution` or `solution_file`"


@dataclass(frozen=True)
class SolutionFile:
    """The values of the variables: by label, or else by their place in a model file with one of the `suffixes`."""

    solver: str
    values: list[float]
    labels: list[str] | None = None
    suffixes: tuple[str, ...] = ()


def outside_solution(formulation: Formulation, values: Values, path: PathLike) -> Solution:
    """Read a solution file, and refuse it unless it meets the model's rows. Optimality is only the solver's word."""
    found, labeler = _read_solution_file(path), Labeler(formulation)
    with pyomo_silenced():
        instance = formulation.instance(values)
        orders = [found.labels] if found.labels else [_written_order(instance, labeler, one) for one in found.suffixes]
        faults = []
        for labels in orders:
            if (fault := _load(instance, labeler, found, labels)) is None:
                goal = next(instance.component_data_objects(pyo.Objective, active=True))
                occupation = loaded_occupation(instance)
                return Solution(Outcome.OPTIMAL, found.solver, "optimal", float(pyo.value(goal)), occupation)
            faults.append(fault)
    raise InputError(
        f"{path}: it is no solution of this {formulation.name}, as {faults[0] if faults else 'it has no values'}. "
        "Give the same problem, log, `episodes=`, `p=`, settings and changes as you gave `export`."
    )


def meets_added_constraints(session: Session, values: Values, occupation: Floats) -> bool:
    """Whether an occupation meets the rows and bounds that the user has added to the model."""
    with pyomo_silenced():
        instance = session.formulation.instance(values)
        shipped = unchanged_rows(session.formulation, values, instance)
    for row in shipped:
        row.deactivate()
    for (_, visits), value in zip(all_visits(instance), occupation.tolist(), strict=True):
        least, most = (visits.value, visits.value) if visits.fixed else visits.bounds
        slack = TOLERANCE * (1 + value)
        if (least is not None and value < least - slack) or (most is not None and value > most + slack):
            return False
        visits.fix(value, skip_validation=True)
    added = instance.component_data_objects(pyo.Constraint, active=True)
    if all(variable.fixed for row in added for variable in identify_variables(row.body)):
        return worst_violation(instance) <= TOLERANCE
    # The rows have other variables too, and a solver must say whether some values of them fit.
    for row in shipped:
        if row.parent_component().name in SPLIT_ROWS:  # Without them, h = 0 would meet a limit on h.
            row.activate()
    for goal in instance.component_data_objects(pyo.Objective, active=True):
        goal.set_value(sum(instance.gamma.values()))  # The user's own may not be linear.
    for (_, visits), value in zip(all_visits(instance), occupation.tolist(), strict=True):
        visits.unfix()
        visits.bounds = (max(value - TOLERANCE * (1 + value), 0), value + TOLERANCE * (1 + value))
    return session.instance_solver().solve(instance, 0).outcome is Outcome.OPTIMAL


def _written_order(instance: Model, labeler: Labeler, suffix: str) -> list[str]:
    """List the variables as a solver numbers them, which is by their first place in the file."""
    with tempfile.TemporaryDirectory(prefix="psrl-") as folder:
        path = Path(folder, "model" + suffix)
        write_instance(instance, path, labeler)
        text = (path.with_suffix(".col") if suffix == ".nl" else path).read_text(encoding="utf-8")
    labels = dict.fromkeys(re.findall(COLUMN_LABELS[suffix], text.partition("\nRHS\n")[0]))
    return [label for label in labels if not label.startswith("MARK")]


def _load(instance: Model, labeler: Labeler, found: SolutionFile, labels: list[str]) -> str | None:
    """Give the variables the file's values, and say what is wrong with them, if anything is."""
    if len(labels) != len(found.values):
        return f"it has {len(found.values):,} variables, not {len(labels):,}"
    given = dict(zip(labels, found.values, strict=True))
    for variable in instance.component_data_objects(pyo.Var):
        value = given.pop(labeler(variable), 0.0)
        if not variable.fixed:
            set_within_bounds(variable, value)
    if strange := [label for label in given if label != OWN_VARIABLE]:
        return f"the model has no variable {strange[0]}"
    excess = worst_violation(instance)
    return None if excess <= PRINTED_TOLERANCE else f"it breaks a constraint by {excess:.2g}"


def _read_solution_file(path: PathLike) -> SolutionFile:
    text = read_text(path).replace("\r\n", "\n")
    with located(path):
        reader = next((reader for sign, reader in READERS.items() if re.search(sign, text, re.MULTILINE)), None)
        if reader is None:
            raise InputError(f"this is no solution file that is known here. Give one from {KINDS}.")
        try:
            found = reader(text)
        except InputError:
            raise
        except (ValueError, IndexError):
            raise InputError("the file is cut short or damaged. Have the solver write it again.") from None
        if not all(map(math.isfinite, found.values)):
            raise InputError("a value in it is not finite. Have the solver write it again.")
    return found


def _first(pattern: str, text: str) -> str:
    return str(re.findall(pattern, text, re.MULTILINE | re.DOTALL)[0])


def _require_solved(solved: bool, status: str) -> None:
    if not solved:
        raise InputError(f"the solver's status is {status.strip()!r}, so the file holds no optimal solution.")


def _require_optimal(pattern: str, text: str) -> None:
    status = _first(pattern, text)
    _require_solved(status.strip().lower() in ("optimal", "integer optimal"), status)


def _glpk_raw(text: str) -> SolutionFile:
    _require_optimal(r"^c Status:([^\n]*)", text)
    _, kind, _, size, *_ = _first(r"^s [^\n]*", text).split()
    values = [float(line.split()[3 if kind == "bas" else 2]) for line in text.splitlines() if line.startswith("j ")]
    if len(values) != int(size) or "\ne o f" not in text:
        raise ValueError
    return SolutionFile("glpsol", values, suffixes=(".lp", ".mps"))


def _glpk_report(text: str) -> SolutionFile:
    """Read `glpsol -o`. After a label may come a line break, and a basis status or the star of an integer."""
    _require_optimal(r"^Status:([^\n]*)", text)
    rows = re.findall(r"(?m)^ {0,5}\d+ (\S+)\s+(?:[A-Z*]+\s+)?(\S+)", _first(r"Column name(.*?)\n\n", text))
    return SolutionFile("glpsol", [float(value) for _, value in rows], [label for label, _ in rows])


def _highs_raw(text: str) -> SolutionFile:
    _require_optimal(r"^Model status\n([^\n]*)", text)
    heading, *lines = _first(r"^# Columns (.*)", text).splitlines()
    size = abs(int(heading.split()[0]))  # It is negative if the zeros are left out.
    rows = [lines[number].split() for number in range(size)]
    return SolutionFile("highs", [float(row[1]) for row in rows], [row[0] for row in rows])


def _highs_table(text: str) -> SolutionFile:
    """Read HiGHS's table, whose cells are aligned to the right and may be blank."""
    _require_optimal(r"^Model status:([^\n]*)", text)
    heading, *lines = _first(r"^Columns\n(.*?)^Rows", text).splitlines()
    end = heading.index("Primal") + len("Primal")
    return SolutionFile(
        "highs", [float(line[:end].split()[-1]) for line in lines], [line.split()[-1] for line in lines]
    )


def _ampl(text: str) -> SolutionFile:
    message, rest = text.split("\nOptions\n", 1)
    _require_solved(int(_first(r"^objno \d+ (\d+)", rest)) in AMPL_SOLVED, message.strip().split("\n")[0])
    numbers = rest.partition("\nobjno")[0].split()
    size = int(numbers[int(numbers[0]) + 4])  # After the options come the numbers of rows, duals, variables and values.
    solver = re.findall(r"[A-Za-z]+", message)[0].lower()
    return SolutionFile(solver, list(map(float, numbers[len(numbers) - size :])), suffixes=(".nl",))


READERS: dict[str, Callable[[str], SolutionFile]] = {
    r"^s (bas|ipt|mip) ": _glpk_raw,
    r"^ +No\. Column name": _glpk_report,
    r"^Model status\n": _highs_raw,
    r"^Columns\n +Index": _highs_table,
    r"^Options\n": _ampl,
}
