import gc
import json
import multiprocessing.util
import os
import sys
from dataclasses import dataclass
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")  # Ipopt's threads spin while the other worker has the core.

import numpy as np
import pytest
from typer.testing import CliRunner

import psrl_pyomo as psrl
from psrl_pyomo.api.cli import app
from psrl_pyomo.mdp.space import Space, Support
from psrl_pyomo.mdp.task import TableTask


def pytest_addoption(parser):
    parser.addoption("--require-solvers", action="store_true", help="Fail, not skip, without a solver.")


def pytest_configure():
    gc.set_threshold(50_000)  # As it comes, the collector takes a tenth of the time.
    multiprocessing.util.get_temp_dir()  # It holds sockets, for which a test's own folder has too long a path.


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(scope="session")
def need(request):
    """Call it with the solvers that a test uses."""
    installed = {solver.name for solver in psrl.list_solvers() if solver.available}

    def check(*solvers):
        for missing in sorted(set(solvers) - installed):
            (pytest.fail if request.config.getoption("--require-solvers") else pytest.skip)(
                f"{missing} is not installed"
            )

    return check


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))


@pytest.fixture
def blank_figures(monkeypatch):
    """Figures are made as usual but saved as empty files, as rendering them takes longer than a small run."""
    monkeypatch.setattr("psrl_pyomo.reports.plots.NotebookFigure.savefig", lambda _, path, dpi: Path(path).touch())


@pytest.fixture(scope="session")
def _forked_executor():
    import forked_workers

    forked_workers.start_server()
    return forked_workers.executor


@pytest.fixture
def quick_workers(request, monkeypatch):
    """Workers are forked ready, and reset less often before they play an episode again. See `forked_workers`."""
    if sys.platform == "linux" and "real_workers" not in request.fixturenames:
        monkeypatch.setattr("loky.ProcessPoolExecutor", request.getfixturevalue("_forked_executor"))
        monkeypatch.setattr("psrl_pyomo.playing.trial_workers.RESET_SECONDS", 0.002)


@pytest.fixture
def real_workers():
    """Overrules a file's `quick_workers`, for a test of workers or of the check that episodes repeat."""


@dataclass
class Outcome:
    status: int
    data: dict
    stderr: str

    def __getitem__(self, key):
        return self.data[key]


@pytest.fixture
def cli():
    """Runs `psrl … --json` in this process, and checks the exit status."""

    def run(*arguments, status=0):
        result = CliRunner().invoke(app, [*map(str, arguments), "--json"], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return Outcome(result.exit_code, json.loads(result.stdout), result.stderr)

    return run


@pytest.fixture
def make_task():
    """A task on the states of `actions`, in order, and then the goal `g` and the unsafe `u`. It starts at `s`."""

    def make(actions, support=(), start=None, unsafe=("u",), p=1.0, **keys):
        space = Space.build(list(dict.fromkeys([*actions, "g", *unsafe])), actions, ["g"], unsafe)
        moves = [(space.pair(state, action), space.state(target)) for state, action, target in support]
        shares = np.array([(start or {"s": 1.0}).get(state, 0.0) for state in space.states])
        return TableTask("by hand", p, space, shares, Support.build(space, moves), **keys)

    return make
