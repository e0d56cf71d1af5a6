"""The look that all figures share, and saving them."""

import base64
import io
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import ROUND_CEILING, Context, Decimal
from pathlib import Path
from textwrap import shorten
from typing import Any

import matplotlib
import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from psrl_pyomo.files.run_folder import Curves
from psrl_pyomo.mdp.evaluation import half_width
from psrl_pyomo.mdp.task import Task
from psrl_pyomo.storage import replacing
from psrl_pyomo.strict import FORMAT

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#7F7F7F", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES: Any = ("-", (0, (5, 2)), "-", (0, (1, 2)), "-.")  # Lines that coincide then still show.
WIDE_FONTS = ("Noto Sans CJK JP", "Noto Sans CJK SC", "Microsoft YaHei", "PingFang SC", "Hiragino Sans")
DPI = 130
LABELS = {
    "objective_regret": "Cost above the optimum, per episode",
    "cumulative_regret": "Cumulative regret",
    "constraint_regret": "True risk − p",
    "violation": "Cumulative true risk above p",
    "max_risk": "Risk",
    "risk_bound": "Risk",
    "observed_cost": "Mean observed cost per episode",
}

_environment = Environment(
    loader=PackageLoader("psrl_pyomo.reports"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
)
_environment.globals["format_version"] = FORMAT

GREEK = "alpha beta gamma delta varepsilon zeta eta theta kappa lambda mu nu xi pi rho sigma tau phi chi psi omega"
ESCAPES = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {character: f"{{{character}}}" for character in "[]*"}  # At the start of a row, they would belong to the \\.
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "\n": " ", "–": "--"}
    | {"<": "$<$", ">": "$>$", "|": "$|$", "±": r"$\pm$", "×": r"$\times$", "−": "$-$", "∞": r"$\infty$"}
    | {"√": r"$\surd$", "…": r"\dots{}", "≤": r"$\le$", "≥": r"$\ge$", "†": r"$\dagger$"}
    | {letter: f"$\\{name}$" for letter, name in zip("αβγδεζηθκλμνξπρστφχψω", GREEK.split(), strict=True)}
)


class NotebookFigure(Figure):
    """It shows in a notebook even where pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=DPI)
        return picture.getvalue()


@contextmanager
def figure(paths: Sequence[Path], title: str, size: tuple[float, float] = (7.0, 4.2)) -> Iterator[Any]:
    """Axes to draw on, saved to each path afterwards. Names are drawn as text, never as formulas."""
    installed = {font.name for font in font_manager.fontManager.ttflist}
    style: Any = {
        "text.parse_math": False,
        "font.family": ["DejaVu Sans", *(font for font in WIDE_FONTS if font in installed)],
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.grid": True,
        "grid.alpha": 0.25,
        "legend.frameon": False,
        "legend.fontsize": 9,
        "pdf.fonttype": 42,
    }
    with matplotlib.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        canvas = NotebookFigure(figsize=size, layout="constrained")
        axes = canvas.add_subplot()
        axes.set_title(shorten(title, 90, placeholder="…"), loc="left", fontsize=11)
        yield axes
        lines = [line for line in axes.lines if not str(line.get_label()).startswith("_child")]
        if lines:
            labels = [f"\u200b{line.get_label()}" for line in lines]  # A leading underscore would hide one.
            columns = (
                len(lines) if sum(len(label) + 7 for label in labels) <= 100 else 90 // (max(map(len, labels)) + 7)
            )
            canvas.set_figheight(size[1] + 0.2 * ((len(lines) - 1) // max(columns, 1)))  # The axes keep their room.
            canvas.legend(lines, labels, loc="outside lower center", ncols=max(columns, 1))
        for path in paths:
            with replacing(path) as scratch:
                canvas.savefig(scratch, dpi=DPI)


def png_and_pdf(folder: Path | None, stem: str) -> list[Path]:
    return [] if folder is None else [folder / f"{stem}.png", folder / f"{stem}.pdf"]


@dataclass(frozen=True)
class Series:
    """The runs, one for each seed, that make one line."""

    label: str
    runs: Sequence[Curves]
    style: int = 0


def draw_series(axes: Any, series: Sequence[Series], column: str, *, logarithmic: bool = False) -> None:
    """A line for each series' mean, in the band of its confidence interval."""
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


def draw_limit(axes: Any, level: float, label: str) -> None:
    axes.axhline(level, color="#B00020", alpha=0.35, linewidth=5, zorder=1, label=label)


def draw_sweep(task: Task, limits: Sequence[float], costs: Sequence[float], paths: Sequence[Path]) -> Any:
    with figure(paths, f"{task.name}: least cost against the risk limit") as axes:
        axes.plot(limits, costs, "o-", color=COLOURS[0], markersize=4)
        if limits[0] <= task.p <= limits[-1]:
            axes.axvline(task.p, color=COLOURS[1], linestyle="--", label=f"its own p = {task.p:g}")
        axes.set(xlabel="Risk limit p", ylabel="Least expected cost")
    return axes.figure


@dataclass(frozen=True)
class Picture:
    section: str
    title: str
    path: Path


def _png_uri(path: Path) -> str:
    return f"data:image/png;base64,{base64.b64encode(path.read_bytes()).decode()}"


def percent(chance: float) -> str:
    """To four digits, and rounded up, so that a bound never reads lower than it is."""
    exact = Decimal(repr(float(chance))) * 100
    rounded = Context(prec=4, rounding=ROUND_CEILING).plus(exact).normalize()
    return f"{rounded:f}%"


_environment.filters.update(png_uri=_png_uri, percent=percent, count="{:,}".format)


def render(template: str, /, **values: object) -> str:
    return _environment.get_template(template).render(values)


def latex_table(
    headings: Sequence[str], rows: Sequence[Sequence[str]], alignment: str, marked: Collection[int] = ()
) -> str:
    """A rule parts the rows wherever the first cell changes, if it ever repeats. `marked` rows get a dagger."""
    rows = [[*row[:-1], f"{row[-1]} †"] if at in marked else row for at, row in enumerate(rows)]
    lines = [f"% format {FORMAT}", f"\\begin{{tabular}}{{{alignment}}}", r"\toprule", _line(headings), r"\midrule"]
    grouped = len({row[0] for row in rows}) < len(rows)
    for before, row in zip([None, *rows], rows, strict=False):
        if grouped and before is not None and before[0] != row[0]:
            lines.append(r"\midrule")
        lines.append(_line(row))
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def _line(cells: Sequence[str]) -> str:
    return " & ".join(cell.translate(ESCAPES) for cell in cells) + r" \\"
