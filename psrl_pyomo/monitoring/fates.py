"""The log of a system with no list of states: a table with `unsafe`, by episode or by step."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.chunks import Chunk, SheetError
from psrl_pyomo.fileio.clocks import read_clock
from psrl_pyomo.fileio.headers import Wanted
from psrl_pyomo.logs.columns import FLAGS, is_other_column, read_flags, read_truths
from psrl_pyomo.logs.sources import LogSource, log_sources

CURE = "Give each log once, and each episode a name of its own. If episodes run side by side, add a `step` column."

NAME_THEM = (
    'Name the episodes\' column, as in `columns={"episode": "run"}`. '
    'If each row is a whole episode, give `columns={"episode": ""}`.'
)


def logged_fates(logs: Any, columns: Mapping[str, str] | None) -> list[bool]:
    """Whether each episode was unsafe, in the order in which they first come."""
    fates: dict[object, bool] = {}
    seen: set[object] = set()
    for number, source in enumerate(log_sources(logs)):
        content = source.digest() or id(source.table)
        if content in seen:
            raise InputError(f"{source.label}: it is given twice. Give it once.")
        seen.add(content)
        last: object = None
        for chunk in source.chunks(Wanted(("unsafe",), ("episode", "step", *FLAGS), dict(columns or {}))):
            named, by_step = "episode" in chunk.columns, "step" in chunk.columns
            if by_step and not named:
                raise InputError(f"{source.label}: its rows are steps, so it needs an `episode` column too.")
            if not named and last is None and "episode" not in (columns or {}):
                _refuse_steps(source, chunk)
            names = chunk.names("episode") if named else [(number, line) for line in chunk.lines]
            clock = read_clock(chunk, "step") if by_step else None
            steps = [None] * len(chunk) if clock is None else next(iter(clock.readings.values())).tolist()
            steps_are_numbered = clock is not None and not clock.is_time  # Rows may share a time, but not a number.
            flags = read_truths(chunk, "unsafe").tolist()
            for row, (name, step, unsafe) in enumerate(zip(names, steps, flags, strict=True)):
                if (name, step) in seen and (name != last or steps_are_numbered):
                    raise InputError(f"{chunk.where(row)}: the episode {name} has come before. {CURE}")
                seen.add((name, step))
                last = name
                fates[name] = unsafe or fates.get(name, False)
    return list(fates.values())


def _refuse_steps(source: LogSource, chunk: Chunk) -> None:
    """Taken for episodes, a log's steps would thin out its accidents. So look for signs of steps."""
    layout = chunk.layout
    endings = [one for one in FLAGS if one in chunk.columns and not is_other_column(chunk, one)]
    if set(endings) - {"truncated"} and np.mean(read_flags(chunk, endings) > 0) < 0.5:
        raise InputError(f"{source.label}: most of its rows end no episode, so they seem to be steps. {NAME_THEM}")
    for place, heading in enumerate(layout.header):
        if place in layout.column_at or not heading or layout.header.count(heading) > 1:
            continue
        try:
            cells, codes = next(source.chunks(Wanted(("other",), (), {"other": heading}))).distinct("other")
        except SheetError:
            continue
        stretches = 1 + np.count_nonzero(np.diff(codes))
        groups = 1 < len(cells) == stretches < len(codes)  # Each value fills one stretch of rows, as an episode's name.
        numbers = np.array([float(cell) if cell.replace(".", "", 1).isdigit() else np.nan for cell in cells])[codes]
        rises = np.diff(numbers)
        restarts = rises < 0
        # It mostly rises, and falls only to its least value, as a step's number does.
        counts = restarts.any() and (rises > 0).mean() >= 0.5 and (numbers[1:][restarts] == np.nanmin(numbers)).all()
        if groups or counts:
            raise InputError(f"{source.label}: by its column {heading!r}, its rows seem to be steps. {NAME_THEM}")
