"""The history of a run: a row for each policy, streamed to disk."""

import csv
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from enum import StrEnum
from itertools import chain, islice
from operator import attrgetter
from pathlib import Path
from typing import Any

from psrl_pyomo.display import Listing, Tabular
from psrl_pyomo.fileio.versions import FORMAT
from psrl_pyomo.mdp.requirements import within_limit
from psrl_pyomo.runs.streams import settled_lines


class Source(StrEnum):
    """Where a played policy came from."""

    PLANNED = "planned"
    BASELINE = "baseline"
    KEPT = "kept"


@dataclass(slots=True)
class HistoryRow:
    """The episodes that were played under one policy.

    Attributes:
        episode: The first episode under this policy, counted from 1.
        episodes: How many there were.
        source: `planned`, `baseline`, or `kept` for the last certified policy.
        reason: Why there was no new plan.
        cost: The true cost of one episode. It is empty with no model, as are the next four.
        risk: The true risk.
        objective_regret: `cost` less the optimum.
        constraint_regret: `risk` less p.
        cumulative_regret: Objective regret, summed to the row's last episode.
        risk_bound: The proved bound.
        observed_cost: The total over these episodes.
        unsafe_episodes: How many of them were unsafe.
        cut_episodes: How many were cut short.
    """

    episode: int
    episodes: int
    source: str
    reason: str
    cost: float | None
    risk: float | None
    objective_regret: float | None
    constraint_regret: float | None
    cumulative_regret: float | None
    risk_bound: float | None
    observed_cost: float
    unsafe_episodes: int
    cut_episodes: int

    def line(self) -> str:
        *cells, cost, unsafe, cut = _cells(self)
        return _csv_line([*cells, f"{cost:.12g}", unsafe, cut, FORMAT])  # That total's last digits vary by batch.

    @classmethod
    def parse(cls, cells: list[str]) -> "HistoryRow":
        figures: list[Any] = [float(cell) if cell else None for cell in cells[4:11]]
        counts: list[Any] = [int(cells[11]), int(cells[12])]
        return cls(int(cells[0]), int(cells[1]), cells[2], cells[3], *figures, *counts)


class _Echo:
    write = staticmethod(str)


_csv_line = csv.writer(_Echo(), lineterminator="\n").writerow  # It returns what `write` does.
HISTORY_COLUMNS = [column.name for column in fields(HistoryRow)]
_cells = attrgetter(*HISTORY_COLUMNS)
HEADER = _csv_line([*HISTORY_COLUMNS, "format"])


def parse_history(lines: Iterable[str]) -> Iterator[HistoryRow]:
    return map(HistoryRow.parse, csv.reader(lines))


def read_history(path: Path, length: int, unfinished: str | None) -> Iterator[HistoryRow]:
    return parse_history(chain(islice(settled_lines(path, length), 1, None), [unfinished] if unfinished else []))


def excess_risk(row: HistoryRow, p: float) -> float:
    """(risk − p)⁺ in each of its episodes, without what is only rounding."""
    return 0.0 if row.risk is None or within_limit(row.risk, p) else row.risk - p


def steadiness(rows: Iterator[HistoryRow], episodes: int) -> float | None:
    """The standard deviation of the per-episode objective regret over the second half of a run."""
    weight, mean, spread = 0, 0.0, 0.0
    for row in rows:
        if (share := min(row.episodes, row.episode + row.episodes - 1 - episodes // 2)) <= 0:
            continue
        if row.objective_regret is None or not math.isfinite(row.objective_regret):
            return None
        weight += share
        gap = row.objective_regret - mean
        mean += gap * (share / weight)
        spread += share * gap * (row.objective_regret - mean)
    return math.sqrt(max(spread, 0.0) / weight) if weight else None


def cost_change(rows: Iterator[HistoryRow], episodes: int) -> dict[str, Any] | None:
    """Whether learning paid, by the observed costs of the run's opening on its baseline, and of its last tenth."""
    costs, played = {"first": 0.0, "last": 0.0}, {"first": 0, "last": 0}
    for row in rows:
        opening = row.episode == 1 or (row.source == Source.BASELINE and row.episode == played["first"] + 1)
        if opening or row.episode + row.episodes > 0.9 * episodes:
            end = "first" if opening else "last"
            costs[end] += row.observed_cost
            played[end] += row.episodes
    if not all(played.values()):
        return None
    return {end: {"episodes": count, "mean_cost": costs[end] / count} for end, count in played.items()}


class History(Tabular, Iterator[HistoryRow]):
    """Its `to_frame()` has the rows that are left."""

    _shows_rows = False

    def __init__(self, rows: Iterator[HistoryRow]) -> None:
        self._rows = rows

    def __next__(self) -> HistoryRow:
        return next(self._rows)

    def close(self) -> None:
        self._rows = iter(())

    def _facts(self) -> dict[str, Any]:
        return {}

    def _table(self) -> Listing:
        return HISTORY_COLUMNS, list(map(_cells, self))
