"""`import_problem`: a problem from a log, a Gymnasium environment, a grid, or a PRISM or Storm model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from psrl_pyomo.errors import InputError, logger
from psrl_pyomo.fileio.memory import collector_paused
from psrl_pyomo.fileio.storage import refuse_existing, write_json
from psrl_pyomo.fileio.text import PathLike, located
from psrl_pyomo.formats.problem_documents import problem_document
from psrl_pyomo.formats.problems import problem_from_document
from psrl_pyomo.importers.first_baseline import with_first_baseline
from psrl_pyomo.importers.registry import ImportOptions, States, find_importer
from psrl_pyomo.logs.sources import log_paths
from psrl_pyomo.mdp.task import Problem

DEFAULT_P = 0.1


def import_problem(
    source: PathLike | Sequence[PathLike],
    *,
    out: PathLike | None = None,
    goal: States = None,
    unsafe: States = None,
    start: str | Mapping[str, float] | None = None,
    cost: str | None = None,
    p: float | None = None,
    t_max: float | None = None,
    env_args: Mapping[str, Any] | None = None,
    unsafe_transitions: Sequence[Mapping[str, Any]] | None = None,
    action_names: str | Sequence[str] | None = None,
    slip: float | None = None,
    columns: Mapping[str, str] | None = None,
    make_baseline: bool = False,
    hide_model: bool = False,
    overwrite: bool = False,
) -> Problem:
    """Import logs, a `.tra` or `.drn` file, `gymnasium:ID` or `grid:MAP.txt`, and write it to `out` if given.

    `goal` and `unsafe` are label expressions for `.tra` and `.drn`, and otherwise lists of states.
    `make_baseline` derives a first baseline from the model; `hide_model` then leaves the model out.
    """
    importer, sources = find_importer(log_paths(source))
    refuse_existing(out, overwrite=overwrite, inputs=sources)
    if out is not None and str(out).lower().endswith(".toml"):
        raise InputError(f"{out}: problems are written as JSON. End the name with .json or .json.gz.")
    options = ImportOptions(
        goal, unsafe, start, cost, slip, action_names, columns or None, env_args or None, unsafe_transitions or None
    )
    with located(sources[0]), collector_paused():
        document = importer.document(sources, options)
        notes = document.pop("notes", []) + [f"p was not given, and is set to {DEFAULT_P}."] * (p is None)
        document |= {"t_max": t_max, "p": DEFAULT_P if p is None else p}
        problem = problem_from_document(document, sources[0], None)
        if make_baseline:
            problem = with_first_baseline(problem, notes)
    if hide_model:
        costs = problem.task.costs if problem.environment is None else None
        problem = replace(problem, dynamics=None, task=replace(problem.task, costs=costs))
    for note in notes:
        logger.warning(note)
    if out is not None:
        write_json(out, {"notes": notes, **problem_document(problem)} if notes else problem_document(problem))
    return problem
