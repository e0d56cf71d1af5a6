"""Every public name, from its docstring."""

import inspect
import re
from collections.abc import Iterator
from typing import Any

import psrl_pyomo as psrl
from reference.markdown import DOCS, described


def signature(name: str, function: Any) -> str:
    given = inspect.signature(function).parameters.values()
    bare = [one.replace(annotation=one.empty) for one in given if one.name not in ("self", "cls")]
    return f"`{name}{inspect.Signature(bare)}`"


def members(name: str, kind: type) -> Iterator[str]:
    """Those that docs/api.md lists as public."""
    listed = re.findall(rf"(?m)^\| `{name}` \|.*", (DOCS / "api.md").read_text(encoding="utf-8"))
    for member in dict.fromkeys(re.findall(r"`(\w+)[`(]", "".join(listed).partition("` |")[2])):
        found = getattr(kind, member, None)
        if inspect.isroutine(found) and callable(found) and inspect.getdoc(found):
            yield from (f"### {name}.{member}", signature(member, found), *described(found))


def api() -> Iterator[str]:
    yield "# Python"
    yield "Every public name, in alphabetical order. [Use it from Python](../api.md) has an example and an overview."
    for name in sorted(psrl.__all__, key=lambda name: (name.lower(), name)):
        thing = getattr(psrl, name)
        yield f"## {name}"
        if inspect.isfunction(thing) or "Args:" in (thing.__doc__ or ""):
            yield signature(name, thing)
        yield from described(thing)
        if inspect.isclass(thing):
            yield from members(name, thing)
