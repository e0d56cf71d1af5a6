"""Make a slippery grid world from a text map."""

import itertools
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from psrl_pyomo.errors import InputError
from psrl_pyomo.files.problems import MAX_STATES
from psrl_pyomo.mdp.portable.readings import plain
from psrl_pyomo.storage import PathLike, read_text

START, GOAL, WALL, PIT, LEDGE, FREE = "S", "G", "#", "HX", "C", ".F"
DIRECTIONS = {"up": (-1, 0), "right": (0, 1), "down": (1, 0), "left": (0, -1)}
LEGEND = "S start, G goal, . or F free, # wall, H or X unsafe and final, C unsafe and back to the start"


def cell_name(row: int, column: int) -> str:
    return f"r{row}c{column}"


def read_map(path: PathLike, marks: Mapping[str, Sequence[str]], notes: list[str]) -> list[str]:
    """Read a map's rows, top first, in our own letters. `marks` has further cells for some of those letters."""
    numbered = enumerate(read_text(path).replace("\x1a", "").split("\n"), 1)
    lines = {number: line for number, line in numbered if line.strip()}
    lines = _from_moving_ai(lines, notes) or _from_racetrack(lines, notes) or _from_plain(lines, notes)
    rows: list[str] = []
    for number, row in lines.items():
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
    for letter, names in marks.items():
        for name in names:
            place = re.fullmatch(r"r?(\d+)[c_](\d+)", plain(name))
            r, c = map(int, place.groups()) if place else (len(rows), 0)
            if r >= len(rows) or rows[r][c : c + 1] in ("", WALL):
                raise InputError(f"{path}: {name!r} is no free cell. Give its row and column from 0, as in r0c3.")
            rows[r] = rows[r][:c] + letter + rows[r][c + 1 :]
    for letter, meaning in ((START, "start"), (GOAL, "goal")):
        if letter not in "".join(rows):
            raise InputError(f"{path}: the map has no {meaning}. Mark one with {letter}, or give --{meaning} r0c3.")
    return rows


def _translated(lines: Iterable[tuple[int, str]], theirs: str, ours: str, height: int) -> dict[int, str]:
    rows = {number: line.translate(str.maketrans(theirs, ours)) for number, line in lines}
    if len(rows) != height:
        raise InputError(f"its header promises {height} rows, and it has {len(rows)}. Give the whole map.")
    return rows


def _from_moving_ai(lines: dict[int, str], notes: list[str]) -> dict[int, str] | None:
    header = re.match(r"type \w+ height (\d+) width \d+ map\b", " ".join(" ".join(list(lines.values())[:4]).split()))
    if header is None:
        return None
    notes.append("This is a MovingAI map. Ground and swamp are free, and trees, water and the outside are walls.")
    rows = ((number, line.strip()) for number, line in list(lines.items())[4:])
    return _translated(rows, "GS@OTW", "..####", int(header[1]))


def _from_racetrack(lines: dict[int, str], notes: list[str]) -> dict[int, str] | None:
    """Read a racetrack, which begins `rows,columns`, `dim: rows columns`, or with lines for width and height."""
    header = list(itertools.takewhile(re.compile(r"\s*(dim:)?[\d\s,]+").fullmatch, lines.values()))
    if len(sizes := list(map(int, re.findall(r"\d+", " ".join(header))))) != 2:
        return None
    height, width = sizes if len(header) == 1 else reversed(sizes)
    notes.append(
        "This is a racetrack. Leaving the track is unsafe. Moves go one cell, as on any grid: there is no speed."
    )
    rows = ((number, line.upper().rstrip().ljust(width)) for number, line in list(lines.items())[len(header) :])
    return _translated(rows, "#@ F", "HH.G", height)


def _from_plain(lines: dict[int, str], notes: list[str]) -> dict[int, str]:
    """Read our own letters. Spaces are floor, unless the floor has a letter or one space parts all of the cells."""
    rows = textwrap.dedent("\n".join(lines.values()).upper()).split("\n")
    equally_long = len({len(row.split()) for row in rows}) == 1
    parted = equally_long and all(re.fullmatch(r"\S(?:[ \t]\S)*\s*", row) for row in rows)
    has_floor_letter = any(letter in row for row in rows for letter in FREE)
    if parted or has_floor_letter or not any(" " in row.rstrip() for row in rows):
        if parted and " " in rows[0].strip() and not has_floor_letter:
            notes.append("The spaces are taken to part the cells. If they are floor, write each as a dot.")
        return {number: "".join(row.split()) for number, row in zip(lines, rows, strict=False)}
    width = max(len(row.rstrip()) for row in rows)
    notes.append("The spaces are taken as floor.")
    return {number: row.rstrip().ljust(width).replace(" ", ".") for number, row in zip(lines, rows, strict=True)}


def grid_document(rows: Sequence[str], slip: float) -> dict[str, Any]:
    """Make a problem's keys. A move costs 1, and slips to each side with half of `slip`. Walls hold it back."""
    if not 0 <= slip <= 1:
        raise InputError(f"slip is {slip}. Give a probability from 0 to 1.")
    cells = {(r, c): cell for r, row in enumerate(rows) for c, cell in enumerate(row) if cell != WALL}

    def named(letters: str) -> list[str]:
        return [cell_name(*place) for place, cell in cells.items() if cell in letters]

    start = dict.fromkeys(named(START), 1 / len(named(START)))
    shares: dict[tuple[str, str], dict[str, float]] = {(name, "climb"): start for name in named(LEDGE)}
    for (r, c), cell in cells.items():
        if cell not in START + FREE:
            continue
        for action, (down, right) in DIRECTIONS.items():
            row = shares[cell_name(r, c), action] = {}
            for (dr, dc), share in (((down, right), 1 - slip), ((right, down), slip / 2), ((-right, -down), slip / 2)):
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
