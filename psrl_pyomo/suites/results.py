"""A suite's results, grouped over seeds and written as tidy tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from psrl_pyomo.fileio.storage import write_csv
from psrl_pyomo.fileio.versions import FORMAT
from psrl_pyomo.runs.curves import COLUMNS
from psrl_pyomo.suites.definitions import PARAMETER

Record = dict[str, Any]  # A cell's labels and its result.
MEASURES = (
    "guarantee", "regret", "steadiness", "max_risk", "max_risk_bound", "first_planned_episode",
    "mean_cost", "unsafe_episodes", "cut_episodes", "plans", "solver_failures", "seconds",
)  # fmt: skip


@dataclass(frozen=True)
class Group:
    """The finished runs that differ only in their seeds. Those that `failed` may have been the worst."""

    label: str
    records: list[Record]
    failed: list[Record]

    def __getitem__(self, key: str) -> Any:
        return [*self.records, *self.failed][0][key]

    def values(self, measure: str) -> np.ndarray:
        """A measure by seed, with NaN where there is none."""
        return np.array([record["summary"][measure] for record in self.records], dtype=float)

    def curves(self, column: str) -> np.ndarray:
        return np.array([record["curves"][column] for record in self.records], dtype=float)


def run_label(run: Record) -> str:
    """The suite's name for its algorithm, or else the planner's own."""
    return run.get("label") or run.get("summary", {}).get("label") or run["algorithm"]


def _labelled(runs: Sequence[Record]) -> list[Record]:
    """A failed run has no summary, so it takes the planner's label from a finished run of its algorithm."""
    own_labels = {run["algorithm"]: run["summary"].get("label") for run in runs if "summary" in run}
    labelled = []
    for run in runs:
        has_label = run.get("label") or "summary" in run
        labelled.append(run if has_label else run | {"label": own_labels.get(run["algorithm"])})
    return labelled


def group_runs(records: Sequence[Record]) -> list[Group]:
    """Each label names the algorithm, and whatever sets the group apart from its other runs."""
    runs = _labelled([record for record in records if "algorithm" in record])
    traits = [{key: run[key] for key in ("algorithm", "solver", "episodes")} | run["settings"] for run in runs]
    variants: dict[str, dict[str, dict[str, Any]]] = {}
    for run, trait in zip(runs, traits, strict=True):
        variants.setdefault(run_label(run), {})[repr(trait)] = trait
    groups: dict[str, dict[str, list[Record]]] = {}
    for run, trait in zip(runs, traits, strict=True):
        peers = variants[run_label(run)].values()
        differing = [key for key, value in trait.items() if any(peer.get(key) != value for peer in peers)]
        apart = [f"{key.removeprefix(PARAMETER)} {trait[key]}" for key in differing]
        label = ", ".join([run_label(run), *apart])
        groups.setdefault(run["problem"], {}).setdefault(label, []).append(run)
    return [
        Group(label, [run for run in members if "summary" in run], [run for run in members if "summary" not in run])
        for by_label in groups.values()
        for label, members in by_label.items()
    ]


def with_violation(record: Record) -> Record | None:
    """An older release's cell gets the `violation` that it lacks. None if only running the cell again can tell."""
    if "curves" not in record or "violation" in record["curves"]:
        return record
    summary, curves = record["summary"], record["curves"]
    if summary["unsafe_policies"]:
        return None
    violation = None if summary["max_risk"] is None else 0.0
    curves = curves | {"violation": [violation] * len(curves["episode"])}
    return record | {"summary": summary | {"violation": violation}, "curves": curves}


def solver_rows(records: Sequence[Record]) -> list[dict[str, Any]]:
    """Each solve, with its objective's relative distance from the median over the solvers."""
    solves = [record for record in records if "model" in record]
    rows = []
    for record in solves:
        same = (other for other in solves if all(other[key] == record[key] for key in ("problem", "model", "settings")))
        peers = [value for other in same if (value := other.get("summary", {}).get("objective")) is not None]
        summary = record.get("summary", {})
        objective, gap = summary.get("objective"), None
        if objective is not None and len(peers) > 1:
            middle = float(np.median(peers))
            gap = abs(objective - middle) / (abs(middle) or 1.0)
        labels = {key: record[key] for key in ("problem", "model", "solver")}
        figures = {"objective": objective, "disagreement": gap, "seconds": summary.get("seconds")}
        rows.append(labels | {"outcome": summary.get("outcome", "failed")} | figures | {"error": record.get("error")})
    return rows


def _write(path: Path, rows: Sequence[Mapping[str, Any]]) -> Path:
    write_csv(path, [*rows[0], "format"], ([*row.values(), FORMAT] for row in rows))
    return path


def cell_name(record: Record) -> str:
    job = record.get("algorithm") or record["model"]
    settings = "".join(f", {key} {value}" for key, value in record["settings"].items())
    return f"{record['problem']}, {job}, solver {record['solver']}{settings}, seed {record['seed']}"


def write_tables(records: Sequence[Record], folder: Path) -> list[Path]:
    """`results.csv` has a row for each cell, and `curves.csv` one for each sampled episode of each run."""
    runs, solves = [record for record in records if "algorithm" in record], solver_rows(records)
    written = [_write(folder / ("solvers.csv" if runs else "results.csv"), solves)] if solves else []
    settings = list(dict.fromkeys(key for run in runs for key in run["settings"] if key != "p"))
    results, curves = [], []
    for run in runs:
        summary = run.get("summary", {})
        labels = {key: run[key] for key in ("problem", "algorithm", "solver")}
        labels |= {key: run["settings"].get(key) for key in settings}
        labels |= {"p": summary.get("p", run["settings"].get("p")), "seed": run["seed"], "episodes": run["episodes"]}
        measures = {key: summary.get(key) for key in MEASURES} | {"solver_used": summary.get("solver")}
        outcome = {"error": run.get("error"), "violation": summary.get("violation"), "label": run_label(run)}
        results.append(labels | {"status": run["status"]} | measures | outcome)
        points = zip(*(run["curves"][column] for column in COLUMNS), strict=True) if summary else ()
        curves += [labels | dict(zip(COLUMNS, point, strict=True)) for point in points]
    return written + [
        _write(folder / name, rows) for name, rows in (("results.csv", results), ("curves.csv", curves)) if rows
    ]
