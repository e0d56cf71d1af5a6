"""Docstrings and tables as Markdown."""

import ast
import inspect
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import griffe

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"


def one_line(text: str) -> str:
    return re.sub(r"\s+", " ", text).strip().replace("|", r"\|")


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


def notes(file: str) -> str:
    """A module's docstring, less its first paragraph, which speaks to those who read the code."""
    source = (ROOT / "psrl_pyomo" / file).read_text(encoding="utf-8")
    _, _, text = (ast.get_docstring(ast.parse(source)) or "").partition("\n\n")
    if not text:
        raise SystemExit(f"{file}: the reference draws on its docstring, which has only a first paragraph.")
    return text


def keys(names: Iterable[str], owner: type) -> str:
    """The table of a file's keys, from the attributes in the docstring of the class that holds them."""
    sections = griffe.Docstring(inspect.getdoc(owner) or "").parse("google", warnings=False)
    meanings = {
        one.name: one_line(one.description)
        for section in sections
        if section.kind.value == "attributes"
        for one in section.value
    }
    if odd := set(names) ^ set(meanings):
        raise SystemExit(f"{owner.__name__}: its fields and its docstring differ in {', '.join(sorted(odd))}.")
    return table(["Key", "Meaning"], [[f"`{name}`", meaning] for name, meaning in meanings.items()])


def table(headings: list[str], rows: list[list[Any]]) -> str:
    cells = [
        [{True: "yes", False: "no"}.get(cell, cell) for cell in row]
        for row in [headings, ["---"] * len(headings), *rows]
    ]
    return "\n".join(f"| {' | '.join(row)} |" for row in cells)


def quoted(names: Any) -> str:
    return ", ".join(f"`{name}`" for name in names) or "none"
