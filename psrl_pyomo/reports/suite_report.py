"""Writes a suite's tables, figures and provenance as one HTML file that needs nothing else, and its tables as LaTeX."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from psrl_pyomo.errors import logger
from psrl_pyomo.mdp.means import half_width
from psrl_pyomo.mdp.space import Floats
from psrl_pyomo.models.export import Labels
from psrl_pyomo.reports.pages import Table, render
from psrl_pyomo.reports.paper import PaperResults
from psrl_pyomo.reports.plots import (
    COLOURS,
    TITLES,
    UNLABELLED,
    Gallery,
    Series,
    draw_limit,
    draw_series,
    figure,
    png_and_pdf,
)
from psrl_pyomo.reports.suite_runs import Group, Record, cell_name, group_runs, solver_rows
from psrl_pyomo.reports.suites import Suite
from psrl_pyomo.storage import write_csv, write_text
from psrl_pyomo.strict import FORMAT


def write_report(suite: Suite, records: Sequence[Record], folder: Path) -> list[Path]:
    """Write the report, its tables and its figures, and return their paths with the report's first."""
    written = [folder / "report.html"]
    groups, solves = group_runs(records), solver_rows(records)
    finished = [group for group in groups if group.records]
    claims: list[tuple[str, str, str]] = []
    gallery: Gallery = {}
    if suite.report == "paper":
        try:
            paper = PaperResults(finished)
        except LookupError:
            logger.warning("the paper's figures need runs that this suite lacks, so the usual ones are drawn.")
        else:
            gallery, claims = paper.draw(folder / "figures"), list(paper.claims())
            written.append(folder / "claims.csv")
            write_csv(written[-1], ["claim", "measured", "holds", "format"], ([*claim, FORMAT] for claim in claims))
    gallery = gallery or _draw_learning(finished, folder / "figures")
    if timed := [row for row in solves if row["seconds"] is not None]:
        gallery.setdefault("Solver times", {}).update(_draw_solver_times(timed, folder / "figures"))
    tables = {
        "claims": Table(["Claim", "Measured", "Holds?"], claims, 3),
        "results": _results_table(groups),
        "details": _details_table(finished),
        "solvers": _solvers_table(solves),
    }
    for name, table in tables.items():
        if table.rows:
            written.append(folder / f"{name}.tex")
            write_text(written[-1], table.latex())
    if unsafe := sum(bool(record.get("summary", {}).get("unsafe_policies")) for record in records):
        logger.warning(f"{unsafe:,} run(s) played an UNSAFE policy. Their rows are marked.")
    warnings = (f"{cell_name(record)}: {text}" for record in records for text in record.get("warnings", ()))
    versions = {", ".join(map(" ".join, record["versions"].items())) for record in records if "versions" in record}
    page = render(
        "suite.html",
        suite=suite,
        cells=len(records),
        unsafe=unsafe,
        failures=[[cell_name(record), record["error"]] for record in records if record["status"] != "done"],
        **tables,
        sections=gallery,
        warnings=list(dict.fromkeys(warnings)),
        settings=_settings_table(records),
        versions=sorted(versions),
    )
    write_text(written[0], page)
    pictures = [path for section in gallery.values() for path in section.values()]
    return written + [path for picture in pictures for path in png_and_pdf(picture.parent, picture.stem)]


def _draw_learning(groups: Sequence[Group], folder: Path) -> Gallery:
    styles = list(dict.fromkeys(group.label for group in groups))
    stems = Labels("problem", [])
    gallery: Gallery = {group["problem"]: {} for group in groups}
    for problem, pictures in gallery.items():
        own = [group for group in groups if group["problem"] == problem]
        series = [Series(group.label, group.runs, styles.index(group.label)) for group in own]
        columns = ["observed_cost", "risk_bound"]
        if own[0]["summary"]["max_risk"] is not None:
            columns = ["cumulative_regret", "violation", "objective_regret", "max_risk"]
        for column in columns:
            title = f"{problem}: {TITLES[column]}"
            paths = png_and_pdf(folder, f"{stems(problem)}-{TITLES[column].replace(' ', '-')}")
            with figure(paths, title) as axes:
                draw_series(axes, series, column, logarithmic=column not in ("cumulative_regret", "violation"))
                if "risk" in column:
                    _draw_limits(axes, sorted({group["summary"]["p"] for group in own}))
                if "risk" in column or column == "violation":
                    axes.set_ylim(bottom=0)
            pictures[title] = paths[0]
    return gallery


def _draw_limits(axes: Any, limits: Sequence[float]) -> None:
    if len(limits) == 1:
        draw_limit(axes, limits[0])
        return
    for p in limits:  # One colour serves all, so name each where it lies.
        draw_limit(axes, p, UNLABELLED)
        axes.annotate(f"limit for p = {p:g}", (1, p), (4, 4), textcoords="offset points")


def _draw_solver_times(timed: Sequence[dict[str, Any]], folder: Path) -> dict[str, Path]:
    jobs = list(dict.fromkeys((row["problem"], row["model"]) for row in timed))
    paths, title = png_and_pdf(folder, "solver-times"), "Time from portal to checked solution"
    with figure(paths, title, (7.0, 1.8 + 0.3 * len(jobs))) as axes:
        for number, solver in enumerate(dict.fromkeys(row["solver"] for row in timed)):
            own = [row for row in timed if row["solver"] == solver]
            places = [jobs.index((row["problem"], row["model"])) for row in own]
            colour, marker = COLOURS[number % len(COLOURS)], "osD^v<>p"[number % 8]
            axes.plot([1000 * row["seconds"] for row in own], places, marker, color=colour, alpha=0.8, label=solver)
        axes.set_yticks(np.arange(len(jobs)), [f"{problem}, {model}" for problem, model in jobs])
        axes.set(xscale="log", xlabel="Milliseconds (log scale)", ylim=(len(jobs) - 0.5, -0.5))
        axes.xaxis.set_major_formatter("{x:,g}")
        axes.xaxis.set_minor_formatter("")
    return {title: paths[0]}


def _results_table(groups: Sequence[Group]) -> Table:
    """Tabulate what a paper would print, and mark the rows with unsafe or failed runs."""
    headings = ["Problem", "Algorithm", "Guarantee", "Regret", "Violation", "Unsafe runs", "Largest true risk", "p"]
    marked = [at for at, group in enumerate(groups) if group.failed or (group.values("unsafe_policies") > 0).any()]
    return Table(headings, [[group["problem"], group.label, *_results(group)] for group in groups], 3, marked)


def _results(group: Group) -> list[str]:
    failed = [f"{len(group.failed)} failed"] if group.failed else []
    if not group.records:
        return ["–", "–", "–", *failed, "–", "–"]
    summary, regret, unsafe = group["summary"], group.values("regret"), group.values("unsafe_policies")
    if summary["optimal_cost"] is not None:
        regret[np.isnan(regret)] = np.inf  # JSON has none, so that is what a missing regret was.
    guarantee = summary["guarantee"]
    if guarantee in ("certified", "radii", "final") and "delta" in summary:
        guarantee += f", δ = {summary['delta']:g}"
    if summary["guarantee"] != "none" and (unsafe > 0).any():
        guarantee += ", BROKEN"
    runs = "–" if np.isnan(unsafe).all() else f"{np.count_nonzero(unsafe)} of {len(unsafe)}"
    risks = [_number(group.values("max_risk").max()), f"{summary['p']:g}"]
    return [guarantee, _mean(regret), _mean(group.values("violation")), ", ".join([runs, *failed]), *risks]


def _details_table(groups: Sequence[Group]) -> Table:
    rows = []
    for group in groups:
        first = group.values("first_planned_episode")
        never = int(np.isnan(first).sum())
        left = "never" if never == len(first) else f"{np.nanmean(first):,.0f}"
        if 0 < never < len(first):
            left += f" (never in {never})"
        steadiness, seconds = group.values("steadiness").mean().round(12), group.values("seconds").mean()
        figures = [_mean(group.values("mean_cost")), _number(steadiness), left, f"{seconds:.1f}"]
        rows.append([group["problem"], group.label, *figures])
    return Table(["Problem", "Algorithm", "Observed cost", "Steadiness", "First planned episode", "Time (s)"], rows, 2)


def _solvers_table(solves: Sequence[dict[str, Any]]) -> Table:
    def shown(value: float | None, form: str, factor: float = 1) -> str:
        return "–" if value is None else format(factor * value, form)

    rows = [
        [row["problem"], row["model"], row["solver"], row["outcome"], shown(row["objective"], ".9g")]
        + [shown(row["disagreement"], ".0e"), shown(row["seconds"], ",.1f", 1000)]
        for row in solves
    ]
    return Table(["Problem", "Model", "Solver", "Outcome", "Objective", "Disagreement", "Time (ms)"], rows, 4)


def _settings_table(records: Sequence[Record]) -> Table:
    seeds: dict[tuple[str, ...], list[str]] = {}
    for record in records:
        summary = record.get("summary", {})
        settings = record["config"]["learning"] | record["settings"] | record["config"]["solvers"]["options"]
        settings.pop("parameters", None)  # Each is among the cell's own settings.
        listed = ", ".join(f"{key} = {json.dumps(value)}" for key, value in settings.items() if value is not None)
        job = record.get("algorithm") or record["model"]
        key = (record["problem"], job, summary.get("solver") or "–", f"{record['episodes']:,}", listed)
        seeds.setdefault(key, []).append(str(record["seed"]) if "algorithm" in record else "–")
    rows = [[*key, ", ".join(dict.fromkeys(used))] for key, used in seeds.items()]
    return Table(["Problem", "Algorithm or model", "Solver", "Episodes", "Settings", "Seeds"], rows, 6)


def _number(value: float) -> str:
    if not np.isfinite(value):
        return "–" if np.isnan(value) else "∞"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _mean(by_seed: Floats) -> str:
    width = float(half_width(by_seed))
    return _number(by_seed.mean()) + (f" ± {_number(width)}" if width > 1e-9 else "")
