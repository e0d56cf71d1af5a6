"""A slippery grid world from a text map."""

from collections.abc import Sequence
from typing import Any

from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.text import PathLike, read_text
from psrl_pyomo.formats.problem_states import MAX_STATES

START, GOAL, WALL, PIT, LEDGE, FREE = "S", "G", "#", "HX", "C", ".F"
DIRECTIONS = {"up": (-1, 0), "right": (0, 1), "down": (1, 0), "left": (0, -1)}
LEGEND = "S start, G goal, . or F free, # wall, H or X unsafe and final, C unsafe and back to the start"


def cell_name(row: int, column: int) -> str:
    return f"r{row}c{column}"


def read_map(path: PathLike) -> list[str]:
    """The map's rows, top first. Case, blank lines and spaces between cells do not matter."""
    rows: list[str] = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if not (row := "".join(line.replace("\x1a", "").split()).upper()):
            continue
        if strange := [cell for cell in row if cell not in START + GOAL + WALL + PIT + LEDGE + FREE]:
            raise InputError(f"{path}, line {number}: unknown cell {strange[0]!r}. Use {LEGEND}.")
        if rows and len(row) != len(rows[0]):
            raise InputError(
                f"{path}, line {number}: {len(row)} cells, where the first row has {len(rows[0])}. "
                "Make the rows equally long."
            )
        rows.append(row)
    if sum(map(len, rows)) > MAX_STATES // 8:
        raise InputError(f"{path}: over {MAX_STATES // 8:,} cells, which is the limit. Use a coarser map.")
    for letter, meaning in ((START, "start"), (GOAL, "goal")):
        if letter not in "".join(rows):
            raise InputError(f"{path}: the map has no {meaning}. Mark one with {letter}.")
    return rows


def grid_document(rows: Sequence[str], slip: float) -> dict[str, Any]:
    """A move costs 1, and goes sideways with probability `slip`, half to each side. Walls hold it back."""
    if not 0 <= slip <= 1:
        raise InputError(f"slip is {slip}. Give a probability from 0 to 1.")
    cells = {(r, c): cell for r, row in enumerate(rows) for c, cell in enumerate(row) if cell != WALL}

    def named(letters: str) -> list[str]:
        return [cell_name(*place) for place, cell in cells.items() if cell in letters]

    start = dict.fromkeys(named(START), 1 / len(named(START)))
    shares: dict[tuple[str, str], dict[str, float]] = {(name, "climb"): start for name in named(LEDGE)}
    for (r, c), cell in cells.items():
        for action, (down, right) in DIRECTIONS.items() if cell in START + FREE else ():
            row = shares[cell_name(r, c), action] = {}
            for (dr, dc), share in (
                ((down, right), 1 - slip),
                ((right, down), slip / 2),
                ((-right, -down), slip / 2),
            ):
                target = cell_name(*((r + dr, c + dc) if (r + dr, c + dc) in cells else (r, c)))
                row[target] = row.get(target, 0.0) + share
    return {
        "states": [cell_name(*place) for place in cells],
        "start": start,
        "goal": named(GOAL),
        "unsafe": named(PIT + LEDGE),
        "grid": list(rows),
        "transitions": [[*pair, y, share] for pair, row in shares.items() for y, share in row.items() if share],
        "costs": [[*pair, 1] for pair in shares],
    }
