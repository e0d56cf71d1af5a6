"""The figures of one run."""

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
from psrl_pyomo.files.run_folder import Curves, RunFolder, planner_state, sample_curves
from psrl_pyomo.importers import grids
from psrl_pyomo.mdp.names import Value, name_parts
from psrl_pyomo.mdp.system_policies import CellPolicy
from psrl_pyomo.mdp.table_policies import Policy
from psrl_pyomo.reports.plots import COLOURS, Series, draw_limit, draw_series, figure, png_and_pdf
from psrl_pyomo.storage import PathLike

COLUMNS = {
    "regret": "objective_regret",
    "cumulative_regret": "cumulative_regret",
    "observed_cost": "observed_cost",
    "violation": "violation",
}

NAMED_ARMS = 7  # Those that played most. The rest are drawn as one.

SHADES = {grids.START: (0.80, 0.89, 0.98), grids.GOAL: (0.66, 0.87, 0.70), grids.WALL: (0.35, 0.35, 0.35)}
WORDS = {grids.START: "start", grids.GOAL: "goal", **dict.fromkeys(grids.LEDGE, "unsafe")}

MAX_PANELS, MAX_TICKS, PANELS_IN_A_ROW, MAX_LEGEND = 12, 12, 3, 24
Parts = Mapping[str, list[Value]]
Row = Mapping[str, float]


def figure_kinds(run: RunFolder) -> list[str]:
    if run.summary["max_risk"] is None:
        return ["risk", "observed_cost"]
    return ["risk", "regret", "cumulative_regret", *(["violation"] if run.summary["unsafe_policies"] else [])]


def _curves(run: RunFolder) -> Curves:
    return sample_curves(run.history(), run.summary["episodes"], run.summary["p"])


def draw_run(run: RunFolder, folder: Path | None = None) -> None:
    curves = _curves(run)
    for kind in figure_kinds(run):
        _draw(run, curves, kind, png_and_pdf(folder or run.folder, kind))
    draw_arms(run, _title(run), folder or run.folder)


def run_figure(run: RunFolder, kind: str | None) -> Any:
    if not run.summary["episodes"]:
        raise InputError("the run has no episodes yet, so there is nothing to draw.")
    if (kind := kind or "risk") not in (kinds := dict.fromkeys([*figure_kinds(run), "observed_cost"])):
        if kind in (of_arms := draw_arms(run, _title(run), None)):
            return of_arms[kind]
        raise InputError(f"this run has no figure {kind!r}. Ask for one of {', '.join([*kinds, *of_arms])}.")
    return _draw(run, _curves(run), kind, [])


def _title(run: RunFolder) -> str:
    learner = "rehearsal" if run.summary["guarantee"] == "final" else run.summary["algorithm"]
    return f"{learner} on {run.summary['problem']}"


def _draw(run: RunFolder, curves: Curves, kind: str, paths: Sequence[Path]) -> Any:
    summary, certified = run.summary, run.summary["guarantee"] == "certified"
    if kind in COLUMNS:
        subject = "per-episode regret" if kind == "regret" else kind.replace("_", " ")
        with figure(paths, f"{_title(run)}: {subject}") as axes:
            draw_series(axes, [Series("_child", [curves])], COLUMNS[kind], logarithmic=certified and kind == "regret")
        return axes.figure
    with figure(paths, f"{_title(run)}: risk against p") as axes:
        bound = "certified bound" if certified else "bound from the radii"
        draw_series(axes, [Series("true risk", [curves])], "max_risk")
        draw_series(axes, [Series(bound, [curves], 2)], "risk_bound", logarithmic=certified)
        draw_limit(axes, summary["p"], f"limit p = {summary['p']:g}")
        if summary["max_risk"] is None and summary["max_risk_bound"] is None:
            axes.text(0.5, 0.45, "No policy played has a proved bound.", ha="center", transform=axes.transAxes)
        axes.set_ylim(0, 1.1 * max(summary["p"], summary["max_risk"] or 0, 1e-9))
    return axes.figure


def draw_arms(run: RunFolder, title: str, folder: Path | None) -> dict[str, Any]:
    """The figures by name, saved in the folder if there is one."""
    state = planner_state(run)
    if not (trace := state.get("trace")):
        return {}
    times, names = sorted({row[0] for row in trace}), list(dict.fromkeys(row[1] for row in trace))
    weights, bounds = np.zeros((len(names), len(times) + 1)), np.full((len(names), len(times) + 1), np.nan)
    for episode, name, weight, bound, _ in trace:
        at = names.index(name), times.index(episode)
        weights[at], bounds[at] = weight, bound
    weights[:, -1], episodes = weights[:, -2], np.array([*times, run.summary["episodes"] + 1])
    named = np.sort(np.argsort(-weights[:, :-1] @ np.diff(np.log(episodes)))[:NAMED_ARMS]).tolist()
    with figure(png_and_pdf(folder, "arm_weights"), f"{title}: the arms' weights") as axes:
        layers = [*weights[named], np.delete(weights, named, axis=0).sum(axis=0)]
        colours = [*COLOURS[: len(named)], "#DDDDDD"]
        axes.stackplot(episodes, layers, colors=colours, step="post", linewidth=0)
        for colour, name in zip(colours, [*(names[arm] for arm in named), "other arms"], strict=True):
            axes.plot([], [], color=colour, linewidth=6, label=name)
        axes.set(xscale="log", xlabel="Episode", ylabel="Weight", ylim=(0, 1), xlim=episodes[[0, -1]])
    figures = {"arm_weights": axes.figure}
    with figure(png_and_pdf(folder, "arm_bounds"), f"{title}: each arm's bound while it played") as axes:
        for arm, name in enumerate(names):
            style = {"color": COLOURS[named.index(arm)], "label": name} if arm in named else {"color": "#CCCCCC"}
            axes.plot(episodes, bounds[arm], marker=".", markersize=2, zorder=2 + (arm in named), **style)
        draw_limit(axes, run.summary["p"], f"limit p = {run.summary['p']:g}")
        axes.set(xscale="log", yscale="log", xlabel="Episode", ylabel="Bound on risk")
    figures["arm_bounds"] = axes.figure
    if paths := (state["proposer"] or {}).get("memory", {}).get("paths"):
        figures["policy"] = _draw_policy(run, title, paths, folder)
    return figures


def _draw_policy(run: RunFolder, title: str, paths: list[Any], folder: Path | None) -> Any:
    parts = policy.parts if (policy := run.policy) else ()
    tables = [(part.weight, part.policy) for part in parts if isinstance(part.policy, CellPolicy)]
    with figure(png_and_pdf(folder, "policy"), f"{title}: heaviest table, and the last episodes", (6.5, 5.5)) as axes:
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
        for harmed, seen in paths:
            axes.plot(*np.array(seen).T, color=COLOURS[1] if harmed else "black", linewidth=0.6, alpha=0.7)
        axes.plot([], [], color=COLOURS[1], label="an unsafe episode")
        axes.set(xlabel="Observation 0", ylabel="Observation 1")
        axes.grid(False)
    return axes.figure


SHADES |= dict.fromkeys(grids.PIT, (0.96, 0.66, 0.62)) | dict.fromkeys(grids.LEDGE, (0.99, 0.85, 0.60))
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
