"""The arguments and flags that several commands share."""

import json
from typing import Annotated, Any

from typer import Argument, Option

from psrl_pyomo.errors import InputError

Problem = Annotated[str, Argument(metavar="PROBLEM", help="A problem file, or a shipped name such as `paper`.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Overwrite = Annotated[bool, Option("--overwrite", "--force", help="Replace earlier results.")]
P = Annotated[float | None, Option("--p", help="The risk limit, in place of the problem's.")]
Config = Annotated[str | None, Option(metavar="FILE", help="A TOML file with [solvers] and [learning].")]
LpSolver = Annotated[str | None, Option(metavar="NAME", help="highs (default), glpk, or any that Pyomo knows.")]
NlpSolver = Annotated[str | None, Option(metavar="NAME", help="clarabel (default), ipopt, or another.")]
Route = Annotated[str | None, Option(help="compiled, portal, or direct: no LP solver. By default by size.")]
BonusScale = Annotated[float | None, Option(help="Scales the exploration bonus, never a radius. Default 1.")]
Customize = Annotated[str | None, Option(metavar="FILE.py:FUNC", help="Edits the model before each solve.")]
Logs = Annotated[list[str] | None, Option("--log", metavar="FILE", help="A CSV log of steps or counts. Repeatable.")]
NeededLogs = Annotated[list[str], Option("--log", metavar="FILE", help="A CSV log of steps or counts. Repeatable.")]
Columns = Annotated[
    list[str] | None, Option("--column", metavar="OURS=YOURS", help="Maps a log's column, or with OURS= leaves it out.")
]
Assume = Annotated[
    list[str] | None, Option("--assume", metavar="NAME", help="Go on despite this failed check. Repeatable.")
]
Evidence = Annotated[str, Option(metavar="KIND", help="best, intervals, replay, or for `logged` episodes.")]
RadiiEpisodes = Annotated[int | None, Option("--episodes", metavar="K", help="The K of the paper's radii.")]
PolicyOut = Annotated[str | None, Option("--policy", metavar="OUT", help="Write the policy, as .json or .csv.")]
CertificateOut = Annotated[str | None, Option("--certificate", metavar="OUT", help="Write the certificate.")]


def assignments(flag: str, items: list[str] | None, *, typed: bool = False) -> dict[str, Any]:
    """`KEY=VALUE` items as a dict. With `typed`, a value is read as JSON if it can be."""
    found: dict[str, Any] = {}
    for item in items or ():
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
