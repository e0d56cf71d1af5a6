import csv
import errno
import json
import os
import shutil
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
from helpers import DATA, MANY, PSRL, shipped, wait_for, write
from pytest import approx
from typer.testing import CliRunner

import psrl_pyomo as psrl
from psrl_pyomo.api.cli import app
from psrl_pyomo.files.run_folder import HistoryRow, locked, parse_history
from psrl_pyomo.playing import runner, simulator

LONG_RUN = [
    *["learn", "paper", "--algorithm", "psrl", "--episodes", "12000", "--keep-policies", "--no-figures", "--log"],
    str(MANY),
]
RESULTS = ("history.csv", "counts.csv", "policy.json", "policies.jsonl")


def results(folder):
    summary = json.loads(Path(folder, "summary.json").read_text()) | {"seconds": 0}
    return summary, [Path(folder, name).read_text() for name in RESULTS]


def test_the_same_seed_gives_the_same_history_and_another_seed_another(cli):
    flags = [
        "paper",
        "--algorithm",
        "er-psrl",
        "--episodes",
        100000,
        "--replan",
        1.01,
        "--keep-policies",
        "--no-figures",
    ]
    for folder, seed in (("a", 0), ("b", 0), ("c", 1)):
        cli("learn", *flags, "--seed", seed, "--out", folder)
    assert results("a") == results("b")
    assert results("a")[1][0] != results("c")[1][0]


def test_the_history_adds_up_to_the_summary_and_matches_the_policies(cli):
    summary = cli("learn", "second-chance", "--episodes", 5000, "--out", "run", "--keep-policies", "--no-figures")
    rows = list(csv.DictReader(Path("run/history.csv").read_text().splitlines()))
    for row, line in zip(rows, Path("run/policies.jsonl").read_text().splitlines(), strict=True):
        exact = psrl.evaluate("second-chance", write("policy.json", line))
        assert json.loads(line)["episodes"] == int(row["episodes"])
        assert (float(row["objective_regret"]), float(row["constraint_regret"])) == approx(
            (exact.cost - 0.8, exact.risk - 0.1)
        )
    per_episode = np.repeat([float(row["objective_regret"]) for row in rows], [int(row["episodes"]) for row in rows])
    assert (len(per_episode), summary["regret"], summary["steadiness"]) == approx(
        (5000, per_episode.sum(), per_episode[2500:].std())
    )
    assert (rows[0]["source"], rows[0]["reason"]) == ("baseline", "uncertified")
    assert summary["first_planned_episode"] == int(rows[1]["episode"])
    assert summary["mean_cost"] == approx(0.8 + summary["regret"] / 5000, abs=0.03)


def test_replan_plans_exactly_when_some_count_has_grown_by_the_factor():
    def visits(every):
        psrl.learn("paper", "psrl", episodes=400, replan=every, out=str(every), keep_counts=True, figures=False)
        lines = map(json.loads, Path(f"{every}/counts.jsonl").read_text().splitlines())
        space = psrl.load_problem("paper").task.space
        return {line["episode"]: psrl.Counts.from_rows(space, line["counts"]).visits for line in lines}

    expected, last = [], None
    for episode, seen in visits("every").items():
        if last is None or ((seen >= 1.5 * last) & (seen > last)).any():
            expected, last = [*expected, episode], seen
    assert list(visits(1.5)) == expected


def test_episodes_are_the_same_in_batches_of_any_size(monkeypatch):
    problem = psrl.load_problem("ledge")
    playing, policy = simulator.Simulator(problem, 3, 40), psrl.solve(problem, p=0.8).policy

    def steps(size):
        found, done = [], 0
        while done < 600:
            batch = playing.play(policy, done, min(size, 600 - done))
            found += zip((batch.episode + done).tolist(), batch.pair.tolist(), batch.target.tolist(), strict=True)
            done += batch.size
        return sorted(found)

    expected = steps(1)
    assert steps(7) == steps(600) == expected
    monkeypatch.setattr(simulator, "MAX_BATCH_STEPS", 500)
    assert steps(600) == expected


@pytest.fixture(scope="module")
def never_stopped(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs") / "whole"
    assert CliRunner().invoke(app, [*LONG_RUN, "--out", str(folder), "--json"], catch_exceptions=False).exit_code == 0
    return folder


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_killed_run_opens_and_resumes_as_if_never_stopped(stop, never_stopped, cli):
    default_interrupt = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    with subprocess.Popen(
        [*PSRL, *LONG_RUN, "--out", "killed"], stderr=subprocess.PIPE, preexec_fn=default_interrupt
    ) as child:
        wait_for(lambda: Path("killed/summary.json").exists() and psrl.open_run("killed").summary["episodes"] > 0)
        child.send_signal(signal.SIGSTOP)  # So that it cannot finish meanwhile.
        try:
            assert "another run is writing" in cli(*LONG_RUN, "--out", "killed", "--resume", status=2).stderr
        finally:
            child.send_signal(stop)
            child.send_signal(signal.SIGCONT)
        assert b"Traceback" not in child.stderr.read()
    run = psrl.open_run("killed")
    assert not run.summary["finished"]
    assert sum(row.episodes for row in run.history()) == run.summary["episodes"]
    with Path("killed/history.csv").open("a") as history:
        history.write("99,a line torn by the")
    cli("learn", "paper", "--out", "killed", "--resume", "--no-figures")
    assert results("killed") == results(never_stopped)


@pytest.mark.parametrize("algorithm", ["certified", "er-psrl"])
@pytest.mark.parametrize("writes", [1, 2, 5, 17, 24, 25, 26, 27])
def test_a_full_disk_at_any_write_leaves_a_run_that_resumes(algorithm, writes, monkeypatch):
    settings = {"episodes": 30_000, "replan": 1.3, "keep_policies": True, "figures": False}
    monkeypatch.setattr(runner, "CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(runner, "REPORT_SECONDS", 0)
    monkeypatch.setattr(runner, "CHECKPOINT_SHARE", 1e9)
    monkeypatch.setattr(os, "fsync", lambda file: None)
    whole = psrl.learn("second-chance", algorithm, out="whole", **settings)
    left = writes + 100 * (writes > 20)

    def filling(file):
        nonlocal left
        if (left := left - 1) < 0:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(psrl.InputError, match="No space left"):
        patch.setattr(os, "fsync", filling)
        psrl.learn("second-chance", algorithm, out="full", **settings)
    opened = psrl.open_run("full")
    assert sum(row.episodes for row in opened.history()) == opened.summary["episodes"] < whole.summary["episodes"]
    psrl.learn("second-chance", algorithm, out="full", resume=True, **settings)
    assert results("full") == results("whole")


def test_a_certified_run_can_be_extended_but_the_papers_cannot(cli):
    flags = ["--keep-policies", "--no-figures"]
    cli("learn", "ledge", "--episodes", 14000, "--out", "whole", *flags)
    cli("learn", "ledge", "--episodes", 12500, "--out", "extended", *flags)
    cli("learn", "ledge", "--episodes", 14000, "--out", "extended", "--resume", *flags)
    assert results("extended")[1] == results("whole")[1]
    cli("learn", "paper", "--algorithm", "psrl", "--episodes", 50, "--out", "run", *flags)
    assert "radii depend on K" in cli("learn", "paper", "--episodes", 60, "--out", "run", "--resume", status=2).stderr


def test_resume_refuses_any_other_change(cli):
    cli("learn", "paper", "--episodes", 50, "--out", "run", "--no-figures")
    changed = write("p.json", shipped("paper", delta=0.5))
    for arguments in (["paper", "--seed", 1], ["paper", "--p", 0.4], ["paper", "--algorithm", "baseline"], [changed]):
        assert "was started with" in cli("learn", *arguments, "--out", "run", "--resume", status=2).stderr


def test_a_folder_is_neither_overwritten_unasked_nor_shared(cli):
    flags = ["learn", "paper", "--episodes", 500, "--out", "run", "--no-figures"]
    cli(*flags)
    write("run/notes.txt", "mine")
    assert "--overwrite" in cli(*flags, status=2).stderr
    with locked(Path("run")):
        assert "another run" in cli(*flags, "--overwrite", status=2).stderr
    cli(*flags, "--overwrite", "--algorithm", "baseline")
    assert Path("run/notes.txt").exists() and not Path("run/certificate.json").exists()


def test_every_stored_file_carries_its_format_and_a_newer_one_is_refused(cli):
    cli(
        "learn",
        "paper",
        "--episodes",
        300,
        "--log",
        MANY,
        "--out",
        "run",
        "--keep-policies",
        "--keep-counts",
        "--no-figures",
    )
    files = [file for file in Path("run").iterdir() if file.name != ".lock"]
    assert len(files) == 11
    for file in files:
        text = file.read_text()
        documents = {".json": map(json.loads, [text]), ".jsonl": map(json.loads, text.splitlines())}
        assert {int(item["format"]) for item in documents.get(file.suffix, csv.DictReader(text.splitlines()))} == {2}
    write("run/checkpoint.json", {"format": 3})
    assert "Upgrade" in cli("learn", "paper", "--out", "run", "--resume", status=2).stderr
    write("run/checkpoint.json", {"format": 1})
    assert "damaged" in cli("learn", "paper", "--out", "run", "--resume", status=2).stderr


@pytest.mark.safety
def test_a_run_started_from_its_own_counts_draws_new_episodes():
    first = psrl.learn("paper", "baseline", episodes=500).counts
    assert psrl.learn("paper", "baseline", episodes=500, log=first).counts.hits.tolist() != (2 * first.hits).tolist()


def test_a_history_row_survives_a_comma_in_its_reason():
    row = HistoryRow(1, 2, "kept", 'too few, "far" too few', 0.1, None, None, None, None, 0.3, 4.5, 0, 1)
    assert list(parse_history([row.line()])) == [row]


def with_crlf(path):
    path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))


def edited(change):
    def edit(path):
        change(document := json.loads(path.read_text()))
        write(path, document)

    return edit


DAMAGE = {
    "history with CRLF": ("history.csv", with_crlf),
    "policies with CRLF": ("policies.jsonl", with_crlf),
    "checkpoint cut short": ("checkpoint.json", lambda path: path.write_text(path.read_text()[:500])),
    "checkpoint gone": ("checkpoint.json", Path.unlink),
    "other episodes": ("checkpoint.json", edited(lambda state: state["learner"].update(episodes=77))),
    "other length": ("checkpoint.json", edited(lambda state: state["lengths"].update({"history.csv": 300}))),
    "other counts": ("checkpoint.json", edited(lambda state: state["learner"]["counts"].pop(0))),
    "other targets": ("checkpoint.json", edited(lambda state: state["learner"].update(targets=[1]))),
}


@pytest.mark.parametrize("stored", ["now", "format-1"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_run_is_refused_and_left_as_it_is(damage, stored, cli):
    if stored == "now":
        psrl.learn("second-chance", episodes=2000, out="run", keep_policies=True, figures=False)
    else:
        shutil.copytree(DATA / stored / "run", "run")
    name, harm = DAMAGE[damage]
    history = list(psrl.open_run("run").history())
    harm(Path("run", name))
    before = {file: file.read_bytes() for file in Path("run").glob("[!.]*")}
    assert "Restore" in cli(
        "learn", "second-chance", "--episodes", 3000, "--out", "run", "--resume", status=2
    ).stderr.replace("Correct", "Restore")
    assert {file: file.read_bytes() for file in Path("run").glob("[!.]*")} == before
    assert "CRLF" not in damage or list(psrl.open_run("run").history()) == history
