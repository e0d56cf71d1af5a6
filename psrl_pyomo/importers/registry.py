"""The kinds of source that `import` reads."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from psrl_pyomo.errors import InputError, logger
from psrl_pyomo.fileio.documents import validate
from psrl_pyomo.fileio.names import as_name, split_names
from psrl_pyomo.fileio.numbers import parse_number
from psrl_pyomo.fileio.text import PathLike
from psrl_pyomo.formats.problem_schema import TransitionRule
from psrl_pyomo.importers.drafting import log_document
from psrl_pyomo.importers.drn import read_drn
from psrl_pyomo.importers.explicit import ExplicitModel
from psrl_pyomo.importers.grids import grid_document, read_map
from psrl_pyomo.importers.gymnasium_tables import gymnasium_document
from psrl_pyomo.importers.prism import read_prism

DEFAULT_SLIP = 0.2
States = str | Sequence[str | int] | None


@dataclass(frozen=True)
class ImportOptions:
    """The arguments of `import_problem` that only some kinds of source take. None means not given."""

    goal: States = None
    unsafe: States = None
    start: str | Mapping[str, float] | None = None
    cost: str | None = None
    slip: float | None = None
    action_names: str | Sequence[str] | None = None
    columns: Mapping[str, str] | None = None
    env_args: Mapping[str, Any] | None = None
    unsafe_transitions: Sequence[Mapping[str, Any]] | None = None


@dataclass(frozen=True)
class Importer:
    """`pattern` matches the sources that it reads, and its group is the source without any prefix."""

    pattern: str
    options: Collection[str]
    read: Callable[[list[str], ImportOptions], dict[str, Any]]  # Gives a problem file's keys, apart from p.
    needs_labels: bool = False
    several: bool = False

    def document(self, sources: list[str], options: ImportOptions) -> dict[str, Any]:
        if idle := [key for key, value in vars(options).items() if value is not None and key not in self.options]:
            raise InputError(f"`{idle[0]}` has no meaning for this kind of source. Leave it out.")
        if len(sources) != 1 and not self.several:
            raise InputError("only logs can be imported together. Give one source.")
        if self.needs_labels and not (options.goal and options.unsafe):
            raise InputError("say which states are which, with --goal and --unsafe.")
        return {"name": Path(sources[0]).name.split(".")[0]} | self.read(sources, options)


def _gymnasium(sources: list[str], options: ImportOptions) -> dict[str, Any]:
    rules = [validate(TransitionRule, rule).model_dump(exclude_none=True) for rule in options.unsafe_transitions or ()]
    goal, unsafe, actions = (
        split_names(_items(names)) for names in (options.goal, options.unsafe, options.action_names)
    )
    return gymnasium_document(sources[0], options.env_args or {}, goal, unsafe, rules, _start(options.start), actions)


def _grid(sources: list[str], options: ImportOptions) -> dict[str, Any]:
    return grid_document(read_map(sources[0]), DEFAULT_SLIP if options.slip is None else options.slip)


def _explicit(read: Callable[[str], ExplicitModel], sources: list[str], options: ImportOptions) -> dict[str, Any]:
    return read(sources[0]).document(_expression(options.goal), _expression(options.unsafe), options.cost)


def _logs(sources: list[str], options: ImportOptions) -> dict[str, Any]:
    columns = {**(options.columns or {}), **({"cost": options.cost} if options.cost else {})}
    if options.cost and options.cost.casefold() not in ("cost", "reward"):
        logger.warning(
            f"a problem holds no costs from a log. Give --column cost={options.cost} to the commands that read it."
        )
    return log_document(sources, columns, _items(options.goal), _items(options.unsafe), _start(options.start))


IMPORTERS = (
    Importer(
        r"gymnasium:(.*)", ("goal", "unsafe", "start", "env_args", "unsafe_transitions", "action_names"), _gymnasium
    ),
    Importer(r"grid:(.*)", ("slip",), _grid),
    Importer(
        r"(?i)(.*\.tra(?:\.gz|\.xz|\.bz2)?)",
        ("goal", "unsafe", "cost"),
        partial(_explicit, read_prism),
        needs_labels=True,
    ),
    Importer(
        r"(?i)(.*\.drn(?:\.gz|\.xz|\.bz2)?)",
        ("goal", "unsafe", "cost"),
        partial(_explicit, read_drn),
        needs_labels=True,
    ),
    Importer(r"(?s)(.*)", ("goal", "unsafe", "start", "cost", "columns"), _logs, needs_labels=True, several=True),
)


def find_importer(sources: Sequence[PathLike]) -> tuple[Importer, list[str]]:
    """The first importer that reads the first source, and the sources without its prefix."""
    if not sources:
        raise InputError("there is nothing to import. Give a source.")
    importer, match = next((one, match) for one in IMPORTERS if (match := re.fullmatch(one.pattern, str(sources[0]))))
    return importer, [match[1], *map(str, sources[1:])]


def _items(states: States) -> list[str]:
    return [as_name(item) for item in ([states] if isinstance(states, str) else states or ())]


def _start(start: str | Mapping[str, float] | None) -> dict[str, float]:
    """One state, or `a=0.9,b=0.1`. The bound depends on the shares, so they are never guessed."""
    if isinstance(start, str) and "=" in start:
        parts = [part.rpartition("=") for part in start.split(",")]
        start = {state: parse_number(share) for state, _, share in parts}
    elif isinstance(start, str) and "," in start:
        raise InputError("several start states need their probabilities. Write --start a=0.9,b=0.1.")
    elif isinstance(start, str):
        start = {start: 1.0}
    if start and not abs(sum(start.values()) - 1) <= 1e-9:
        raise InputError(f"the start's probabilities sum to {sum(start.values()):.9g}. Make them sum to 1.")
    return {as_name(state): share for state, share in (start or {}).items()}


def _expression(states: States) -> str:
    return states if isinstance(states, str) else " | ".join(f"({part})" for part in states or ())
