import json
import os
from dataclasses import dataclass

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
