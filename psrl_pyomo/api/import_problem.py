"""`import_problem`: a problem from a log, a Gymnasium environment, a grid, or a PRISM or Storm model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from psrl_pyomo.errors import InputError, logger
from psrl_pyomo.files.problems import problem_from_document
from psrl_pyomo.files.writing import stored_document
from psrl_pyomo.importers.first_baseline import with_first_baseline
from psrl_pyomo.importers.registry import ImportOptions, States, find_importer
from psrl_pyomo.logs.datasets import table_label
from psrl_pyomo.logs.reader import Ignore
from psrl_pyomo.logs.tables import log_sources
from psrl_pyomo.mdp.names import split_names
from psrl_pyomo.mdp.problem import TableProblem
from psrl_pyomo.storage import PathLike, collector_paused, located, refuse_existing, require_format, write_json

DEFAULT_P = 0.1
VOUCHED = ("unseen", "case")


def import_problem(
    source: Any,
    *,
    out: PathLike | None = None,
    goal: States = None,
    unsafe: States = None,
    start: Any = None,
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
    horizon: int | str | None = None,
    bins: Mapping[str, Sequence[float] | str] | None = None,
    constants: Mapping[str, Any] | None = None,
    numbered: bool = False,
    ignore: Ignore = None,
    assume: str | Sequence[str] | None = None,
) -> TableProblem:
    """Make a problem from logs, a table of transitions, a Gymnasium environment, a map, or a PRISM or Storm model.

    What the import had to assume is logged as warnings.

    Args:
        source: One or more logs, as files or DataFrames; a table of transitions; a model's file; "gymnasium:ID";
            "grid:MAP.txt"; or a problem's own file, to give it a baseline.
        out: A JSON file to write the problem to as well.
        goal: The goal states: a list of names, or an expression such as "done & x<3". An expression is over a model's
            labels and variables, or over the columns of a log whose state has several or has bins.
        unsafe: The unsafe states, given like `goal`.
        start: A state, `{state: probability}`, "a=0.9,b=0.1", a table with `state` and `probability`, or a vector over
            numbered states. For a model, also an expression. By default from the source.
        cost: The log's cost column, or a model's reward structure, a JANI property, or "steps" for 1 a step.
        p: The limit on the probability of ever reaching an unsafe state in an episode. By default 0.1.
        t_max: An upper bound on the mean number of steps in an episode.
        env_args: For Gymnasium: keyword arguments for making the environment.
        unsafe_transitions: For Gymnasium: rules that mark steps as unsafe, each a dict with any of `state`, `action`,
            `next_state` and `reward`.
        action_names: For Gymnasium: the actions' names in order, as a list or separated by commas.
        slip: For grids: the probability that a move goes sideways. By default 0.2.
        columns: The log's own column names, keyed by the standard ones, such as `{"state": "from"}`. The problem
            keeps them. A state or an action may have several, as in "x,y".
        make_baseline: Whether to derive a first safe policy from the transition probabilities.
        hide_model: Whether to leave the transition probabilities out of the result, after any baseline is made.
        overwrite: Whether an existing file may be replaced.
        horizon: The steps after which an episode stops, or "env" for a Gymnasium environment's own time limit.
        bins: For logs: the edges of the bins of each column that holds readings, such as `{"temp": [50, 90]}`.
        constants: For the PRISM language and JANI: the values of the constants that the model leaves open.
        numbered: For PRISM and Storm: whether to name states by their numbers, and not by their variables.
        ignore: For logs: the columns that do not matter, on your word. The problem keeps them.
        assume: "unseen" is your word that an unsafe state which nothing enters is rightly named. "case" is your word
            that names which differ only in case are two.

    Returns:
        The `Problem`.

    Raises:
        InputError: The source is unreadable or invalid, an argument is missing or has no meaning for this kind of
            source, or `out` names another format than JSON or exists without `overwrite`.
    """
    importer, sources = find_importer(log_sources(source), labelled=bool(goal or unsafe))
    vouched = _vouched(assume)
    refuse_existing(out, overwrite=overwrite, inputs=[path for path in sources if isinstance(path, PathLike)])
    require_format(out, "a problem")
    options = ImportOptions(
        goal, unsafe, start, cost, slip, action_names, columns or None, env_args or None,
        unsafe_transitions or None, bins or None, constants or None, numbered or None, ignore or None, vouched,
    )  # fmt: skip
    label = table_label(sources[0])
    with located(label), collector_paused():
        document = importer.document(sources, options)
        notes, time_limit = document.pop("notes", []), document.get("environment", {}).get("time_limit")
        if p is None and "p" not in document:
            notes.append(f"p was not given, and is set to {DEFAULT_P}.")
        horizon = _horizon(horizon or document.get("horizon", horizon), time_limit, notes)
        given = {"t_max": t_max, "p": p, "horizon": horizon}
        document = {"p": DEFAULT_P} | document | {key: value for key, value in given.items() if value is not None}
        problem = problem_from_document(document, label, None, vouched).tabular("import")
        if make_baseline:
            if problem.functions is not None:
                problem = replace(problem, functions=replace(problem.functions, baseline=None))
            problem = with_first_baseline(problem, notes)
    if hide_model:
        costs = problem.task.costs if problem.environment is None else None
        problem = replace(problem, dynamics=None, task=replace(problem.task, costs=costs))
    for note in notes:
        logger.warning(note)
    if out is not None:
        write_json(out, {"notes": notes, **stored_document(problem)} if notes else stored_document(problem))
    return problem


def _vouched(assume: str | Sequence[str] | None) -> list[str]:
    names = split_names([assume] if isinstance(assume, str) else assume or ())
    if strays := [name for name in names if name not in VOUCHED]:
        raise InputError(f'`assume="{strays[0]}"`: `import` takes {" and ".join(VOUCHED)}.')
    return names


def _horizon(asked: int | str | None, time_limit: int | None, notes: list[str]) -> int | str | None:
    if asked == "env" and time_limit is None:
        raise InputError("it has no time limit of its own. Give `horizon=` a number of steps.")
    if asked is None and time_limit is not None:
        notes.append(
            f"The environment has a time limit of {time_limit:,} steps, which this problem ignores. "
            '`horizon="env"` makes it the horizon.'
        )
    return time_limit if asked == "env" else asked
