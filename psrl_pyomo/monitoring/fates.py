"""The log of a system with no list of states: a table with `unsafe`, by episode or by step."""

from collections.abc import Mapping
from typing import Any

from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.headers import Wanted
from psrl_pyomo.logs.columns import read_truths
from psrl_pyomo.logs.sources import log_sources

CURE = "Give each log once, and each episode a name of its own. If episodes run side by side, add a `step` column."


def logged_fates(logs: Any, columns: Mapping[str, str] | None) -> list[bool]:
    """Whether each episode was unsafe, in the order in which they first come."""
    fates, seen = dict[object, bool](), set[object]()
    for number, source in enumerate(log_sources(logs)):
        if (content := source.digest() or id(source.table)) in seen:
            raise InputError(f"{source.label}: it is given twice. Give it once.")
        seen.add(content)
        last: object = None
        for chunk in source.chunks(Wanted(("unsafe",), ("episode", "step"), dict(columns or {}))):
            named, by_step = "episode" in chunk.columns, "step" in chunk.columns
            if by_step and not named:
                raise InputError(f"{source.label}: its rows are steps, so it needs an `episode` column too.")
            names = chunk.names("episode") if named else [(number, line) for line in chunk.lines]
            steps = chunk.numbers("step").tolist() if by_step else [None] * len(chunk)
            for row, (name, step, unsafe) in enumerate(
                zip(names, steps, read_truths(chunk, "unsafe").tolist(), strict=True)
            ):
                if (name, step) in seen and (by_step or name != last):
                    raise InputError(f"{chunk.where(row)}: the episode {name} has come before. {CURE}")
                seen.add((name, step))
                fates[last := name] = unsafe or fates.get(name, False)
    return list(fates.values())
