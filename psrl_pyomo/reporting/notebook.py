"""Results as notebooks show them: HTML tables and DataFrames."""

from collections.abc import Mapping
from typing import Any

from psrl_pyomo.display import Shown, brief
from psrl_pyomo.errors import InputError
from psrl_pyomo.reporting.html import render

SHOWN_ROWS = 20
Table = tuple[list[str], list[Any]]


def cell(value: Any) -> str:
    if isinstance(value, str) or value is None:
        return value or ""
    return repr(value) if isinstance(value, Shown) else brief(value)


def shown_html(name: str, facts: Mapping[str, Any], table: Table | None) -> str:
    headings, rows = table or ([], [])
    return render(
        "notebook.html",
        name=name,
        facts=[(key, cell(value)) for key, value in facts.items()],
        headings=headings,
        rows=[list(map(cell, row)) for row in rows[:SHOWN_ROWS]],
        more=len(rows) - SHOWN_ROWS,
    )


def frame(table: Table) -> Any:
    try:
        import pandas as pd
    except ImportError:
        raise InputError("`to_frame` needs pandas. Install it with: pip install pandas") from None
    return pd.DataFrame(table[1], columns=table[0])


def plot_run(run: Any, kind: str | None) -> Any:
    from psrl_pyomo.reporting.run_figures import run_figure  # Slow to import.

    return run_figure(run, kind)


def plot_sweep(task: Any, limits: list[float], costs: list[float]) -> Any:
    from psrl_pyomo.reporting.sweep_figure import draw_sweep

    return draw_sweep(task, limits, costs, paths=[])
