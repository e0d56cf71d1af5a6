"""Choose the importer for a source, and give it the options that it takes."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from psrl_pyomo.errors import InputError
from psrl_pyomo.files.documents import validate
from psrl_pyomo.files.problems import is_shipped_problem, load_problem
from psrl_pyomo.files.rows import csv_rows
from psrl_pyomo.files.schema import TransitionRule
from psrl_pyomo.files.writing import stored_document
from psrl_pyomo.importers.explicit import ExplicitModel
from psrl_pyomo.importers.explicit_files import read_drn, read_pexp, read_tra
from psrl_pyomo.importers.grids import GOAL, PIT, START, grid_document, read_map
from psrl_pyomo.importers.gymnasium_tables import gymnasium_document
from psrl_pyomo.importers.logs import log_document
from psrl_pyomo.importers.storm import read_by_storm
from psrl_pyomo.importers.transition_tables import table_document
from psrl_pyomo.logs.datasets import is_frame
from psrl_pyomo.logs.reader import Ignore, ModelAsLogError, read_readings
from psrl_pyomo.mdp.names import (
    as_name,
    parse_number,
    split_names,
)
from psrl_pyomo.mdp.portable.readings import split_outside_brackets
from psrl_pyomo.storage import PathLike, naming_kind

DEFAULT_SLIP = 0.2
States = str | Sequence[str | int] | None

EXPLICIT = ("goal", "unsafe", "start", "cost", "numbered")


@dataclass(frozen=True)
class ImportOptions:
    """The arguments of `import_problem` that only some kinds of source take. None means not given."""

    goal: States = None
    unsafe: States = None
    start: Any = None
    cost: str | None = None
    slip: float | None = None
    action_names: str | Sequence[str] | None = None
    columns: Mapping[str, str] | None = None
    env_args: Mapping[str, Any] | None = None
    unsafe_transitions: Sequence[Mapping[str, Any]] | None = None
    bins: Mapping[str, Any] | None = None
    constants: Mapping[str, Any] | None = None
    numbered: bool | None = None
    ignore: Ignore = None
    assume: Collection[str] | None = None


@dataclass(frozen=True)
class Importer:
    """One kind of source. `pattern` matches the sources that it reads, and its group leaves out any prefix."""

    pattern: str
    options: Collection[str]
    read: Callable[[list[Any], ImportOptions], dict[str, Any]]  # Gives a problem file's keys.
    needs_labels: bool = False
    several: bool = False

    def document(self, sources: list[Any], options: ImportOptions) -> dict[str, Any]:
        """Refuse options that do not fit, and read the sources into a problem file's keys."""
        given = [key for key, value in vars(options).items() if value is not None]
        if idle := [key for key in given if key not in (*self.options, "assume")]:
            raise InputError(f"`{idle[0]}` has no meaning for this kind of source. Leave it out.")
        if len(sources) != 1 and not self.several:
            raise InputError("only logs can be imported together. Give one source.")
        if self.needs_labels and not (options.goal and options.unsafe):
            unlabelled = InputError("say which states are which, with `goal=` and `unsafe=`.")
            if self.several and isinstance(sources[0], PathLike):
                with naming_kind(sources[0], {}):  # It is only taken for a log, and may be no table at all.
                    raise unlabelled
            raise unlabelled
        name = Path(sources[0]).name.split(".")[0] if isinstance(sources[0], PathLike) else "table"
        return {"name": name} | self.read(sources, options)


def find_importer(sources: Sequence[Any], labelled: bool) -> tuple[Importer, list[Any]]:
    """Give the first importer that reads the first source, and the sources without its prefix.

    A problem has its own goals, so a `.json` that is `labelled` with some is a log in JSON Lines.
    """
    if not sources:
        raise InputError("there is nothing to import. Give a source.")
    first = str(sources[0]) if isinstance(sources[0], PathLike) else ""
    if is_shipped_problem(first) and not Path(first).exists():
        return OWN_PROBLEMS, list(sources)
    importer, match = next((one, match) for one in IMPORTERS if (match := re.fullmatch(one.pattern, first)))
    if importer is OWN_PROBLEMS and labelled and ".toml" not in first.lower():
        importer = TABLES
    return importer, [match[1] if first else sources[0], *sources[1:]]


def _gymnasium(sources: list[str], options: ImportOptions) -> dict[str, Any]:
    rules = [validate(TransitionRule, rule).model_dump(exclude_none=True) for rule in options.unsafe_transitions or ()]
    goal, unsafe = split_names(_items(options.goal)), split_names(_items(options.unsafe))
    actions, start = split_names(_items(options.action_names)), _start(options.start)
    document = gymnasium_document(sources[0], options.env_args or {}, goal, unsafe, rules, start, actions)
    entered = {row[2] for row in document.get("transitions", ())}
    if entered and entered.isdisjoint(document["unsafe"]) and "unseen" not in (options.assume or ()):
        raise InputError(
            "no step enters an unsafe state, so every policy would seem safe. If the hazard is a move and not a place, "
            'give `unsafe_transitions=`. If the names are right, give `assume="unseen"`.'
        )
    return document


def _grid(sources: list[str], options: ImportOptions) -> dict[str, Any]:
    given = {START: options.start, GOAL: options.goal, PIT[0]: options.unsafe}
    notes: list[str] = []
    rows = read_map(sources[0], {letter: split_names(_items(cells)) for letter, cells in given.items()}, notes)
    return grid_document(rows, DEFAULT_SLIP if options.slip is None else options.slip) | {"notes": notes}


def _explicit(read: Callable[[str], ExplicitModel], sources: list[str], options: ImportOptions) -> dict[str, Any]:
    start = _start(options.start) if not isinstance(options.start, str) or _has_shares(options.start) else options.start
    goal, unsafe = _expression(options.goal), _expression(options.unsafe)
    return read(sources[0]).document(goal, unsafe, options.cost, start or None, bool(options.numbered))


def _has_shares(start: str) -> bool:
    """Say whether a start has probabilities, as `x=0=0.9,x=1=0.1` has, and is no expression such as `x=0`."""
    return Path(start[:255]).is_file() or ("=" in start and len(split_outside_brackets(start, ",")) > 1)


def _by_storm(kind: str, sources: list[str], options: ImportOptions) -> dict[str, Any]:
    asked = f"{_expression(options.goal)} {_expression(options.unsafe)} {options.start or ''}"
    read = partial(read_by_storm, kind, constants=options.constants or {}, expressions=asked, cost=options.cost)
    return _explicit(read, sources, options)


def _problem(sources: list[str], options: ImportOptions) -> dict[str, Any]:
    problem = load_problem(sources[0]).tabular("import")
    ignored = [*problem.task.space.readings.ignore, *read_readings(None, None, options.ignore).ignore]
    return stored_document(problem) | {"baseline_p": problem.vouched_p or problem.task.p, "ignore": ignored}


def _tables(sources: list[Any], options: ImportOptions) -> dict[str, Any]:
    """Read logs, or else one table of transitions."""
    columns = {**(options.columns or {}), **({"cost": options.cost} if options.cost else {})}
    readings = read_readings(columns, options.bins, options.ignore)
    ends, start, assume = (_items(options.goal), _items(options.unsafe)), _start(options.start), options.assume or ()
    if not readings.columns.get("probability"):
        try:
            return log_document(sources, readings, ends, start, assume) | readings.document()
        except ModelAsLogError:
            if len(sources) > 1:
                raise
    return table_document(sources[0], readings.columns, *ends, start)


def _ending(*endings: str) -> str:
    return rf"(?i)(.*\.(?:{'|'.join(endings)})(?:\.tar)?(?:\.gz|\.xz|\.bz2|\.zip)?)"


OWN_PROBLEMS = Importer(_ending("json", "toml"), ("ignore",), _problem)
TABLES = Importer(
    r"(?s)(.*)",
    ("goal", "unsafe", "start", "cost", "columns", "bins", "ignore"),
    _tables,
    needs_labels=True,
    several=True,
)
IMPORTERS = (
    Importer(
        r"gymnasium:(.*)", ("goal", "unsafe", "start", "env_args", "unsafe_transitions", "action_names"), _gymnasium
    ),
    Importer(r"grid:(.*)", ("slip", "goal", "unsafe", "start"), _grid),
    Importer(_ending("tra"), EXPLICIT, partial(_explicit, read_tra), needs_labels=True),
    Importer(_ending("pexp"), EXPLICIT, partial(_explicit, read_pexp), needs_labels=True),
    Importer(_ending("drn"), EXPLICIT, partial(_explicit, read_drn), needs_labels=True),
    Importer(_ending("prism", "nm", "pm"), (*EXPLICIT, "constants"), partial(_by_storm, "prism"), needs_labels=True),
    Importer(_ending("jani"), (*EXPLICIT, "constants"), partial(_by_storm, "jani"), needs_labels=True),
    Importer(_ending("umb"), EXPLICIT, partial(_by_storm, "umb"), needs_labels=True),
    OWN_PROBLEMS,
    TABLES,
)


def _items(states: States) -> list[str]:
    """List the items of an argument. One of text may hold many names, so it may be longer than a name."""
    items = [states] if isinstance(states, str | int) else states or ()
    return [item.strip() if isinstance(item, str) and item.strip() else as_name(item) for item in items]


def _start(start: Any) -> dict[str, float]:
    """Read one state, `a=0.9,b=0.1`, a table or a vector. The bound depends on the shares, so none is guessed."""
    names_file = isinstance(start, str) and "." in start and Path(start[:255]).is_file()
    if is_frame(start) or isinstance(start, Path) or names_file:
        rows = csv_rows(start, ("state",), "probability")
        rows.refuse_repeats(np.unique(rows.names["state"], return_inverse=True)[1])
        start = dict(zip(rows.names["state"], rows.numbers.tolist(), strict=True))
    elif isinstance(start, str) and "=" in start:
        parts = [part.rpartition("=") for part in split_outside_brackets(start, ",")]
        start = {state: parse_number(share) for state, _, share in parts}
    elif isinstance(start, str) and len(split_outside_brackets(start, ",")) > 1:
        raise InputError('several start states need their probabilities. Write `start="a=0.9,b=0.1"`.')
    elif isinstance(start, np.ndarray | list):
        start = {state: float(share) for state, share in enumerate(start) if share}
    elif start is not None and not isinstance(start, Mapping):
        start = {start: 1.0}
    if start and not abs(sum(start.values()) - 1) <= 1e-9:
        raise InputError(f"the start's probabilities sum to {sum(start.values()):.9g}. Make them sum to 1.")
    return {as_name(state): share for state, share in (start or {}).items()}


def _expression(states: States) -> str:
    return states if isinstance(states, str) else " | ".join(f"({part})" for part in states or ())
