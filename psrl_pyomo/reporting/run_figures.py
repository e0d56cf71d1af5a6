"""The figures of one run."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from psrl_pyomo.errors import InputError
from psrl_pyomo.reporting.arm_figures import draw_arms
from psrl_pyomo.reporting.plots import Series, draw_limit, draw_series, figure, png_and_pdf
from psrl_pyomo.runs.curves import Curves, sample_curves
from psrl_pyomo.runs.folder import RunFolder

COLUMNS = {
    "regret": "objective_regret",
    "cumulative_regret": "cumulative_regret",
    "observed_cost": "observed_cost",
    "violation": "violation",
}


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
