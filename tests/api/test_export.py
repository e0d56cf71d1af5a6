import csv
import re
from pathlib import Path

import pytest
from helpers import DATA, MANY, MODEL_SCRIPTS, ROOT, by_hand, shipped, write
from pytest import approx

import psrl_pyomo as psrl
from psrl_pyomo.files.rows import write_counts

OBJECTIVES = {"known": -0.396875, "extended": -4.2136139, "entropy": -15.2316697}
ODD = {"1": "a b", "2": "a_b", "3": "状態" * 200, "4": "007", "5": "=é'\""}


@pytest.fixture(autouse=True)
def _solvers(need):
    need("glpk", "ipopt")


@pytest.mark.parametrize("suffix", ["lp", "mps", "nl", "dat"])
@pytest.mark.parametrize("model", OBJECTIVES)
def test_exports_with_awkward_names_solve_to_the_same_objective(model, suffix, cli):
    document = shipped("paper", start=ODD["1"], goal=[ODD["5"]], unsafe=[ODD["4"]], proxy=[ODD["2"], ODD["3"]])
    document["safe_actions"] = {ODD["2"]: "è", ODD["3"]: "è"}
    actions = {"1": "é", "2": "è"}
    document["transitions"] = [[ODD[x], actions[a], ODD[y], q] for x, a, y, q in document["transitions"]]
    document["costs"] = [[ODD[x], actions[a], cost] for x, a, cost in document["costs"]]
    rows = [(ODD[x], actions[a], ODD[y], int(n)) for x, a, y, n in list(csv.reader(MANY.read_text().splitlines()))[1:]]
    write_counts(psrl.Counts.from_rows(psrl.load_problem(document).task.space, rows), "log.csv")
    flags = [write("odd.json", document), "--model", model, "--out", f"m.{suffix}"]
    flags += ["--log", "log.csv", "--episodes", 100000] * (model != "known")
    if model == "entropy" and suffix in ("lp", "mps"):
        assert ".nl" in cli("export", *flags, status=2).stderr
        return
    cli("export", *flags)
    assert by_hand(f"m.{suffix}", model, "ipopt" if model == "entropy" else "glpk") == approx(
        OBJECTIVES[model], rel=1e-6
    )
    table = list(csv.DictReader(Path(f"m.{suffix}.names.csv").read_text(encoding="utf-8").splitlines()))
    assert {row["name"].lstrip("'") for row in table} == {*ODD.values(), "é", "è"}
    assert len({(row["kind"], row["label"]) for row in table}) == 7


@pytest.mark.parametrize("model", OBJECTIVES)
def test_the_models_folder_works_with_pyomo_solve(model):
    found = by_hand(ROOT / "models" / f"{MODEL_SCRIPTS[model]}.dat", model, "ipopt" if model == "entropy" else "glpk")
    assert found == approx(OBJECTIVES[model], rel=1e-6)


def test_a_recoverable_problem_exports_with_readable_labels():
    psrl.export("second-chance", "m.lp", model="extended", log=DATA / "second-chance.many.csv", episodes=100000)
    assert "g(ditch,climb,home)" in Path("m.lp").read_text()
    assert by_hand("m.lp") == approx(-3.7422073, rel=1e-6)


@pytest.mark.parametrize("path", ["m.lp", "m.mps", "m.nl", "m.dat"])
def test_the_proposal_exports(path):
    psrl.export("paper", path, model="proposal", log=MANY)
    assert by_hand(path, "proposal") == approx(psrl.plan("paper", MANY).estimated_cost, rel=0.02)


@pytest.mark.parametrize(("algorithm", "model"), [("psrl", "extended"), ("certified", "proposal")])
def test_an_episode_exports_the_same_from_kept_counts_and_from_a_replay(algorithm, model):
    for folder in ("kept", "replayed"):
        psrl.learn("paper", algorithm, episodes=300, log=MANY, out=folder, keep_counts=folder == "kept", figures=False)
        psrl.export("paper", f"{folder}.dat", model=model, run=folder, episode=200)
    assert Path("kept.dat").read_text() == Path("replayed.dat").read_text()
    if algorithm == "psrl":  # Each episode leaves state 1 once, and the model of episode 200 has seen 199.
        counts = Path("kept.dat").read_text().split("param count")[1].split(";")[0]
        assert sum(map(float, re.findall(r"  '1' '.' '.' (\S+)", counts))) == 100_000 + 199


def test_a_runs_known_model_has_its_p_and_no_flag_is_ignored():
    psrl.learn("paper", "baseline", episodes=5, p=0.6, out="run", figures=False)
    psrl.export("paper", "m.dat", run="run")
    assert re.search(r"param p :=\s+0.6\b", Path("m.dat").read_text())
    for out, given in (("n.lp", {"episode": 6}), ("n.lp", {"p": 0.2}), ("n.drn", {"policy": "baseline"})):
        with pytest.raises(psrl.InputError, match="episodes 1 to 5|without .* `p=`|Leave out"):
            psrl.export("paper", out, run="run", **given)
