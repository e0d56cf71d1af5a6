from pathlib import Path

import pytest


@pytest.fixture
def blank_figures(monkeypatch):
    """Figures are made as usual but saved as empty files, as rendering them takes longer than a small suite."""
    monkeypatch.setattr("psrl_pyomo.reports.plots.NotebookFigure.savefig", lambda _, path, dpi: Path(path).touch())
