"""Build a command from a list of its flags. Those that several commands share are at the end."""

import inspect
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

from typer import Argument, BadParameter, Option

from psrl_pyomo.api.cli.output import FLAGS, Reply, answer
from psrl_pyomo.errors import InputError
from psrl_pyomo.planning.declared_settings import SETTINGS, TYPES, settings_of

REQUIRED = ...
CHANGING, OUTPUT = "Changing the model", "Output"


@dataclass(frozen=True)
class Flag:
    """A flag, or an argument by position. A command gets its value under `name`, which is the Python argument's."""

    name: str
    metavar: str | None
    help: str
    kind: Any = str
    _: KW_ONLY
    default: Any = None
    spelling: str = ""  # If it is not the name. Spaces part several.
    read: Callable[[Any], Any] | None = None  # From what was typed to what the Python function takes.
    hidden: bool = False

    @property
    def spellings(self) -> list[str]:
        return self.spelling.split() or ["--" + self.name.replace("_", "-")]

    def as_argument(self) -> inspect.Parameter:
        return self._parameter(Argument(metavar=self.metavar, help=self.help))

    def as_option(self, group: str) -> inspect.Parameter:
        parser = number if self.kind in (float, list[float]) else None
        shown: dict[str, Any] = {"metavar": self.metavar, "help": self.help, "hidden": self.hidden}
        return self._parameter(Option(self.default, *self.spellings, parser=parser, rich_help_panel=group, **shown))

    def _parameter(self, default: Any) -> inspect.Parameter:
        return inspect.Parameter(self.name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=self.kind)


def command(
    arguments: Sequence[Flag], groups: Mapping[str, Sequence[Flag]]
) -> Callable[[Callable[..., Reply]], Callable[..., None]]:
    """Make a command of a function, with its flags under these headings, and the settings of the verb of its name."""

    def decorate(function: Callable[..., Reply]) -> Callable[..., None]:
        grouped = {heading: list(flags) for heading, flags in groups.items()}
        for name in settings_of(function.__name__):
            grouped.setdefault(SETTINGS[name].group, []).append(setting_flag(name))
        grouped[OUTPUT] = [*grouped.pop(OUTPUT, []), JSON]
        options = [(flag, heading) for heading, flags in grouped.items() for flag in flags]
        readers = {flag.name: flag.read for flag, _ in options if flag.read}
        FLAGS.update({flag.name: flag.spellings[0].partition("/")[0] for flag, _ in options})

        def run(as_json: bool, **given: Any) -> None:
            def work() -> Reply:
                read = {name: reader(given[name]) for name, reader in readers.items() if given[name] is not None}
                return function(**given | read)

            answer(work, as_json)

        parameters = [flag.as_argument() for flag in arguments] + [flag.as_option(heading) for flag, heading in options]
        run.__name__, run.__doc__ = function.__name__.rstrip("_"), function.__doc__
        vars(run)["__signature__"] = inspect.Signature(parameters)  # Typer reads the flags from it.
        return run

    return decorate


def switch(name: str, help: str, spelling: str = "") -> Flag:
    return Flag(name, None, help, bool, default=False, spelling=spelling)


def pairs(name: str, spelling: str, metavar: str, help: str, *, typed: bool = False) -> Flag:
    """Describe a flag that is repeated as KEY=VALUE, and gives a dict."""
    return Flag(name, metavar, help, list[str], spelling=spelling, read=partial(assignments, spelling, typed=typed))


def setting_flag(name: str) -> Flag:
    setting, kind = SETTINGS[name], TYPES[name]
    if name == "parameters":
        return pairs(name, "--parameter", "NAME=VALUE", f"{setting.help} Repeatable.", typed=True)
    if kind is bool:
        return switch(name, setting.help)
    if kind == int | None:
        return Flag(name, "N", setting.help, int)
    return Flag(name, setting.metavar or "X", setting.help, float if kind == float | None else str)


def number(text: str) -> float:
    from psrl_pyomo.mdp.names import parse_number  # It loads NumPy, which `--help` can do without.

    try:
        return parse_number(text)
    except InputError:
        try:
            return float(text)  # The command says better what is wrong with NaN.
        except ValueError:
            raise BadParameter(f"{text!r} is not a number. Give one such as 0.05, 5% or 1/20.") from None


def assignments(flag: str, items: list[str], *, typed: bool = False) -> dict[str, Any]:
    """Read `KEY=VALUE` items as a dict. With `typed`, a value is read as JSON if it can be."""
    found: dict[str, Any] = {}
    for item in items:
        key, equals, value = (part.strip() for part in item.partition("="))
        if not equals or not key or key in found:
            raise InputError(f"{flag} {item}: write it as KEY=VALUE, with each key once.")
        found[key] = _typed(value) if typed else value
    return found


def _typed(text: str) -> Any:
    try:
        return json.loads({"True": "true", "False": "false", "None": "null"}.get(text, text))
    except ValueError:
        return text


PROBLEM = Flag("problem", "PROBLEM", "A problem file, or a shipped name such as `paper`.")
P = Flag("p", "P", "Another risk limit, such as 0.05 or 5%.", float)
CONFIG = Flag("config", "FILE", "A TOML file with [solvers] and [learning].")
SOLUTION = Flag("solution", "FILE", "Check an outside solver's solution, and solve nothing.")
CUSTOMIZE = Flag("customize", "FILE.py:FUNC", "Edits the model before each solve.")
SCHEDULER = Flag("scheduler", "ADDRESS", "Run on this Dask scheduler.")
SIMULATE = switch("simulate", "Play the problem's transitions, and not its environment.")
RADII_EPISODES = Flag("episodes", "K", "The K of the paper's radii.", int)

LOG = Flag("log", "FILE", "A log: CSV, Parquet or a workbook. Repeatable.", list[str])
COLUMNS = pairs("columns", "--column", "OURS=YOURS", "Maps a log's column, or several as A,B. OURS= leaves it out.")
IGNORE = Flag("ignore", "A,B", "Columns of the log that do not matter, on your word.", list[str])
ASSUME = Flag("assume", "NAME", "Your word on a failed check or an assumption. Repeatable.", list[str])

POLICY_OUT = Flag("policy", "OUT", "Write the policy, as .json or .csv.")
OVERWRITE = switch("overwrite", "Replace earlier results.", "--overwrite --force")
JSON = switch("as_json", "Print one JSON object.", "--json")
