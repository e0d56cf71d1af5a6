"""The figures of one run."""

from psrl_pyomo.reporting.arm_figures import draw_arms
from psrl_pyomo.reporting.plots import Series, draw_limit, draw_series, figure, png_and_pdf
from psrl_pyomo.runs.curves import sample_curves
from psrl_pyomo.runs.folder import Run


def draw_run(run: Run) -> None:
    summary = run.summary
    curves = sample_curves(run.history(), summary["episodes"])
    name, scored = f"{summary['algorithm']} on {summary['problem']}", summary["max_risk"] is not None
    drawn = {"observed_cost": "observed_cost"}
    if scored:
        drawn = {"regret": "objective_regret", "cumulative_regret": "cumulative_regret"}
    logarithmic = summary["guarantee"] == "certified"
    for stem, column in drawn.items():
        with figure(
            png_and_pdf(run.folder, stem), f"{name}: {'per-episode ' * (stem == 'regret')}{stem.replace('_', ' ')}"
        ) as axes:
            draw_series(axes, [Series("_child", [curves])], column, logarithmic=logarithmic and stem == "regret")
    with figure(png_and_pdf(run.folder, "risk"), f"{name}: risk against p") as axes:
        bound = "certified bound" if summary["guarantee"] == "certified" else "bound from the radii"
        draw_series(axes, [Series("true risk", [curves])], "max_risk")
        draw_series(axes, [Series(bound, [curves], 2)], "risk_bound", logarithmic=logarithmic)
        draw_limit(axes, summary["p"], f"limit p = {summary['p']:g}")
        if not scored and summary["max_risk_bound"] is None:
            axes.text(0.5, 0.45, "No policy played has a proved bound.", ha="center", transform=axes.transAxes)
        axes.set_ylim(0, 1.1 * max(summary["p"], summary["max_risk"] or 0, 1e-9))

    draw_arms(run, name)
