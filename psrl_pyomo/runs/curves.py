"""A history of any length as a few hundred points."""

from collections.abc import Iterable

import numpy as np

from psrl_pyomo.runs.history import HistoryRow, excess_risk

Curves = dict[str, list[float | None]]
AT_THE_EPISODE = ("objective_regret", "constraint_regret", "risk", "risk_bound")
COLUMNS = ("episode", *AT_THE_EPISODE, "cumulative_regret", "max_risk", "observed_cost", "violation")


def sample_curves(rows: Iterable[HistoryRow], episodes: int, p: float) -> Curves:
    """Exact values at episodes spread both evenly and geometrically.

    `max_risk` and `observed_cost` are the largest and the mean since the point before, so no spike is lost.
    """
    spread = np.concatenate([np.linspace(1, episodes, 401), np.geomspace(1, episodes, 150)])
    points = np.unique(spread.round().astype(np.int64)).tolist()[::-1]
    curves: Curves = {name: [] for name in COLUMNS}
    previous, spent, spent_before, violation, peak = 0, 0.0, 0.0, 0.0, None
    for row in rows:
        last = row.episode + row.episodes - 1
        peak = None if row.risk is None else max(peak or 0.0, row.risk)
        while points and points[-1] <= last:
            point = points.pop()
            total = spent + row.observed_cost * (point - row.episode + 1) / row.episodes
            cumulative = row.cumulative_regret
            if cumulative is not None and row.objective_regret is not None:
                cumulative -= (last - point) * row.objective_regret
            values = [point, *(getattr(row, name) for name in AT_THE_EPISODE), cumulative, peak]
            values.append((total - spent_before) / (point - previous))
            values.append(None if row.risk is None else violation + (point - row.episode + 1) * excess_risk(row, p))
            for name, value in zip(COLUMNS, values, strict=True):
                curves[name].append(value)
            previous, spent_before = point, total
            peak = row.risk if point < last else None
        spent += row.observed_cost
        violation += row.episodes * excess_risk(row, p)
    return curves
