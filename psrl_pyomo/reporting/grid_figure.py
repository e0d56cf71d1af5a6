"""Drawing a policy on its grid."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from psrl_pyomo.fileio.text import PathLike
from psrl_pyomo.importers import grids
from psrl_pyomo.mdp import Policy
from psrl_pyomo.reporting.plots import figure

SHADES = {grids.START: (0.80, 0.89, 0.98), grids.GOAL: (0.66, 0.87, 0.70), grids.WALL: (0.35, 0.35, 0.35)}
SHADES |= dict.fromkeys(grids.PIT, (0.96, 0.66, 0.62)) | dict.fromkeys(grids.LEDGE, (0.99, 0.85, 0.60))
WORDS = {grids.START: "start", grids.GOAL: "goal", **dict.fromkeys(grids.LEDGE, "unsafe")}
WORDS |= dict.fromkeys(grids.PIT, "unsafe, final")


def draw_grid(title: str, rows: Sequence[str], drawn: Policy, out: PathLike, after: bool) -> None:
    known = drawn.space.state_index
    height, width = len(rows), len(rows[0])
    inches = min(0.8, 14 / max(height, width))
    with figure([Path(out)], title, (max(width * inches + 0.6, 5), height * inches + 1.1)) as axes:
        axes.imshow(np.array([[SHADES.get(cell, (1.0, 1.0, 1.0)) for cell in row] for row in rows]))
        arrows = []
        for (r, c), cell in np.ndenumerate([list(row) for row in rows]):
            if cell in WORDS and inches > 0.4:
                axes.text(c - 0.45, r - 0.45, WORDS[cell], va="top", fontsize=7)
            state = next((name for name in (grids.cell_name(r, c), str(r * width + c)) if name in known), None)
            for action, share in drawn.probabilities(state, after=after).items() if state else ():
                if action in grids.DIRECTIONS:
                    down, right = grids.DIRECTIONS[action]
                    arrows.append((c, r, 0.42 * share * right, 0.42 * share * down))
        if arrows:
            axes.quiver(*np.array(arrows).T, angles="xy", scale_units="xy", scale=1, units="xy", width=0.04)
        axes.set_xticks(np.arange(width + 1) - 0.5, [], minor=False)
        axes.set_yticks(np.arange(height + 1) - 0.5, [], minor=False)
        axes.tick_params(length=0)
        axes.spines[:].set_visible(True)
        axes.set_xlabel("An arrow's length is its action's probability.", fontsize=9)
