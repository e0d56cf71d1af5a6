"""Drawing a policy over two parts of its states' names, with a panel for each value of the others."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from psrl_pyomo.errors import InputError, listing
from psrl_pyomo.fileio.text import PathLike
from psrl_pyomo.mdp.name_parts import Value, name_parts
from psrl_pyomo.reporting.plots import COLOURS, figure

MAX_PANELS, MAX_TICKS, PANELS_IN_A_ROW, MAX_LEGEND = 12, 12, 3, 24
Parts = Mapping[str, list[Value]]
Row = Mapping[str, float]


def draw_map(
    title: str, plays: Mapping[str, Row], out: PathLike, x: str | None, y: str | None, where: Mapping[str, Any]
) -> None:
    names = list(plays)
    parts = name_parts(names)
    x, y = _axes(parts, x, y, where)
    panels = _panels(parts, x, y, where)
    rows = {at: plays[names[at]] for members in panels.values() for at in members}
    likeliest = {at: max(row, key=row.__getitem__) for at, row in rows.items()}
    colours = _colours(list(dict.fromkeys(likeliest.values())))
    across, up = (_places([parts[key][at] for at in rows]) for key in (x, y))
    columns = min(len(panels), PANELS_IN_A_ROW)
    shape = math.ceil(len(panels) / columns), columns
    with figure([Path(out)], "", (max(3.4 * columns, 5) + 1.5, 3.4 * shape[0] + 0.8)) as unused:
        canvas = unused.figure
        unused.remove()
        canvas.suptitle(title, x=0.01, ha="left", fontsize=11)
        for number, (label, members) in enumerate(panels.items(), 1):
            axes, cells = canvas.add_subplot(*shape, number), np.ones((len(up), len(across), 3))
            for at in members:
                cells[up[parts[y][at]], across[parts[x][at]]] = colours[likeliest[at]]
            axes.imshow(cells, origin="lower", aspect="auto", interpolation="nearest")
            mixed = [at for at in members if len(rows[at]) > 1]
            axes.scatter([across[parts[x][at]] for at in mixed], [up[parts[y][at]] for at in mixed], 14, "w", ec="k")
            axes.set_title(label, fontsize=10)
            axes.grid(False)
            _label(axes.xaxis, x, list(across))
            _label(axes.yaxis, y, list(up))
        _legend(canvas, colours, any(len(row) > 1 for row in rows.values()))


def _axes(parts: Parts, x: str | None, y: str | None, where: Mapping[str, Any]) -> tuple[str, str]:
    """By default the parts with the most values."""
    if unknown := [key for key in (x, y, *where) if key is not None and key not in parts]:
        raise InputError(f"the states' names have no part {unknown[0]!r}. They have {listing(list(parts))}.")
    spare = sorted((key for key in parts if key not in (x, y, *where)), key=lambda key: len(set(parts[key])))
    if len(spare) < [x, y].count(None) or (x is not None and x == y):
        raise InputError(f"a picture needs two different parts for `x=` and `y=`, out of {listing(list(parts))}.")
    return x or spare.pop(), y or spare.pop()


def _panels(parts: Parts, x: str, y: str, where: Mapping[str, Any]) -> dict[str, list[int]]:
    """By its title, the states of each."""
    kept = [at for at in range(len(parts[x])) if parts[x][at] is not None and parts[y][at] is not None]
    for key, wanted in where.items():
        if not (matching := [at for at in kept if _same(parts[key][at], wanted)]):
            found = listing(list(map(str, _places([parts[key][at] for at in kept]))))
            raise InputError(f"no state to draw has {key}={wanted}. Its values are {found}.")
        kept = matching
    others = [key for key in parts if key not in (x, y)]
    places = {key: _places([parts[key][at] for at in kept]) for key in others}
    panels = defaultdict(list)
    for at in sorted(kept, key=lambda at: [places[key][parts[key][at]] for key in others]):
        panels[", ".join(f"{key}={parts[key][at]}" for key in others if parts[key][at] is not None)].append(at)
    if not panels:
        raise InputError(f"no state's name has both {x} and {y}. Choose others with `x=` and `y=`.")
    if len(panels) > MAX_PANELS:
        key = max(others, key=lambda key: len(places[key]))
        raise InputError(
            f"the other parts of the names make {len(panels):,} panels, and {MAX_PANELS} is the most. Fix some, as in "
            f'`where={{"{key}": {next(iter(places[key]))}}}`.'
        )
    return panels


def _same(value: Value, wanted: Any) -> bool:
    return value == wanted or str(value).lower() == str(wanted).lower()


def _places(values: Sequence[Value]) -> dict[Value, int]:
    """Numbers rise, and words keep the order in which they come."""
    distinct: list[Any] = list(dict.fromkeys(values))
    if all(isinstance(value, int | float) for value in distinct):
        distinct.sort()
    return {value: place for place, value in enumerate(distinct)}


def _colours(actions: list[str]) -> dict[str, Any]:
    """Actions that are numbers get a scale, in their order."""
    values = name_parts([f"action={action}" for action in actions]).get("action", [])
    if numeric := bool(values) and all(isinstance(value, int | float) for value in values):
        actions = sorted(actions, key=float)
    if not numeric and len(actions) <= len(COLOURS):
        return dict(zip(actions, map(to_rgb, COLOURS), strict=False))
    scale = matplotlib.colormaps["viridis" if numeric else "turbo"](np.linspace(0, 1, len(actions)))
    return dict(zip(actions, scale[:, :3], strict=True))


def _label(axis: Any, name: str, values: list[Value]) -> None:
    ticks = range(0, len(values), math.ceil(len(values) / MAX_TICKS))
    axis.set_ticks(ticks, [str(values[tick]) for tick in ticks], fontsize=8)
    axis.set_label_text(name)


def _legend(canvas: Any, colours: Mapping[str, Any], mixed: bool) -> None:
    shown = list(colours)[:: math.ceil(len(colours) / MAX_LEGEND)]
    marks: dict[str, Any] = {f"\u200b{action}": Patch(color=colours[action]) for action in shown}
    if mixed:
        marks["randomises"] = Line2D([], [], marker="o", linestyle="", markerfacecolor="w", color="k", markersize=4)
    canvas.legend(marks.values(), marks, loc="outside right center", title="Likeliest action")
