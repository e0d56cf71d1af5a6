"""What earlier releases stored still opens, and what they offered is still there."""

import inspect
import json
import shutil
from operator import attrgetter
from pathlib import Path

import pytest
from helpers import DATA, read_counts, shipped
from pytest import approx
from typer.main import get_command

import psrl_pyomo as psrl
from psrl_pyomo.api.cli import app

STORED, SECOND = DATA / "format-1", DATA / "release-2"


def stored(name):
    return json.loads((SECOND / name).read_text())


@pytest.fixture
def second_release(tmp_path):
    """Its files in the working folder, where a system's functions are found."""
    shutil.copytree(SECOND, tmp_path, dirs_exist_ok=True)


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


@pytest.mark.parametrize("suffix", ["json", "csv"])
@pytest.mark.parametrize(("name", "problem"), [("table", "second-chance"), ("steps", "courier")])
def test_the_second_releases_policies_open(name, problem, suffix):
    exact = psrl.evaluate(SECOND / f"{problem}.json", SECOND / "policies" / f"{name}.{suffix}")
    assert exact.cost == approx(psrl.solve(problem).cost)


@pytest.mark.parametrize("path", sorted(SECOND.glob("**/certificate*/*.json")) + sorted(SECOND.glob("runs/*/cert*")))
def test_the_second_releases_certificates_hold_and_are_written_back_whole(path):
    written, certificate = json.loads(path.read_text()), psrl.load_certificate(path)
    verdict = psrl.verify(certificate)
    assert (verdict.holds, verdict.risk_bound, verdict.evidence) == (True, written["risk_bound"], written["evidence"])
    psrl.save_certificate(certificate, "again.json")
    assert json.loads(Path("again.json").read_text()) | {"version": None} == written | {"version": None}


@pytest.mark.parametrize(("name", "expected"), stored("resumed.json").items())
def test_the_second_releases_runs_open_and_go_on_as_they_did_there(name, expected, second_release):
    run, problem = psrl.open_run(f"runs/{name}"), expected["problem"]
    assert (
        sum(row.episodes for row in run.history())
        == run.summary["episodes"]
        == stored(f"runs/{name}/summary.json")["episodes"]
    )
    assert list(map(list, run.counts.rows())) == stored(f"runs/{name}/checkpoint.json")["learner"]["counts"]
    psrl.save_policy(run.policy, "again.json")
    assert json.loads(Path("again.json").read_text()) == stored(f"runs/{name}/policy.json")
    assert run.certificate is None or psrl.verify(run.folder, problem).holds
    summary = psrl.learn(problem, episodes=expected["episodes"], out=run.folder, resume=True, figures=False).summary
    if name in ("live", "system"):  # Their later episodes have other seeds, as those went up in even steps.
        assert summary["episodes"] == expected["episodes"]
        expected = {"problem": problem, "mean_cost": approx(expected["mean_cost"], rel=0.1)}
    assert {key: summary[key] for key in expected} | {"problem": problem} == approx(expected)


@pytest.mark.parametrize(("name", "expected"), stored("learners.json").items())
def test_the_second_releases_learners_load(name, expected, second_release):
    learner = psrl.Learner.load(f"learners/{name}.json", **({"problem": "line.json"} if name == "system" else {}))
    assert learner.ask().controller(0) is not None
    assert {"episodes": learner.episodes, "risk_bound": learner.risk_bound} == approx(expected)


@pytest.mark.parametrize(("command", "keys"), stored("json-keys.json").items())
def test_released_json_keys_remain(command, keys, second_release, cli):
    assert set(keys) <= set(cli(*command.split()).data)


def offered(name):
    """A command's flags, or a callable's arguments in order."""
    if name.startswith("psrl "):
        return [flag for item in get_command(app).commands[name.removeprefix("psrl ")].params for flag in item.opts]
    found = attrgetter(name)(psrl)
    return [] if isinstance(found, type) and issubclass(found, Exception) else list(inspect.signature(found).parameters)


@pytest.mark.parametrize(
    ("name", "released"),
    [*json.loads((DATA / "interface.json").read_text()).items(), *stored("interface.json").items()],
)
def test_released_names_arguments_and_flags_remain(name, released):
    assert [item for item in offered(name) if item in released] == released
