"""What earlier releases stored still opens, verifies and resumes."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import DATA, read_counts, shipped, write
from pytest import approx

import psrl_pyomo as psrl
from psrl_pyomo.files import migrations
from psrl_pyomo.files.functions import fingerprint
from psrl_pyomo.strict import NEVER_SEALED

STORED, SECOND, THIRD = DATA / "format-1", DATA / "release-2", DATA / "release-3"
RELEASES = pytest.mark.parametrize("release", [SECOND, THIRD], ids=lambda path: path.name)
CERTIFICATES = sorted([*DATA.glob("release-*/certificates/*.json"), *DATA.glob("release-*/**/certificate.json")])
RUNS = [(SECOND, name, run["problem"]) for name, run in json.loads((SECOND / "resumed.json").read_text()).items()]
RUNS += [(THIRD, name, "paper") for name in ("certified", "psrl", "er-psrl", "rival")]
RUNS += [(THIRD, name, "dash.json") for name in ("portfolio", "from-log")]
RUNS += [(THIRD, name, "line-search.json") for name in ("search", "rehearsal")]
RUNS += [(THIRD, "portfolio-limits", "courier"), (THIRD, "live", "lake.json")]
RUNS += [(THIRD, "cells", "line.json"), (THIRD, "drone", "drone")]


def read(path):
    return json.loads(Path(path).read_text())


def enter(release):
    """Copy a release's files to the working folder, where a system's functions are found."""
    shutil.copytree(release, ".", dirs_exist_ok=True)


def content(document):
    """Leave out what tells a document's format."""
    if isinstance(document, dict):
        return {key: content(value) for key, value in document.items() if key != "format"}
    return list(map(content, document)) if isinstance(document, list) else document


def short(value):
    return value.relative_to(DATA).as_posix() if isinstance(value, Path) else value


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


@RELEASES
@pytest.mark.parametrize("suffix", ["json", "csv"])
@pytest.mark.parametrize(("name", "problem"), [("table", "second-chance"), ("steps", "courier")])
def test_problems_and_policies_open(release, name, problem, suffix):
    folder = release if release == SECOND else release / "problems"
    exact = psrl.evaluate(folder / f"{problem}.json", release / "policies" / f"{name}.{suffix}")
    assert exact.cost == approx(psrl.solve(problem).cost)


@pytest.mark.parametrize("name", ["function", "network"])
def test_a_systems_policies_play(name):
    enter(THIRD)
    assert psrl.load_policy(f"policies/{name}.json", "line.json").controller(0).act(np.array([0.5])) == 0


@pytest.mark.parametrize("path", CERTIFICATES, ids=short)
def test_certificates_hold_and_are_written_back_whole(path):
    old = read(path)
    psrl.save_certificate(psrl.load_certificate(path), "new.json")
    for verdict in (psrl.verify(path), psrl.verify("new.json")):
        assert (verdict.holds, verdict.risk_bound, verdict.evidence) == (True, old["risk_bound"], old["evidence"])
    new = read("new.json")
    assert new["format"] == 2 and (new["checksum"] == NEVER_SEALED) == ("checksum" not in old)
    assert set(old["assumptions"]) <= set(new["assumptions"])
    for key in old.keys() - {"format", "version", "sealed", "checksum", "assumptions", "problem", "split"}:
        assert content(new[key]) == content(old[key])
    assert content(new["problem"]) == content(old["problem"]) or not old["problem"]["has_states"]
    assert (old.get("split") or {}).items() <= (new.get("split") or {}).items()
    psrl.save_certificate(psrl.load_certificate("new.json"), "again.json")
    assert read("again.json") == new


@pytest.mark.parametrize(("release", "name", "problem"), RUNS, ids=short)
def test_runs_open_verify_and_resume(release, name, problem):
    enter(release)
    run = psrl.open_run(folder := Path("runs", name))
    history, played = list(run.history()), read(folder / "summary.json")["episodes"]
    assert sum(row.episodes for row in history) == run.summary["episodes"] == played
    if run.problem.task.listed:
        assert list(map(list, run.counts.rows())) == read(folder / "checkpoint.json")["learner"]["counts"]
    psrl.save_policy(run.policy, "again.json")
    assert content(read("again.json")) == content(read(folder / "policy.json"))
    assert run.certificate is None or psrl.verify(folder, problem).holds

    proof = run.certificate
    more = 0 if name in ("psrl", "er-psrl", "rival", "rehearsal") else 60  # Their number of episodes is fixed.
    for episodes in (played + more // 2, played + more):  # The second time it is of today's format.
        run = psrl.learn(problem, episodes=episodes, out=folder, resume=True, figures=False)
        assert run.summary["episodes"] == episodes and not run.summary["unsafe_policies"]
        assert list(run.history())[: len(history) - 1] == history[:-1]
        assert not proof or psrl.verify(folder, problem).holds
        if proof and proof.evidence == "portfolio":  # It keeps the shares of δ that it began with.
            assert run.certificate.uses_intervals == proof.uses_intervals
        assert {read(file)["format"] for file in folder.glob("*.json")} == {2}


def test_a_shipped_problem_is_found_wherever_it_was_installed():
    assert not Path(read(THIRD / "runs/drone/settings.json")["source"]).exists()
    psrl.learn("drone", episodes=5, out="run", figures=False)
    assert "source" not in read("run/settings.json")
    for run in map(psrl.open_run, (THIRD / "runs" / "drone", "run")):
        assert run.problem.source == psrl.load_problem("drone").source and run.policy.functions[0].function


@pytest.mark.parametrize("path", sorted(DATA.glob("release-*/learners/*.json")), ids=short)
def test_learners_load_and_round_trip(path):
    enter(path.parents[1])
    code, old = {"problem": "line.json"} if path.stem == "system" else {}, read(path)["learner"]
    psrl.Learner.load(path, **code).save("new.json")
    learner = psrl.Learner.load("new.json", **code)
    learner.save("again.json")
    assert read("again.json") == read("new.json") and read("new.json")["format"] == 2
    assert (learner.episodes, learner.risk_bound) == approx((old["episodes"], old["risk_bound"]))
    assert learner.ask().controller(0) is not None


def test_stored_counts_serve_as_a_log():
    counts = THIRD / "runs" / "portfolio" / "counts.csv"
    new = write("new.csv", counts.read_text().replace(",1\n", ",2\n"))
    old, new = (psrl.plan(THIRD / "dash.json", log).certificate for log in (counts, new))
    assert (old.risk_bound, old.provenance) == (new.risk_bound, new.provenance)


def test_old_trials_verify_but_do_not_go_on():
    enter(THIRD)
    assert psrl.verify("trials", "line.json").holds
    with pytest.raises(psrl.InputError, match="not independent enough"):
        psrl.certify("drone", "baseline", out="trials-unfinished", resume=True)


@pytest.mark.usefixtures("blank_figures")
def test_a_suites_cells_are_reused():
    enter(THIRD)
    assert psrl.bench("suite.toml", "suite", workers=1).ran == 0


@pytest.mark.parametrize(("command", "keys"), read(SECOND / "json-keys.json").items())
def test_released_json_keys_remain(command, keys, cli):
    enter(SECOND)
    assert set(keys) <= set(cli(*command.split()).data)


@pytest.mark.parametrize(
    ("migration", "use"),
    [
        ("certificate", lambda: psrl.verify("runs/system")),
        ("learner", lambda: psrl.Learner.load("learners/portfolio.json")),
        ("checkpoint", lambda: psrl.learn("dash.json", out="runs/portfolio", resume=True, figures=False)),
    ],
)
def test_old_files_need_their_migrations(migration, use, monkeypatch):
    enter(SECOND)
    monkeypatch.setattr(migrations, migration, lambda document, **_: document)
    with pytest.raises(psrl.InputError, match="missing|damaged|unknown key"):
        use()


@pytest.mark.safety
def test_a_migration_does_not_make_an_edit_good():
    enter(THIRD)
    for file in ("trials/certificate.json", "runs/cells/checkpoint.json", "learners/portfolio.json"):
        write(file, read(file) | {"version": "edited"})
    assert "checksum" in psrl.verify("trials").reason
    for use in (lambda: psrl.open_run("runs/cells"), lambda: psrl.Learner.load("learners/portfolio.json")):
        with pytest.raises(psrl.InputError, match="has changed since"):
            use()


@pytest.mark.safety
@pytest.mark.parametrize("key", ["checksum", "sealed", "waived"])
def test_an_old_certificate_cannot_lose_a_key(key):
    document = read(THIRD / "certificates" / "intervals.json")
    del document[key]
    try:
        assert not psrl.verify(write("c.json", document)).holds
    except psrl.InputError as error:
        assert "as psrl wrote it" in str(error)


@pytest.mark.safety
@pytest.mark.safety
@pytest.mark.parametrize("edit", [{"checksum": None}, {"checksum": None, "format": 1}])
def test_a_blank_checksum_is_a_broken_one(edit):
    psrl.learn("paper", episodes=300, out="run", figures=False)
    certificate = read("run/certificate.json") | edit
    write("run/checkpoint.json", read("run/checkpoint.json") | edit)
    assert not psrl.verify(write("c.json", certificate)).holds
    with pytest.raises(psrl.InputError, match="has changed since"):
        psrl.learn("paper", episodes=400, out="run", resume=True, figures=False)
    del certificate["checksum"]
    with pytest.raises(psrl.InputError, match="checksum"):
        psrl.verify(write("c.json", certificate))


@pytest.mark.safety
@RELEASES
def test_an_old_learner_or_checkpoint_cannot_lose_its_checksum(release):
    enter(release)
    for file, use in (("learners/certified.json", psrl.Learner.load), ("runs/psrl/checkpoint.json", open_its_run)):
        write(file, {key: value for key, value in read(file).items() if key != "checksum"})
        with pytest.raises(psrl.InputError, match="has changed since"):
            use(file)


def open_its_run(file):
    return psrl.open_run(Path(file).parent)


def test_the_models_of_a_systems_run_export():
    enter(THIRD)
    psrl.export("drone", "weights.lp", model="weights", run="runs/kept-counts", episode=200)
    psrl.export("line.json", "arms.lp", model="arms", run="runs/cells")
    assert "risk_limit" in Path("weights.lp").read_text() and "flow_before" in Path("arms.lp").read_text()


def test_a_fingerprint_ignores_our_format_and_no_other():
    def marks(document):
        return {fingerprint(document(number)) for number in (1, 2)}

    assert len(marks(lambda n: {"format": n, "delta": 0.1, "baseline": {"format": n, "before": []}})) == 1
    assert len(marks(lambda n: {"format": 2, "delta": 0.1, "environment": {"args": {"format": n, "steps": 3}}})) == 2


def test_a_newer_certificate_is_refused():
    with pytest.raises(psrl.InputError, match="formats up to 2. Upgrade"):
        psrl.verify(write("c.json", read(CERTIFICATES[0]) | {"format": 3}))
