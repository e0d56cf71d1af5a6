"""Choose the importer for a source, and give it the options that it takes. A known model can get a first baseline."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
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
from psrl_pyomo.importers.explicit_files import read_drn, read_one_file, read_prism
from psrl_pyomo.importers.grids import GOAL, PIT, START, grid_document, read_map
from psrl_pyomo.importers.gymnasium_tables import gymnasium_document
from psrl_pyomo.importers.logs import log_document
from psrl_pyomo.importers.storm import read_by_storm
from psrl_pyomo.importers.transition_tables import table_document
from psrl_pyomo.logs.datasets import is_frame
from psrl_pyomo.logs.reader import Ignore, ModelAsLogError, read_readings
from psrl_pyomo.mdp.chain import Chain
from psrl_pyomo.mdp.evaluation import Evaluator
from psrl_pyomo.mdp.names import (
    as_name,
    parse_number,
    split_names,
)
from psrl_pyomo.mdp.phases import Requirements
from psrl_pyomo.mdp.portable.readings import split_outside_brackets
from psrl_pyomo.mdp.problem import TableProblem
from psrl_pyomo.mdp.space import Floats, uniform_table
from psrl_pyomo.planning.frontier import Frontier
from psrl_pyomo.planning.mixtures import CornerMixer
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
    """`pattern` matches the sources that it reads, and its group is the source without any prefix."""

    pattern: str
    options: Collection[str]
    read: Callable[[list[Any], ImportOptions], dict[str, Any]]  # Gives a problem file's keys.
    needs_labels: bool = False
    several: bool = False

    def document(self, sources: list[Any], options: ImportOptions) -> dict[str, Any]:
        if idle := [
            key for key, value in vars(options).items() if value is not None and key not in (*self.options, "assume")
        ]:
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


def _gymnasium(sources: list[str], options: ImportOptions) -> dict[str, Any]:
    rules = [validate(TransitionRule, rule).model_dump(exclude_none=True) for rule in options.unsafe_transitions or ()]
    goal, unsafe, actions = (
        split_names(_items(names)) for names in (options.goal, options.unsafe, options.action_names)
    )
    document = gymnasium_document(
        sources[0], options.env_args or {}, goal, unsafe, rules, _start(options.start), actions
    )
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
    """As in `x=0=0.9,x=1=0.1`, where `x=0` alone would be an expression."""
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
    """Logs, or one table of transitions."""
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
    Importer(_ending("tra"), EXPLICIT, partial(_explicit, read_prism), needs_labels=True),
    Importer(_ending("pexp"), EXPLICIT, partial(_explicit, read_one_file), needs_labels=True),
    Importer(_ending("drn"), EXPLICIT, partial(_explicit, read_drn), needs_labels=True),
    Importer(_ending("prism", "nm", "pm"), (*EXPLICIT, "constants"), partial(_by_storm, "prism"), needs_labels=True),
    Importer(_ending("jani"), (*EXPLICIT, "constants"), partial(_by_storm, "jani"), needs_labels=True),
    Importer(_ending("umb"), EXPLICIT, partial(_by_storm, "umb"), needs_labels=True),
    OWN_PROBLEMS,
    TABLES,
)


def find_importer(sources: Sequence[Any], labelled: bool) -> tuple[Importer, list[Any]]:
    """The first importer that reads the first source, and the sources without its prefix.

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


def _items(states: States) -> list[str]:
    """Text may list many names, so it may be longer than any one."""
    items = [states] if isinstance(states, str | int) else states or ()
    return [item.strip() if isinstance(item, str) and item.strip() else as_name(item) for item in items]


def _start(start: Any) -> dict[str, float]:
    """One state, `a=0.9,b=0.1`, a table, or a vector. The bound depends on the shares, so they are never guessed."""
    if (
        is_frame(start)
        or isinstance(start, Path)
        or (isinstance(start, str) and "." in start and Path(start[:255]).is_file())
    ):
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


def with_first_baseline(problem: TableProblem, notes: list[str]) -> TableProblem:
    """A short route of near-least risk, with as much random play as half the room under p allows."""
    task, evaluate = problem.task, Evaluator(problem)
    phases = evaluate.chain.phases
    # Later unsafe states add no risk, but the shortest way on from the first would be to jump into a final one.
    later = np.arange(phases.n_choices) >= phases.n_before
    charges = 1 + later * problem.known_dynamics.hazard[phases.choice_pair] * 100 * task.space.n_states
    frontier = Frontier(Chain(problem.known_dynamics, task.start), charges)
    if (least := frontier.safest.risk) >= task.p:
        raise InputError(f"no baseline can be made: the least risk is {least:.6g}. Give a larger `p=`.")
    careful = frontier.bracket(least + (task.p - least) / 10)[0].chosen
    usual = _within_limits(problem, frontier) if task.limits else phases.pure(careful)
    anything = uniform_table(task.space)[phases.choice_pair]
    own = evaluate(phases.policy(usual, phases.pure_policy(careful)))
    for wandering in (*(0.2 / 2**halvings for halvings in range(12)), 0.0):
        baseline = phases.policy((1 - wandering) * usual + wandering * anything, phases.pure_policy(careful))
        exact = evaluate(baseline)
        roomy = all(exact.limits[limit.name] <= (own.limits[limit.name] + limit.p) / 2 for limit in task.limits)
        if exact.risk <= ((own.risk if task.limits else least) + task.p) / 2 and exact.ends and roomy:
            break
    notes.append(
        f"The baseline was made from the known model, and has risk {exact.risk:.6g}. "
        "A learner that starts from it has had that help."
    )
    t_max = task.t_max or float(np.ceil(4 * exact.length))
    return replace(problem, task=replace(task, t_max=t_max)).with_baseline(
        baseline, min(exact.risk * (1 + 1e-9), task.p)
    )


def _within_limits(problem: TableProblem, frontier: Frontier) -> Floats:
    """The weights of a short route with as much room under every limit as can be had."""
    task, phases = replace(problem.task, budgets=()), frontier.chain.phases
    wanted = Requirements(task, problem.known_dynamics)
    if (optimum := CornerMixer(frontier, wanted).optimum(task.p)) is None or optimum.cramped:
        raise InputError("no baseline can be made: no policy has room under all of the limits. `solve` shows why.")
    occupation = 0.9 * optimum.anchor.occupation + 0.1 * optimum.occupation
    return phases.weights(phases.policy(occupation, phases.pure_policy(optimum.corners[0].chosen)))
