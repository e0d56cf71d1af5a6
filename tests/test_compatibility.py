"""What earlier releases stored still opens, and what they offered is still there."""

import inspect
import json
import shutil

import pytest
from helpers import DATA, read_counts, shipped
from pytest import approx
from typer.main import get_command

import psrl_pyomo as psrl
from psrl_pyomo.cli import app

STORED = DATA / "format-1"


def test_format_1_problems_policies_counts_and_certificates_open():
    problem = psrl.load_problem(STORED / "run" / "problem.json")
    assert psrl.evaluate(problem, STORED / "policy.csv").cost == approx(0.8)
    verdict = psrl.verify(STORED / "run" / "certificate.json", shipped("second-chance"))
    assert verdict.holds and psrl.evaluate(problem, STORED / "run" / "policy.json").risk <= verdict.risk_bound
    assert (
        read_counts(problem.task, STORED / "run" / "counts.csv").rows() == psrl.open_run(STORED / "run").counts.rows()
    )


def test_a_format_1_run_opens_and_resumes():
    earlier = list(psrl.open_run(shutil.copytree(STORED / "run", "run")).history())
    assert sum(row.episodes for row in earlier) == 400
    psrl.export("second-chance", "m.lp", model="proposal", run="run", episode=300)
    later = list(psrl.learn("second-chance", episodes=2000, out="run", resume=True, figures=False).history())
    assert later[: len(earlier) - 1] == earlier[:-1] and sum(row.episodes for row in later) == 2000


def test_a_format_1_learner_loads():
    learner = psrl.Learner.load(STORED / "learner.json")
    assert (learner.episodes, learner.counts.visits.sum()) == (1, 300_002)
    assert psrl.evaluate("paper", learner.ask()).risk <= learner.risk_bound <= 0.5


def interface():
    """Each public callable's arguments in order, and each command's flags."""
    callables = {name: getattr(psrl, name) for name in psrl.__all__ if name.islower() or name == "Learner"}
    found = {name: list(inspect.signature(value).parameters) for name, value in callables.items()}
    found |= {name: [] for name in psrl.__all__ if name not in found}
    commands = get_command(app).commands.items()
    return found | {
        f"psrl {name}": [flag for item in command.params for flag in item.opts] for name, command in commands
    }


@pytest.mark.parametrize(("name", "released"), json.loads((DATA / "interface.json").read_text()).items())
def test_released_arguments_and_flags_remain(name, released):
    assert [item for item in interface()[name] if item in released] == released
