"""A suite's tables, figures and provenance as one HTML file that needs nothing else."""

import base64
import json
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from psrl_pyomo.errors import logger
from psrl_pyomo.fileio.storage import write_csv, write_text
from psrl_pyomo.fileio.versions import FORMAT
from psrl_pyomo.reporting.paper import CLAIM_COLUMNS, PaperResults
from psrl_pyomo.reporting.plots import png_and_pdf
from psrl_pyomo.reporting.suite_figures import BANDS, Picture, draw_learning, draw_solver_times
from psrl_pyomo.suites.definitions import Suite
from psrl_pyomo.suites.results import Group, Record, cell_name, group_runs, solver_rows

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1b1f23; max-width: 78rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2.2rem } p { max-width: 52rem } .wide { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .7rem; border-bottom: 1px solid #d8dee4; text-align: left; vertical-align: top }
th { background: #f3f5f7 } .number { text-align: right; white-space: nowrap }
.pictures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(30rem, 100%), 1fr)); gap: 1.5rem }
img { width: 100% } .alarm { color: #b00020; font-weight: 600 }
"""
KEY = (
    "Regret is the expected cost above the optimum, summed over episodes: the mean ± standard deviation over "
    "seeds. Steadiness is the standard deviation of per-episode regret over a run's second half, so lower is "
    "steadier. The guarantee is <em>certified</em> if every planned policy passed the certificate check, "
    "<em>radii</em> if it rests on the paper's radii, <em>baseline</em> if only the baseline was played, and "
    "<em>none</em> for a planner whose policies were not checked."
)


def write_report(suite: Suite, records: Sequence[Record], folder: Path) -> list[Path]:
    """Returns the files written, with the report first."""
    report, claims_table = folder / "report.html", folder / "claims.csv"
    written = [report]
    groups, solves = group_runs(records), solver_rows(records)
    failed = [record for record in records if record["status"] != "done"]
    parts = [f"<h1>Suite: {escape(suite.name)}</h1>", f"<p>{escape(suite.description)}</p>"]
    if unsafe := sum(bool(record.get("summary", {}).get("unsafe_policies")) for record in records):
        parts.append(f'<p class="alarm">{unsafe} run(s) played a policy whose true risk is above p.</p>')
    if failed:
        rows = [[cell_name(record), record["error"]] for record in failed]
        parts += [
            f'<h2 class="alarm">{len(failed)} of {len(records)} cells failed</h2>',
            _table(["Cell", "Cause"], rows),
        ]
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
            parts += ["<h2>The paper's claims</h2>", _table(["Claim", "Measured", "Holds?"], claims)]
    if groups:
        pictures = pictures or draw_learning(groups, folder / "figures")
        parts += ["<h2>Results</h2>", _learning_table(groups), f"<p>{KEY} {BANDS}</p>"]
    if solves:
        pictures += draw_solver_times(solves, folder / "figures")
        parts += ["<h2>Solvers</h2>", _solver_table(solves)]
        parts.append("<p>Disagreement is the objective's relative distance from the median over the solvers.</p>")
    for section in dict.fromkeys(picture.section for picture in pictures):
        images = "".join(_image(picture) for picture in pictures if picture.section == section)
        parts += [f"<h2>{escape(section)}</h2>", f'<div class="pictures">{images}</div>']
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta name="psrl-format" content="{FORMAT}"><title>{escape(suite.name)}</title><style>{STYLE}</style>'
    )
    body = "\n".join([*parts, *_provenance(records)])
    write_text(
        report,
        f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n',
    )
    return written + [path for picture in pictures for path in png_and_pdf(picture.path.parent, picture.path.stem)]


def _image(picture: Picture) -> str:
    content = base64.b64encode(picture.path.read_bytes()).decode()
    return f'<img alt="{escape(picture.title)}" src="data:image/png;base64,{content}">'


def _table(headings: Sequence[str], rows: Iterable[Sequence[Any]], numbers_from: int = 99) -> str:
    def line(tag: str, cells: Sequence[Any]) -> str:
        kinds = [' class="number"' if at >= numbers_from else "" for at in range(len(cells))]
        marked = (f"<{tag}{kind}>{escape(str(cell))}</{tag}>" for kind, cell in zip(kinds, cells, strict=True))
        return f"<tr>{''.join(marked)}</tr>"

    return f'<div class="wide"><table>{line("th", headings)}{"".join(line("td", row) for row in rows)}</table></div>'


def _figure(value: float | None) -> str:
    if value is None or np.isnan(value):
        return "–"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _learning_table(groups: Sequence[Group]) -> str:
    rows = []
    for group in groups:
        regret, first, summary = (
            group.values("regret"),
            group.values("first_planned_episode"),
            group["summary"],
        )
        spread = f" ± {_figure(regret.std(ddof=1))}" if len(regret) > 1 and regret.std() > 1e-9 else ""
        never = int(np.isnan(first).sum())
        left = "never" if never == len(first) else f"{np.nanmean(first):,.0f}" + f" (never in {never})" * bool(never)
        figures = [_figure(regret.mean()) + spread, _figure(group.values("steadiness").mean().round(12))]
        figures += [
            _figure(group.values("max_risk").max()),
            f"{summary['p']:g}",
            left,
            f"{group.values('seconds').mean():.1f}",
        ]
        rows.append([group["problem"], group.label, summary["guarantee"], *figures])
    headings = ["Problem", "Algorithm", "Guarantee", "Regret", "Steadiness", "Largest true risk", "p"]
    return _table([*headings, "First planned episode", "Time (s)"], rows, 3)


def _solver_table(solves: Sequence[dict[str, Any]]) -> str:
    def shown(value: float | None, form: str) -> str:
        return "–" if value is None else format(value, form)

    rows = [
        [row["problem"], row["model"], row["solver"], row["outcome"], shown(row["objective"], ".9g")]
        + [shown(row["disagreement"], ".0e"), shown(row["seconds"] and 1000 * row["seconds"], ",.1f")]
        for row in solves
    ]
    return _table(["Problem", "Model", "Solver", "Outcome", "Objective", "Disagreement", "Time (ms)"], rows, 4)


def _provenance(records: Sequence[Record]) -> list[str]:
    seeds: dict[tuple[str, ...], list[str]] = {}
    for record in records:
        summary = record.get("summary", {})
        settings = record["config"]["learning"] | record["settings"] | record["config"]["solvers"]["options"]
        listed = ", ".join(f"{key} = {json.dumps(value)}" for key, value in settings.items() if value is not None)
        job = record.get("algorithm") or record["model"]
        key = (record["problem"], job, summary.get("solver") or "–", f"{record['episodes']:,}", listed)
        seeds.setdefault(key, []).append(str(record["seed"]) if "algorithm" in record else "–")
    rows = [[*key, ", ".join(dict.fromkeys(used))] for key, used in seeds.items()]
    versions = {", ".join(map(" ".join, record["versions"].items())) for record in records if "versions" in record}
    notices = dict.fromkeys(f"{cell_name(record)}: {text}" for record in records for text in record.get("warnings", ()))
    return [
        *(["<h2>Warnings</h2>", *(f"<p>{escape(text)}</p>" for text in notices)] if notices else []),
        "<h2>Settings, seeds and versions</h2>",
        _table(["Problem", "Algorithm or model", "Solver", "Episodes", "Settings", "Seeds"], rows),
        *(f"<p>Versions: {escape(text)}</p>" for text in sorted(versions)),
    ]
