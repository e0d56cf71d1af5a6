"""A suite's tables, figures and provenance as one HTML file that needs nothing else, and its tables as LaTeX."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from psrl_pyomo.errors import logger
from psrl_pyomo.mdp.evaluation import half_width
from psrl_pyomo.mdp.space import Floats
from psrl_pyomo.reports.plots import Picture, latex_table, png_and_pdf, render
from psrl_pyomo.reports.suite_figures import BANDS, CLAIM_COLUMNS, PaperResults, draw_learning, draw_solver_times
from psrl_pyomo.reports.suite_runs import Group, Record, cell_name, group_runs, solver_rows
from psrl_pyomo.reports.suites import Suite
from psrl_pyomo.storage import write_csv, write_text
from psrl_pyomo.strict import FORMAT


def write_report(suite: Suite, records: Sequence[Record], folder: Path) -> list[Path]:
    """Returns the files written, with the report first."""
    report, claims_table = folder / "report.html", folder / "claims.csv"
    written = [report]
    every, solves = group_runs(records), solver_rows(records)
    groups = [group for group in every if group.records]
    claims: Sequence[Sequence[str]] = ()
    pictures: list[Picture] = []
    if suite.report == "paper":
        try:
            paper = PaperResults(groups)
        except LookupError:
            logger.warning("the paper's figures need runs that this suite lacks, so the usual ones are drawn.")
        else:
            pictures, claims = paper.draw(folder / "figures"), paper.claims()
            written.append(claims_table)
            write_csv(claims_table, [*CLAIM_COLUMNS, "format"], ([*claim, FORMAT] for claim in claims))
    if groups:
        pictures = pictures or draw_learning(groups, folder / "figures")
    if solves:
        pictures += draw_solver_times(solves, folder / "figures")
    tables = {
        "claims": Table(["Claim", "Measured", "Holds?"], claims, 3),
        "results": results_table(every),
        "details": details_table(groups),
        "solvers": solvers_table(solves),
    }
    for name, table in tables.items():
        if table.rows:
            written.append(folder / f"{name}.tex")
            write_text(written[-1], latex_table(table.headings, table.rows, table.alignment, table.alarming))
    if unsafe := sum(bool(record.get("summary", {}).get("unsafe_policies")) for record in records):
        logger.warning(f"{unsafe:,} run(s) played an UNSAFE policy. Their rows are marked.")
    sections: dict[str, list[Picture]] = {}
    for picture in pictures:
        sections.setdefault(picture.section, []).append(picture)
    page = render(
        "suite.html",
        suite=suite,
        cells=len(records),
        unsafe=unsafe,
        failures=[[cell_name(record), record["error"]] for record in records if record["status"] != "done"],
        **tables,
        bands=BANDS,
        sections=sections,
        warnings=_warnings(records),
        settings=settings_table(records),
        versions=_versions(records),
    )
    write_text(report, page)
    return written + [path for picture in pictures for path in png_and_pdf(picture.path.parent, picture.path.stem)]


def _warnings(records: Sequence[Record]) -> list[str]:
    notices = (f"{cell_name(record)}: {text}" for record in records for text in record.get("warnings", ()))
    return list(dict.fromkeys(notices))


def _versions(records: Sequence[Record]) -> list[str]:
    used = {", ".join(map(" ".join, record["versions"].items())) for record in records if "versions" in record}
    return sorted(used)


@dataclass(frozen=True)
class Table:
    """The columns from `numbers_from` on are aligned as numbers. `alarming` has the places of rows to mark."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    numbers_from: int
    alarming: Sequence[int] = ()

    @property
    def alignment(self) -> str:
        return "l" * self.numbers_from + "r" * (len(self.headings) - self.numbers_from)


def _figure(value: float) -> str:
    if not np.isfinite(value):
        return "–" if np.isnan(value) else "∞"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _mean(by_seed: Floats) -> str:
    width = float(half_width(by_seed))
    return _figure(by_seed.mean()) + (f" ± {_figure(width)}" if width > 1e-9 else "")


def results_table(groups: Sequence[Group]) -> Table:
    """What a paper would print."""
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
    risks = [_figure(group.values("max_risk").max()), f"{summary['p']:g}"]
    return [guarantee, _mean(regret), _mean(group.values("violation")), ", ".join([runs, *failed]), *risks]


def details_table(groups: Sequence[Group]) -> Table:
    rows = []
    for group in groups:
        first = group.values("first_planned_episode")
        never = int(np.isnan(first).sum())
        left = "never" if never == len(first) else f"{np.nanmean(first):,.0f}"
        if 0 < never < len(first):
            left += f" (never in {never})"
        steadiness, seconds = group.values("steadiness").mean().round(12), group.values("seconds").mean()
        figures = [_mean(group.values("mean_cost")), _figure(steadiness), left, f"{seconds:.1f}"]
        rows.append([group["problem"], group.label, *figures])
    return Table(["Problem", "Algorithm", "Observed cost", "Steadiness", "First planned episode", "Time (s)"], rows, 2)


def solvers_table(solves: Sequence[dict[str, Any]]) -> Table:
    def shown(value: float | None, form: str, factor: float = 1) -> str:
        return "–" if value is None else format(factor * value, form)

    rows = [
        [row["problem"], row["model"], row["solver"], row["outcome"], shown(row["objective"], ".9g")]
        + [shown(row["disagreement"], ".0e"), shown(row["seconds"], ",.1f", 1000)]
        for row in solves
    ]
    return Table(["Problem", "Model", "Solver", "Outcome", "Objective", "Disagreement", "Time (ms)"], rows, 4)


def settings_table(records: Sequence[Record]) -> Table:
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
