"""Write the manual's reference pages from the source. With `--check`, fail if they are out of date."""

import inspect
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import griffe
import pyomo.environ as pyo

import psrl_pyomo as psrl
from psrl_pyomo.formulations.columns import restricted_model
from psrl_pyomo.planners.registry import ALGORITHMS
from psrl_pyomo.planners.routes.registry import ROUTES
from psrl_pyomo.safety.evidence import EVIDENCE

DOCS = Path(__file__).resolve().parent.parent / "docs"
MADE = "<!-- Written by scripts/write_reference.py. Change the source, and run that. -->"
LINE = "\n"
KNOWN, EXTENDED = "The known-model LP", "The extended LP"
MODELS = {
    KNOWN: (psrl.known_lp, ""),
    "The MILP for pure policies": (lambda: psrl.known_lp(deterministic=True), KNOWN),
    EXTENDED: (psrl.extended_lp, ""),
    "The entropy NLP": (psrl.entropy_nlp, EXTENDED),
    "The restricted model": (restricted_model, EXTENDED),
    "The replay LP": (psrl.replay_lp, KNOWN),
    "The weights LP": (psrl.weights_lp, ""),
}


def one_line(text: str) -> str:
    return re.sub(r"\s+", " ", text).strip().replace("|", r"\|")


def signature(name: str, function: Any) -> str:
    given = inspect.signature(function).parameters.values()
    bare = [one.replace(annotation=one.empty) for one in given if one.name not in ("self", "cls")]
    return f"`{name}{inspect.Signature(bare)}`"


def described(thing: Any) -> Iterator[str]:
    for section in griffe.Docstring(inspect.getdoc(thing) or "").parse("google", warnings=False):
        kind = section.kind.value
        if kind == "text":
            yield section.value
        elif kind in ("parameters", "attributes"):
            rows = (f"| `{one.name}` | {one_line(one.description)} |" for one in section.value)
            yield "\n".join([f"| {kind[:-1].capitalize()} | Meaning |", "|---|---|", *rows])
        elif kind == "raises":
            yield " ".join(f"**Raises** `{one.annotation}`: {one_line(one.description)}" for one in section.value)
        else:
            yield f"**{kind.capitalize()}:** " + " ".join(one_line(one.description) for one in section.value)


def members(name: str, kind: type) -> Iterator[str]:
    """Those that docs/api.md lists as public."""
    listed = re.findall(rf"(?m)^\| `{name}` \|.*", (DOCS / "api.md").read_text(encoding="utf-8"))
    for member in dict.fromkeys(re.findall(r"`(\w+)[`(]", "".join(listed).partition("` |")[2])):
        found = getattr(kind, member, None)
        if inspect.isroutine(found) and callable(found) and inspect.getdoc(found):
            yield from (f"### {name}.{member}", signature(member, found), *described(found))


def reference() -> Iterator[str]:
    yield "# API reference"
    yield "Every public name, in alphabetical order. [Python API](api.md) has an example and an overview."
    for name in sorted(psrl.__all__, key=lambda name: (name.lower(), name)):
        thing = getattr(psrl, name)
        yield f"## {name}"
        if inspect.isfunction(thing) or "Args:" in (thing.__doc__ or ""):
            yield signature(name, thing)
        yield from described(thing)
        if inspect.isclass(thing):
            yield from members(name, thing)


def equation(component: Any) -> str:
    """The first paragraph of its rule's docstring."""
    rule = getattr(component, "_rule", None) or getattr(component, "rule", None)
    rule = getattr(rule, "_fcn", rule)
    text = inspect.getdoc(rule) if inspect.isfunction(rule) else None
    return (text or component.doc or "").split("\n\n")[0]


def equations() -> Iterator[str]:
    yield "# Equations"
    yield "Each model's parts, as its own source states them. [The models](models.md) explains the symbols."
    shown: dict[str, list[str]] = {}
    for title, (build, base) in MODELS.items():
        rows = []
        for part in build().component_objects((pyo.Param, pyo.Var, pyo.Expression, pyo.Constraint, pyo.Objective)):
            is_data = part.ctype in (pyo.Param, pyo.Var)
            if not (text := part.doc if is_data else equation(part)) and not is_data:
                sys.exit(f"{title}: the rule of {part.name} has no docstring. Give it its equation.")
            rows += (
                [f"| `{part.name}` | {part.ctype.__name__} | {one_line(text.replace(LINE, '; '))} |"] if text else []
            )
        shown[title] = rows
        yield f"## {title}"
        if base:
            yield f"It adds these to t{base[1:]}, or has them in place of its parts of the same name."
        own = (row for row in rows if row not in shown.get(base, ()))
        yield "\n".join(["| Component | Kind | Meaning |", "|---|---|---|", *own])


def table(headings: list[str], rows: list[list[Any]]) -> str:
    cells = [
        [{True: "yes", False: "no"}.get(cell, cell) for cell in row]
        for row in [headings, ["---"] * len(headings), *rows]
    ]
    return "\n".join(f"| {' | '.join(row)} |" for row in cells)


def quoted(names: Any) -> str:
    return ", ".join(f"`{name}`" for name in names) or "none"


def abilities() -> Iterator[str]:
    yield "# What goes with what"
    yield "What cannot be done is refused. A setting that you change to no effect is named in a warning."
    yield (
        "With no list of states, only `learn`, `check`, and the commands on a certificate apply. The guarantees and "
        "models have their names from [Commands](commands.md) and [Models](models.md). The paper's two are shown as "
        "printed. Another [gate](gates.md) brings its own guarantee."
    )
    yield "## Algorithms"
    rows = {
        "Its guarantee": lambda spec: f"`{spec.planner.guarantee}`",
        "For further `limits`": lambda spec: f"`{spec.planner.limit_guarantee}`",
        "With no list of states": lambda spec: spec.takes_systems,
        "In `plan`": lambda spec: spec.for_deployment is not None,
        "Plans for a `horizon`": lambda spec: spec.model is not None and not spec.ignores_horizon,
        "Tries `candidates`": lambda spec: spec.tries_candidates,
        "With a changed model": lambda spec: spec.takes_changes,
        "A run can be extended": lambda spec: spec.fixed_episodes is None,
        "Settings": lambda spec: quoted(spec.settings),
    }
    headings = ["", *(f"`{name}`" for name in ALGORITHMS)]
    yield table(headings, [[label, *map(cell, ALGORITHMS.values())] for label, cell in rows.items()])
    yield "## Routes"
    yield table(
        ["Route", "What it does", "Models", "With a changed model", "With limits or budgets"],
        [
            [
                f"`{name}`",
                one.__doc__ or "",
                quoted(one.models) if one.models else "all",
                one.takes_changes,
                f"{quoted(one.takes_limits_under_a_horizon)}, under a horizon"
                if one.takes_limits_under_a_horizon
                else one.takes_limits,
            ]
            for name, one in ROUTES.items()
        ],
    )
    yield "## Evidence in `certify`"
    yield "These are for a log. With none, [`trials`](certifying.md) take any policy, and prove its `limits` too."
    task = psrl.load_problem("courier").task
    policies = (
        task.baseline,
        psrl.StepPolicy((task.baseline,) * task.horizon),
        psrl.Portfolio(("a",), (task.baseline,), (1.0,)),
    )
    yield table(
        ["Evidence", "`Policy`", "`StepPolicy`", "`Portfolio`", "`logged`", "Tried by `best`", "Proves `limits`"],
        [
            [
                f"`{name}`",
                *(not (kind.obstacle(False) or kind.misfit(task, policy)) for policy in policies),
                not kind.obstacle(True),
                not kind.on_request,
                kind.proves_limits,
            ]
            for name, kind in EVIDENCE.items()
            if not (kind.obstacle(False) and kind.obstacle(True))
        ],
    )


for name, parts in (("reference", reference()), ("equations", equations()), ("abilities", abilities())):
    file = DOCS / f"{name}.md"
    page = "\n\n".join([next(parts), MADE, *parts]) + "\n"
    if "--check" not in sys.argv:
        file.write_text(page, encoding="utf-8")
    elif file.read_text(encoding="utf-8") != page:
        sys.exit(f"docs/{file.name} is out of date. Run: python scripts/write_reference.py")
