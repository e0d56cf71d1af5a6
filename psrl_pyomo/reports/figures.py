"""Draws a run's curves and arms, and a policy on its grid or over the parts of its states' names."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from psrl_pyomo.errors import InputError, listing
from psrl_pyomo.files.run_folder import Curves, RunFolder, planner_state, sample_curves
from psrl_pyomo.importers import grids
from psrl_pyomo.mdp.names import Value, name_parts
from psrl_pyomo.mdp.system_policies import CellPolicy
from psrl_pyomo.mdp.table_policies import Policy
from psrl_pyomo.reports.plots import (
    COLOURS,
    TITLES,
    UNLABELLED,
    Series,
    draw_limit,
    draw_series,
    figure,
    legend_label,
    png_and_pdf,
)
from psrl_pyomo.storage import PathLike

NAMED_ARMS = 7  # Those that played most. The rest are drawn as one.
MAX_PANELS, MAX_TICKS, PANELS_IN_A_ROW, MAX_LEGEND = 12, 12, 3, 24
SHADES = {grids.START: (0.80, 0.89, 0.98), grids.GOAL: (0.66, 0.87, 0.70), grids.WALL: (0.35, 0.35, 0.35)}
SHADES |= dict.fromkeys(grids.PIT, (0.96, 0.66, 0.62)) | dict.fromkeys(grids.LEDGE, (0.99, 0.85, 0.60))
WORDS = {grids.START: "start", grids.GOAL: "goal"}
WORDS |= dict.fromkeys(grids.PIT, "unsafe, final") | dict.fromkeys(grids.LEDGE, "unsafe")

Parts = Mapping[str, list[Value]]
Row = Mapping[str, float]
Drawing = Callable[[Sequence[Path]], Any]  # Draws a figure, saves it to each path, and returns it.


def draw_run(run: RunFolder) -> None:
    """Save every figure of a run in its folder."""
    for kind, draw in run_drawings(run).items():
        draw(png_and_pdf(run.folder, kind))


def run_figure(run: RunFolder, kind: str | None) -> Any:
    """Draw one figure of a run, by default its risk, and save nothing."""
    if not run.summary["episodes"]:
        raise InputError("the run has no episodes yet, so there is nothing to draw.")
    drawings = run_drawings(run, with_cost=True)
    if (kind := kind or "risk") not in drawings:
        raise InputError(f"this run has no figure {kind!r}. Ask for one of {', '.join(drawings)}.")
    return drawings[kind]([])


def run_drawings(run: RunFolder, *, with_cost: bool = False) -> dict[str, Drawing]:
    """List a run's figures by name. Unless it is asked for, observed cost only stands in for an unknown regret."""
    summary, state = run.summary, planner_state(run)
    curves = sample_curves(run.history(), summary["episodes"], summary["p"])
    drawings: dict[str, Drawing] = {"risk": partial(_draw_risk, run, curves)}
    if summary["max_risk"] is not None:
        drawings["regret"] = partial(_draw_curve, run, curves, "objective_regret")
        drawings["cumulative_regret"] = partial(_draw_curve, run, curves, "cumulative_regret")
        if summary["unsafe_policies"]:
            drawings["violation"] = partial(_draw_curve, run, curves, "violation")
    if with_cost or summary["max_risk"] is None:
        drawings["observed_cost"] = partial(_draw_curve, run, curves, "observed_cost")
    if state.get("trace"):
        arms = _ArmHistory(run, state["trace"])
        drawings |= {"arm_weights": arms.draw_weights, "arm_bounds": arms.draw_bounds}
        if episodes := (state["proposer"] or {}).get("memory", {}).get("paths"):
            drawings["policy"] = partial(_draw_cells, run, episodes)
    return drawings


def _title(run: RunFolder) -> str:
    learner = "rehearsal" if run.summary["guarantee"] == "final" else run.summary["algorithm"]
    return f"{learner} on {run.summary['problem']}"


def _draw_curve(run: RunFolder, curves: Curves, column: str, paths: Sequence[Path]) -> Any:
    logarithmic = run.summary["guarantee"] == "certified" and column == "objective_regret"
    with figure(paths, f"{_title(run)}: {TITLES[column]}") as axes:
        draw_series(axes, [Series(UNLABELLED, [curves])], column, logarithmic=logarithmic)
    return axes.figure


def _draw_risk(run: RunFolder, curves: Curves, paths: Sequence[Path]) -> Any:
    summary, certified = run.summary, run.summary["guarantee"] == "certified"
    with figure(paths, f"{_title(run)}: risk against p") as axes:
        bound = "certified bound" if certified else "bound from the radii"
        draw_series(axes, [Series("true risk", [curves])], "max_risk")
        draw_series(axes, [Series(bound, [curves], 2)], "risk_bound", logarithmic=certified)
        draw_limit(axes, summary["p"])
        if summary["max_risk"] is None and summary["max_risk_bound"] is None:
            axes.text(0.5, 0.45, "No policy played has a proved bound.", ha="center", transform=axes.transAxes)
        axes.set_ylim(0, 1.1 * max(summary["p"], summary["max_risk"] or 0, 1e-9))
    return axes.figure


class _ArmHistory:
    """The weight and the bound of each arm of a portfolio, at each episode where they changed."""

    def __init__(self, run: RunFolder, trace: list[Any]) -> None:
        self.run = run
        self.names = list(dict.fromkeys(row[1] for row in trace))
        times = sorted({row[0] for row in trace})
        self.episodes = np.array([*times, run.summary["episodes"] + 1])
        self.weights = np.zeros((len(self.names), len(self.episodes)))
        self.bounds = np.full_like(self.weights, np.nan)
        for episode, name, weight, bound, _ in trace:
            at = self.names.index(name), times.index(episode)
            self.weights[at], self.bounds[at] = weight, bound
        self.weights[:, -1] = self.weights[:, -2]
        areas = self.weights[:, :-1] @ np.diff(np.log(self.episodes))
        self.named = sorted(np.argsort(-areas)[:NAMED_ARMS].tolist())

    def draw_weights(self, paths: Sequence[Path]) -> Any:
        with figure(paths, f"{_title(self.run)}: the arms' weights") as axes:
            layers = [*self.weights[self.named], np.delete(self.weights, self.named, axis=0).sum(axis=0)]
            colours = [*COLOURS[: len(self.named)], "#DDDDDD"]
            axes.stackplot(self.episodes, layers, colors=colours, step="post", linewidth=0)
            for colour, name in zip(colours, [*(self.names[arm] for arm in self.named), "other arms"], strict=True):
                axes.plot([], [], color=colour, linewidth=6, label=name)
            axes.set(xscale="log", xlabel="Episode", ylabel="Weight", ylim=(0, 1), xlim=self.episodes[[0, -1]])
        return axes.figure

    def draw_bounds(self, paths: Sequence[Path]) -> Any:
        styles = {
            arm: {"color": COLOURS[at], "label": self.names[arm], "zorder": 3} for at, arm in enumerate(self.named)
        }
        with figure(paths, f"{_title(self.run)}: each arm's bound while it played") as axes:
            for arm, bounds in enumerate(self.bounds):
                axes.plot(self.episodes, bounds, marker=".", markersize=2, **styles.get(arm, {"color": "#CCCCCC"}))
            draw_limit(axes, self.run.summary["p"])
            axes.set(xscale="log", yscale="log", xlabel="Episode", ylabel="Bound on risk")
        return axes.figure


def _draw_cells(run: RunFolder, episodes: list[Any], paths: Sequence[Path]) -> Any:
    """Draw the heaviest table over two observations, under the paths of the last episodes."""
    parts = policy.parts if (policy := run.policy) else ()
    tables = [(part.weight, part.policy) for part in parts if isinstance(part.policy, CellPolicy)]
    with figure(paths, f"{_title(run)}: heaviest table, and the last episodes", (6.5, 5.5)) as axes:
        if tables:
            arm = max(tables, key=lambda one: one[0])[1]
            grid, palette = arm.grid, matplotlib.colormaps["Set3"]
            table = np.ma.masked_less(arm.table.reshape(grid.shape).T, 0)
            extent = (grid.low[0], grid.high[0], grid.low[1], grid.high[1])
            axes.imshow(
                table % palette.N, cmap=palette, vmin=0, vmax=palette.N, origin="lower", extent=extent, aspect="auto"
            )
            for number in np.unique(table.compressed()).tolist():
                axes.plot([], [], color=palette(number % palette.N), linewidth=6, label=f"action {arm.actions[number]}")
        for harmed, seen in episodes:
            axes.plot(*np.array(seen).T, color=COLOURS[1] if harmed else "black", linewidth=0.6, alpha=0.7)
        axes.plot([], [], color=COLOURS[1], label="an unsafe episode")
        axes.set(xlabel="Observation 0", ylabel="Observation 1")
        axes.grid(False)
    return axes.figure


def draw_grid(title: str, rows: Sequence[str], drawn: Policy, out: PathLike, after: bool) -> None:
    """Draw a policy as arrows on its grid."""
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
        axes.set_xticks(np.arange(width + 1) - 0.5, [])
        axes.set_yticks(np.arange(height + 1) - 0.5, [])
        axes.tick_params(length=0)
        axes.spines[:].set_visible(True)
        axes.set_xlabel("An arrow's length is its action's probability.", fontsize=9)


def draw_map(
    title: str, plays: Mapping[str, Row], out: PathLike, x: str | None, y: str | None, where: Mapping[str, Any]
) -> None:
    """Colour each state by its likeliest action, over two parts of its name, with a panel for each of the rest."""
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
    """Choose the parts for the two axes: by default those with the most values."""
    if unknown := [key for key in (x, y, *where) if key is not None and key not in parts]:
        raise InputError(f"the states' names have no part {unknown[0]!r}. They have {listing(list(parts))}.")
    spare = sorted((key for key in parts if key not in (x, y, *where)), key=lambda key: len(set(parts[key])))
    if len(spare) < [x, y].count(None) or (x is not None and x == y):
        raise InputError(f"a picture needs two different parts for `x=` and `y=`, out of {listing(list(parts))}.")
    return x or spare.pop(), y or spare.pop()


def _panels(parts: Parts, x: str, y: str, where: Mapping[str, Any]) -> dict[str, list[int]]:
    """Group the states to draw by the title of their panel."""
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
    """Give each value a place on an axis. Numbers rise, and words keep their order."""
    distinct: list[Any] = list(dict.fromkeys(values))
    if all(isinstance(value, int | float) for value in distinct):
        distinct.sort()
    return {value: place for place, value in enumerate(distinct)}


def _colours(actions: list[str]) -> dict[str, Any]:
    """Give each action a colour, from a scale if the actions are numbers."""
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
    marks: list[Any] = [Patch(color=colours[action], label=legend_label(action)) for action in shown]
    if mixed:
        marks.append(Line2D([], [], marker="o", ls="", markerfacecolor="w", c="k", markersize=4, label="randomises"))
    canvas.legend(handles=marks, loc="outside right center", title="Likeliest action")
