import csv
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest
from helpers import PSRL, ROOT, shipped, wait_for, write
from pytest import approx

import psrl_pyomo as psrl
from psrl_pyomo.files.run_folder import sample_curves
from psrl_pyomo.reports.suites import SHIPPED, load_suite, shipped_suites

pytestmark = pytest.mark.usefixtures("quick_workers")
SUITE = 'problems = ["paper", "mine.json"]\nalgorithms = ["certified", "psrl"]\nseeds = [0, 1, 2]\nepisodes = 16000\n'
SUITE += "[settings]\nreplan = 1.2\n"


def rows(path):
    return [row | {"seconds": None} for row in csv.DictReader(Path(path).read_text(encoding="utf-8").splitlines())]


def finished(folder):
    return {file.name: file.stat().st_mtime_ns for file in Path(folder, "cells").glob("[!.]*.json")}


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    """A suite, and its tables from one undisturbed local run."""
    folder = tmp_path_factory.mktemp("suite")
    write(folder / "mine.json", shipped("second-chance", name="=<b>状態$x^$"))
    psrl.bench(write(folder / "suite.toml", SUITE), folder / "out")
    return folder / "suite.toml", folder / "out"


def same_tables(first, second):
    return all(rows(Path(first, name)) == rows(Path(second, name)) for name in ("results.csv", "curves.csv"))


def test_a_cell_gives_what_learn_gives_and_the_report_stands_alone(reference):
    table, report = rows(reference[1] / "results.csv"), (reference[1] / "report.html").read_text(encoding="utf-8")
    assert len(table) == 12
    assert float(table[1]["regret"]) == psrl.learn("paper", episodes=16000, replan=1.2, seed=1).summary["regret"]
    assert table[-1]["problem"] == "'=<b>状態$x^$"
    assert "=&lt;b&gt;状態" in report and "<b>" not in report
    assert set(re.findall(r'(?:src|href)="(.{10})', report)) == {"data:image"}
    assert "pyomo 6." in report and "0, 1, 2" in report
    assert len(list(reference[1].glob("figures/*.png"))) == len(list(reference[1].glob("figures/*.pdf"))) == 8


@pytest.mark.usefixtures("blank_figures")
def test_a_killed_suite_resumes_to_the_same_tables_and_repeats_no_finished_cell(reference, cli):
    with subprocess.Popen([*PSRL, "bench", reference[0], "--out", "out"]) as child:
        wait_for(lambda: len(finished("out")) >= 2)
        workers = psutil.Process(child.pid).children()
        child.kill()
    wait_for(lambda: not any(worker.is_running() and worker.status() != "zombie" for worker in workers))
    before = finished("out")
    assert cli("bench", reference[0], "--out", "out", "--resume", "--workers", 1)["reused"] == len(before) < 12
    assert before.items() <= finished("out").items()
    assert same_tables("out", reference[1])


@pytest.mark.usefixtures("blank_figures", "real_workers")
def test_a_dask_cluster_that_loses_a_worker_gives_the_same_tables(reference, tmp_path, cli):
    from distributed import Client, LocalCluster

    for name in ("suite.toml", "mine.json"):
        (tmp_path / name).write_bytes(reference[0].with_name(name).read_bytes())
    with ExitStack() as stack:
        cluster = stack.enter_context(
            LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None, processes=True)
        )
        client, workers = stack.enter_context(Client(cluster)), []
        for name in "ab":
            (tmp_path / name).mkdir()
            command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address, "--name", name]
            command += ["--nthreads", "1", "--no-nanny", "--no-dashboard", "--host", "127.0.0.1"]
            workers.append(stack.enter_context(subprocess.Popen(command, cwd=tmp_path / name)))
            stack.callback(workers[-1].kill)
        client.wait_for_workers(2, timeout=120)

        def lose_a_worker():
            wait_for(lambda: Path("out/suite.json").exists())
            Path("mine.json").unlink()  # The workers must need no file of the client's.
            wait_for(lambda: len(finished("out")) >= 2)
            workers[0].kill()
            return len(finished("out"))

        finished_at_the_loss = stack.enter_context(ThreadPoolExecutor(1)).submit(lose_a_worker)
        cli("bench", "suite.toml", "--out", "out", "--scheduler", cluster.scheduler_address)
        assert finished_at_the_loss.result() < 11
    assert same_tables("out", reference[1])


@pytest.mark.usefixtures("blank_figures", "real_workers")
def test_a_cell_that_fails_or_crashes_costs_no_other(cli):
    write(
        "own.py", "import os\ndef crash(task, k):\n    os._exit(1)\ndef fail(task, k):\n    print('noise')\n    1 / 0\n"
    )
    suite = write(
        "s.toml", 'problems = ["paper"]\nalgorithms = ["own.py:crash", "own.py:fail", "baseline"]\nepisodes = 100\n'
    )
    assert cli("bench", suite, "--out", "out", "--workers", 1, status=4)["failed"] == 2
    table = rows("out/results.csv")
    assert [row["status"] for row in table] == ["failed", "failed", "done"]
    assert "ZeroDivisionError" in table[1]["error"] and "2 of 3 cells failed" in Path("out/report.html").read_text()
    assert "other results" in cli("bench", "quick", "--out", "out", status=2).stderr


@pytest.mark.usefixtures("blank_figures")
def test_own_planners_join_a_suite_and_are_promised_nothing_unless_checked():
    assert psrl.bench(ROOT / "benchmarks" / "own_planner.toml", "out", workers=1).failed == 0
    table = rows("out/results.csv")
    promised = {row["algorithm"].split(":")[-1]: row["guarantee"] for row in table}
    assert promised == {"certified": "certified", "Greedy": "none", "CheckedGreedy": "certified", "Narrower": "none"}
    assert all(row["first_planned_episode"] for row in table)
    assert all(float(row["max_risk"]) <= 0.5 for row in table if row["guarantee"] == "certified")


@pytest.mark.usefixtures("blank_figures")
def test_overwriting_removes_the_old_suites_figures_and_nothing_else():
    suite = 'problems = ["{}"]\nalgorithms = ["baseline"]\nseeds = [0]\nepisodes = 10\n'
    psrl.bench(write("suite.toml", suite.format("paper")), "out", workers=1)
    write("out/figures/mine.png", "the user's own")
    with pytest.raises(psrl.InputError, match="holds other results"):
        psrl.bench(write("suite.toml", suite.format("ledge")), "out", workers=1)
    assert list(Path("out/figures").glob("paper*"))
    psrl.bench("suite.toml", "out", workers=1, overwrite=True)
    assert {file.stem.split("-")[0] for file in Path("out/figures").iterdir()} == {"ledge", "mine"}


def test_a_list_in_the_settings_is_swept():
    cells = load_suite(
        write(
            "s.toml",
            'solvers = ["highs", "glpk+ipopt"]\n' + SUITE.replace(', "mine.json"', "").replace("1.2", '[1.1, "every"]'),
        )
    ).cells
    assert len(cells) == 2 * 3 * 2 * 2
    assert {(cell["config"]["solvers"]["nlp"], cell["config"]["learning"]["replan"]) for cell in cells.values()} == {
        (nlp, replan) for nlp in ("clarabel", "ipopt") for replan in (1.1, "every")
    }


@pytest.mark.usefixtures("blank_figures")
def test_the_shipped_suites_load_and_quick_runs(cli):
    assert shipped_suites() == ["learning", "paper", "quick", "rivals", "solvers"]
    assert len(load_suite("learning").cells) == 80
    assert cli("bench", "quick", "--out", "out", "--workers", 1)["ran"] == 16
    assert all(float(row["max_risk"]) <= float(row["p"]) for row in rows("out/results.csv"))


@pytest.mark.usefixtures("blank_figures")
def test_the_solvers_suite_finds_agreement(need):
    need("glpk", "ipopt")
    text = (SHIPPED / "solvers.toml").read_text().replace(', "frozenlake", "ledge"', "")
    psrl.bench(write("s.toml", text), "out", workers=1)
    table = [row for row in rows("out/results.csv") if row["solver"] in ("highs", "glpk", "clarabel", "ipopt")]
    assert len(table) == 2 * (4 + 4 + 2)
    assert max(float(row["disagreement"]) for row in table) < 1e-6


def test_the_paper_suite_draws_its_figures_and_tables_its_claims():
    text = (SHIPPED / "paper.toml").read_text().replace("1000000", "40000").replace("[0, 1, 2, 3, 4]", "[0, 1]")
    psrl.bench(write("s.toml", text.replace("replan = 1.01", "replan = 1.1")), "out", workers=1)
    assert all(row["first_planned_episode"] for row in rows("out/results.csv") if row["algorithm"] != "baseline")
    verdicts = [row["holds"] for row in rows("out/claims.csv")]
    assert verdicts[:3] == ["yes", "no", "yes"]
    assert len(list(Path("out/figures").glob("[1-4]-*.pdf"))) == 4


def test_curves_hold_exact_values_and_lose_no_spike():
    history = list(psrl.learn("paper", episodes=1500, replan=1.03).history())
    curves = sample_curves(history, 1500, 0.5)
    regret = [row.objective_regret for row in history for _ in range(row.episodes)]
    assert curves["cumulative_regret"] == approx([sum(regret[:episode]) for episode in curves["episode"]])
    assert max(curves["max_risk"]) == max(row.risk for row in history)


@pytest.mark.usefixtures("blank_figures")
def test_a_corrected_planner_resumes_its_suite_and_is_told_why_it_never_played():
    planner = "class Own:\n    certify = True\n    def __init__(self, task, episodes): self.task = task\n"
    write("own.py", planner)
    lists = 'problems = ["paper"]\nalgorithms = ["baseline", "own.py:Own"]\nepisodes = 5\n[settings]\np = [0.6]\n'
    assert "p 0.6" in psrl.bench(write("suite.toml", lists), "out", workers=1).failures[0]
    assert [row["p"] for row in rows("out/results.csv")] == ["0.6", "0.6"]
    write("own.py", planner + "    def plan(self, counts): return self.task.baseline\n")
    again = psrl.bench("suite.toml", "out", workers=1)
    assert (again.reused, again.ran, again.failed) == (1, 1, 0)
    assert "passed the certificate check" in psrl.learn("paper", "own.py:Own", episodes=3).summary["advice"]
