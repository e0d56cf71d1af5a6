"""The arguments and flags that several commands share."""

import json
from typing import Annotated, Any

from typer import Argument, BadParameter, Option

from psrl_pyomo.errors import InputError


def number(text: str) -> float:
    from psrl_pyomo.mdp.names import parse_number  # It loads NumPy, which `--help` can do without.

    try:
        return parse_number(text)
    except InputError:
        try:
            return float(text)  # The command says better what is wrong with NaN.
        except ValueError:
            raise BadParameter(f"{text!r} is not a number. Give one such as 0.05, 5% or 1/20.") from None


Problem = Annotated[str, Argument(metavar="PROBLEM", help="A problem file, or a shipped name such as `paper`.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Overwrite = Annotated[bool, Option("--overwrite", "--force", help="Replace earlier results.")]
P = Annotated[float | None, Option("--p", parser=number, metavar="P", help="Another risk limit, such as 0.05 or 5%.")]
Config = Annotated[str | None, Option(metavar="FILE", help="A TOML file with [solvers] and [learning].")]
LpSolver = Annotated[str | None, Option(metavar="NAME", help="highs (default), glpk, or any that Pyomo knows.")]
NlpSolver = Annotated[str | None, Option(metavar="NAME", help="clarabel (default), ipopt, or another.")]
Route = Annotated[str | None, Option(help="compiled, portal, columns, or direct: no LP solver. By default by size.")]
BonusScale = Annotated[float | None, Option(help="Scales the exploration bonus, never a radius. Default 1.")]
Gate = Annotated[str | None, Option(help="radii, certificate or none: what the paper's plans, or yours, must pass.")]
RadiusScale = Annotated[
    str | None, Option(metavar="X|auto", help="Scales the model's radii, under the gates certificate and none.")
]
Parameters = Annotated[
    list[str] | None, Option("--parameter", metavar="NAME=VALUE", help="For your own planner or a rival. Repeatable.")
]
Solution = Annotated[str | None, Option(metavar="FILE", help="Check an outside solver's solution, and solve nothing.")]
Customize = Annotated[str | None, Option(metavar="FILE.py:FUNC", help="Edits the model before each solve.")]
Logs = Annotated[
    list[str] | None, Option("--log", metavar="FILE", help="A log: CSV, Parquet or a workbook. Repeatable.")
]
NeededLogs = Annotated[
    list[str], Option("--log", metavar="FILE", help="A log: CSV, Parquet or a workbook. Repeatable.")
]
Columns = Annotated[
    list[str] | None,
    Option("--column", metavar="OURS=YOURS", help="Maps a log's column, or several as A,B. OURS= leaves it out."),
]
Ignore = Annotated[
    list[str] | None, Option("--ignore", metavar="A,B", help="Columns of the log that do not matter, on your word.")
]
Assume = Annotated[
    list[str] | None,
    Option("--assume", metavar="NAME", help="Your word on a failed check or an assumption. Repeatable."),
]
Evidence = Annotated[str, Option(metavar="KIND", help="best, intervals or replay. `certify logged` counts episodes.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")]
RadiiEpisodes = Annotated[int | None, Option("--episodes", metavar="K", help="The K of the paper's radii.")]
States = Annotated[str | None, Option(metavar="FILE", help="Write each state's visits, cost and risk, as .csv.")]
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
