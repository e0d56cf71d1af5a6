"""Gives every figure one look, draws curves over episodes, and saves the result."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from textwrap import shorten
from typing import Any

import matplotlib
import numpy as np
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from psrl_pyomo.files.run_folder import Curves
from psrl_pyomo.mdp.means import half_width
from psrl_pyomo.mdp.task import Task
from psrl_pyomo.storage import replacing

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#7F7F7F", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES: Any = ("-", (0, (5, 2)), "-", (0, (1, 2)), "-.")  # Lines that coincide then still show.
WIDE_FONTS = ("Noto Sans CJK JP", "Noto Sans CJK SC", "Microsoft YaHei", "PingFang SC", "Hiragino Sans")
DPI = 130
STYLE: Any = {
    "text.parse_math": False,
    "font.family": ["DejaVu Sans", *sorted(set(WIDE_FONTS) & set(font_manager.get_font_names()), key=WIDE_FONTS.index)],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "pdf.fonttype": 42,
}
UNLABELLED = "_child"  # Matplotlib's own label for a line that was given none.
TITLES = {
    "objective_regret": "per-episode regret",
    "cumulative_regret": "cumulative regret",
    "violation": "violation",
    "max_risk": "true risk",
    "risk_bound": "certified bound",
    "observed_cost": "observed cost",
}
LABELS = {
    "objective_regret": "Cost above the optimum, per episode",
    "cumulative_regret": "Cumulative regret",
    "constraint_regret": "True risk − p",
    "violation": "Cumulative true risk above p",
    "max_risk": "Risk",
    "risk_bound": "Risk",
    "observed_cost": "Mean observed cost per episode",
}
Gallery = dict[str, dict[str, Path]]  # PNG files, by section and title.


class NotebookFigure(Figure):
    """It shows in a notebook even where pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=DPI)
        return picture.getvalue()


@contextmanager
def figure(paths: Sequence[Path], title: str, size: tuple[float, float] = (7.0, 4.2)) -> Iterator[Any]:
    """Yield axes to draw on, and save them to each path afterwards. Names are drawn as text, never as formulas."""
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        canvas = NotebookFigure(figsize=size, layout="constrained")
        axes = canvas.add_subplot()
        axes.set_title(shorten(title, 90, placeholder="…"), loc="left", fontsize=11)
        yield axes
        _add_legend(canvas, [line for line in axes.lines if not str(line.get_label()).startswith(UNLABELLED)])
        for path in paths:
            with replacing(path) as scratch:
                canvas.savefig(scratch, dpi=DPI)
            canvas.set_layout_engine(None)  # Laying out takes as long as drawing, and once serves every format.


def _add_legend(canvas: Figure, lines: Sequence[Any]) -> None:
    if not lines:
        return
    labels = [legend_label(line.get_label()) for line in lines]
    widths = [len(line.get_label()) + 8 for line in lines]
    columns = len(lines) if sum(widths) <= 100 else max(90 // max(widths), 1)
    canvas.set_figheight(canvas.get_figheight() + 0.2 * ((len(lines) - 1) // columns))  # The axes keep their room.
    canvas.legend(lines, labels, loc="outside lower center", ncols=columns)


def legend_label(name: str) -> str:
    """Keep a leading underscore from hiding a name. Others go bare, as the mark makes a PDF embed a second font."""
    return f"\u200b{name}" if name.startswith("_") else name


def png_and_pdf(folder: Path, stem: str) -> list[Path]:
    return [folder / f"{stem}.png", folder / f"{stem}.pdf"]


@dataclass(frozen=True)
class Series:
    """The runs, one for each seed, that make one line."""

    label: str
    runs: Sequence[Curves]
    style: int = 0


def draw_series(axes: Any, series: Sequence[Series], column: str, *, logarithmic: bool = False) -> None:
    """Draw each series' mean, in the band of its confidence interval."""
    for one in series:
        values = np.array([run[column] for run in one.runs], dtype=float)
        values[~np.isfinite(values)] = np.nan
        if np.isnan(values).all():
            continue
        episodes, colour = one.runs[0]["episode"], COLOURS[one.style % len(COLOURS)]
        dash = DASHES[sum(divmod(one.style, len(COLOURS))) % len(DASHES)]  # A colour comes back with the next dash.
        mean, width = values.mean(axis=0), half_width(values)
        axes.plot(episodes, mean, linestyle=dash, color=colour, linewidth=1.6, label=one.label)
        if len(values) > 1:
            axes.fill_between(episodes, mean - width, mean + width, color=colour, alpha=0.18, linewidth=0)
    axes.set(xlabel="Episode (log scale)" if logarithmic else "Episode", ylabel=LABELS[column])
    axes.set_xscale("log" if logarithmic else "linear")
    axes.set_xlim(1 if logarithmic else 0, max(2, *(one.runs[0]["episode"][-1] or 0 for one in series)))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.xaxis.set_minor_formatter("")
    axes.yaxis.set_major_formatter(lambda value, _: f"{value:,.8g}".replace("-", "−"))
    if column.endswith("regret"):
        axes.update_datalim([(1, 0)])
        axes.autoscale_view()


def draw_limit(axes: Any, p: float, label: str | None = None) -> None:
    axes.axhline(p, color="#B00020", alpha=0.35, linewidth=5, zorder=1, label=label or f"limit p = {p:g}")


def draw_sweep(task: Task, limits: Sequence[float], costs: Sequence[float], paths: Sequence[Path]) -> Any:
    with figure(paths, f"{task.name}: least cost against the risk limit") as axes:
        axes.plot(limits, costs, "o-", color=COLOURS[0], markersize=4)
        if limits[0] <= task.p <= limits[-1]:
            axes.axvline(task.p, color=COLOURS[1], linestyle="--", label=f"its own p = {task.p:g}")
        axes.set(xlabel="Risk limit p", ylabel="Least expected cost")
    return axes.figure
