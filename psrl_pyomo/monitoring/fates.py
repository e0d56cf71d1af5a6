"""The log of a system with no list of states: a table with `unsafe`, by episode or by step."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.cells import Table, as_text, distinct, floats
from psrl_pyomo.fileio.clocks import read_clock
from psrl_pyomo.fileio.headers import Wanted
from psrl_pyomo.logs.rows import FLAGS
from psrl_pyomo.logs.sources import log_tables

CURE = "Give each log once, and each episode a name of its own. If episodes run side by side, add a `step` column."

NAME_THEM = (
    'Name the episodes\' column, as in `columns={"episode": "run"}`. '
    'If each row is a whole episode, give `columns={"episode": ""}`.'
)


def logged_fates(logs: Any, columns: Mapping[str, str] | None, ignored: Sequence[str]) -> list[bool]:
    """Say whether each episode was unsafe, in the order in which they first come."""
    fates: dict[object, bool] = {}
    seen: set[object] = set()
    wanted = Wanted(("unsafe",), ("episode", "step", *FLAGS), dict(columns or {}), ignored)
    for number, table in enumerate(log_tables(logs, wanted)):
        content = tuple(
            tuple(as_text(cells).to_pylist()) for cells in (*table.columns.values(), *table.others.values())
        )
        if content in seen:
            raise InputError(f"{table.label}: it is given twice. Give it once.")
        seen.add(content)
        named, by_step = "episode" in table.columns, "step" in table.columns
        if by_step and not named:
            raise InputError(f"{table.label}: its rows are steps, so it needs an `episode` column too.")
        if not named and "episode" not in (columns or {}):
            _refuse_steps(table)
        names = table.names("episode") if named else [(number, row) for row in range(len(table))]
        clock = read_clock(table, "step") if by_step else None
        steps = [None] * len(table) if clock is None else clock.values.tolist()
        steps_are_numbered = clock is not None and not clock.is_time  # Rows may share a time, but not a number.
        flags, empty = table.flags("unsafe")
        if empty.any():
            raise table.fault("unsafe", empty, "'' is neither true nor false. Fill it in.")
        last: object = None
        for row, (name, step, unsafe) in enumerate(zip(names, steps, flags.tolist(), strict=True)):
            if (name, step) in seen and (name != last or steps_are_numbered):
                raise InputError(f"{table.places.where(row)}: the episode {name} has come before. {CURE}")
            seen.add((name, step))
            last = name
            fates[name] = unsafe or fates.get(name, False)
    return list(fates.values())


def _refuse_steps(table: Table) -> None:
    """Look for signs of steps. Taken for episodes, they would thin out the accidents."""
    endings = [one for one in FLAGS if one in table.columns]
    if set(endings) - {"truncated"} and np.any([table.flags(one)[0] for one in endings], axis=0).mean() < 0.5:
        raise InputError(f"{table.label}: most of its rows end no episode, so they seem to be steps. {NAME_THEM}")
    for heading, cells in table.others.items():
        (texts, codes), numbers = distinct(cells), floats(cells)
        stretches = 1 + np.count_nonzero(np.diff(codes))
        groups = 1 < len(texts) == stretches < len(codes)  # Each value fills one stretch of rows, as an episode's name.
        rises = np.diff(numbers)
        restarts = rises < 0
        # It mostly rises, and falls only to its least value, as a step's number does.
        counts = restarts.any() and (rises > 0).mean() >= 0.5 and (numbers[1:][restarts] == np.nanmin(numbers)).all()
        if groups or counts:
            raise InputError(f"{table.label}: by its column {heading!r}, its rows seem to be steps. {NAME_THEM}")
