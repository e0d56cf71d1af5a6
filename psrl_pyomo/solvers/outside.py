"""Holding an outside solver's solution against the model that was exported for it."""

import re
import tempfile
from pathlib import Path

import pyomo.environ as pyo

from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.text import PathLike
from psrl_pyomo.formats.solutions import SolutionFile, read_solution_file
from psrl_pyomo.formulations.common import Model
from psrl_pyomo.formulations.export import Labeler, write_instance
from psrl_pyomo.formulations.formulation import Formulation, Values
from psrl_pyomo.solvers.catalogue import pyomo_silenced
from psrl_pyomo.solvers.external import loaded_occupation, set_within_bounds, worst_violation
from psrl_pyomo.solvers.outcome import Outcome, Solution

PRINTED_TOLERANCE = 2e-5  # A solver's report has six digits.
OWN_VARIABLE = "ONE_VAR_CONSTANT"  # Pyomo's writers add it.
COLUMN_LABELS = {".lp": r"(?m)^[+-]\S+ (\S+)$", ".mps": r"(?m)^ {5}(\S+) \S+ \S+$", ".nl": r"(?m)^\S+$"}


def outside_solution(formulation: Formulation, values: Values, path: PathLike) -> Solution:
    """It meets the model's rows. That it is optimal is only the solver's word."""
    found, labeler = read_solution_file(path), Labeler(formulation)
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


def _written_order(instance: Model, labeler: Labeler, suffix: str) -> list[str]:
    """The variables as a solver numbers them, which is by their first place in the file."""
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
