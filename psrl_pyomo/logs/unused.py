"""Naming the columns that are not read, though they look like an ending or a safety cost."""

import re
from collections.abc import Mapping

import numpy as np

from psrl_pyomo.errors import listing, logger
from psrl_pyomo.fileio.chunks import Chunk
from psrl_pyomo.portable.readings import column_key

ENDING = re.compile(
    r"termina|trunc|timeout|timedout|timelimit|done|finish|abort|gameover|islast|isfinal|^(is)?end(s|ed)?$|"
    r"episode(end|over|start)|endofep"
)
HARM = re.compile(
    r"unsafe|safety|^costs$|^infos?\W?costs?$|crash|collision|collid|violat|accident|incident|fail|hazard|(?<!de)fault|"
    r"constraint|alarm|dead(?!line)|death|died|mortal|damage"
)
CLOCK = re.compile(r"(event|start|end)?(time(stamp)?|date(time)?)|ts|time:timestamp")


def name_unused(table: Chunk, columns: Mapping[str, str]) -> list[str]:
    """A column that the user has left out by name is not named again."""
    layout = table.layout
    left_out = {column_key(name) for name, heading in columns.items() if not heading}
    unused = [heading for heading in layout.unused() if column_key(heading) not in left_out]
    harms = [heading for heading in unused if HARM.search(column_key(heading))]
    endings = [heading for heading in unused if ENDING.search(column_key(heading)) and heading not in harms]
    if endings and left_out.isdisjoint(("terminated", "truncated", "done")):
        logger.warning(
            f"{layout.label}: the column {listing(endings)} is not read, but may say that an episode ended, perhaps "
            f'in a crash. If so, map it, as in `columns={{"terminated": "{endings[0]}"}}`.'
        )
    if "cost" not in columns and _cost_is_mostly_zero(table):
        harms.append(layout.heading("cost"))
    if harms and "unsafe" not in left_out:
        logger.warning(
            f"{layout.label}: the column {listing(harms)} may be a safety cost, but only the unsafe states count as "
            f'accidents. To have it checked against them, give `columns={{"unsafe": "{harms[0]}"}}`. '
            f'If it is an ordinary cost, give `columns={{"cost": "{harms[0]}"}}`.'
        )
    clocks = [heading for heading in unused if CLOCK.fullmatch(column_key(heading))]
    if clocks and "step" not in left_out and table.columns.keys().isdisjoint(("step", "next_state")):
        logger.warning(
            f"{layout.label}: the rows are taken in the file's order. To sort them by the column {clocks[0]!r}, give "
            f'`columns={{"step": "{clocks[0]}"}}`.'
        )
    return endings + harms


def _cost_is_mostly_zero(table: Chunk) -> bool:
    """Beside a reward, as Safety-Gymnasium has it."""
    if not {"cost", "reward"} <= table.columns.keys():
        return False
    cost, reward = (table.plain_numbers(name) for name in ("cost", "reward"))
    return cost is not None and reward is not None and np.mean(cost == 0) > 0.5 and not np.allclose(cost, -reward)
