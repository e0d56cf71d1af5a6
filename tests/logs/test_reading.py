import gzip
import json
import shutil
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import plant
import pytest
from helpers import COIN, MANY, MOVE_HEADER, STEP_HEADER, TASK, frequencies, read_counts, small, write
from pytest import approx

import psrl_pyomo as psrl
from psrl_pyomo.logs.counting import read_log


def test_from_a_plants_log_to_a_verified_policy(cli):
    plant.write_log(10**6, "plant.csv")
    cli("import", "plant.csv", "--goal", "done", "--unsafe", "trip", "--p", 0.01, "--out", "plant.json")
    drafted = json.loads(Path("plant.json").read_text())
    assert not {"support", "transitions"} & set(drafted) and len(drafted["states"]) >= 10

    found = cli("plan", "plant.json", "--log", "plant.csv", "--policy", "policy.csv", "--certificate", "c.json")
    verdict = cli("verify", "c.json")
    assert verdict["holds"] and any("came from the log" in line for line in verdict["assumptions"])
    pairs = [(state, action) for state, actions in drafted["actions"].items() for action in actions]
    moves = [(*pair, *outcome) for pair in pairs for outcome in plant.outcomes(*pair).items()]
    truth = small(
        moves, [(*pair, plant.COSTS[pair[1]]) for pair in pairs], start="cool1", goal=["done"], unsafe=["trip"]
    )
    exact = psrl.evaluate(truth, "policy.csv")
    assert exact.risk <= found["risk_bound"] <= 0.01
    assert 8 < exact.length < 12 and exact.cost == approx(found["estimated_cost"], rel=0.01)
    rows = [line.split(",") for line in Path("policy.csv").read_text().splitlines()[1:]]
    assert set(found["randomised_states"]) == {row[1] for row in rows if float(row[3]) < 1}

    report = cli("check", "plant.json", "--log", "plant.csv")["log"]
    assert (report["coverage"], report["drift"], report["not_markov"], report["broken_links"]) == (1, [], [], 0)
    write("few.csv", "".join(Path("plant.csv").read_text().splitlines(keepends=True)[:1001]))
    assert cli("plan", "plant.json", "--log", "few.csv", status=3)["status"] == "uncertified"


def test_several_logs_add_up_and_columns_can_be_mapped():
    first = write("a.csv", "from,do,to,price,state\ns,go,g,2,x\ns,go,g,4,x\n")
    second = write("b.csv", "from,do,to,price,count\ns,go,g,9,2\ns,go,u,,1\n")
    columns = {"state": "from", "action": "do", "next_state": "to", "cost": "price"}
    counts = read_counts(psrl.load_problem(TASK).task, [first, second], columns)
    assert sorted(counts.rows()) == [("s", "go", "g", 4), ("s", "go", "u", 1)]
    assert counts.mean_costs[0] == 6


def test_the_same_file_twice_is_refused_under_any_name(cli):
    for second in (MANY, shutil.copy(MANY, "copy.csv")):
        assert "same file" in cli("plan", "paper", "--log", MANY, "--log", second, status=2).stderr


def test_a_repeated_step_is_refused_within_a_file_and_across_files(cli):
    task, first = write("task.json", TASK), write("a.csv", STEP_HEADER + "7,0,s,go,t\n7,1,t,go,g\n8,0,s,go,g\n")
    second = write("b.csv", STEP_HEADER + "9,0,s,go,g\n7.0,1.0,t,go,g\n")
    message = cli("certify", task, "logged", "--log", first, "--log", second, status=2).stderr
    assert "b.csv, line 3" in message and "a.csv, line 3" in message
    assert "repeated" in cli("plan", task, "--log", write("c.csv", STEP_HEADER + "1,0,s,go,g\n" * 2), status=2).stderr


def test_overlap_fails_only_when_it_cannot_be_ruled_out(cli):
    task, stamped = write("task.json", TASK), [write(f"{n}.csv", STEP_HEADER + f"{n},0,s,go,u\n") for n in (1, 2)]
    assert "overlap" not in cli("check", task, "--log", stamped[0], "--log", stamped[1]).stderr
    plain = write("plain.csv", "state,action,next_state\ns,go,g\n")
    assert "may overlap" in cli("check", task, "--log", stamped[0], "--log", plain, status=3).stderr


def test_certify_tells_a_risky_policy_from_a_short_log(cli):
    log = write("a.csv", "state,action,next_state,count\ns,go,t,800\ns,go,u,200\nt,go,g,600\nt,go,u,200\n")
    result = cli(
        "certify", write("task.json", TASK), write("p.json", {"before": [["s", "go", 1]]}), "--log", log, status=3
    )
    assert result["estimated_risk"] == approx(0.2 + 0.8 * 0.25)


def test_no_output_replaces_an_input(cli):
    log, task = write("a.csv", STEP_HEADER + "1,0,s,go,g\n"), write("task.json", TASK)
    for command in (
        ["plan", task, "--log", log, "--policy", log],
        ["certify", task, "logged", "--log", log, "--certificate", task],
        ["import", log, "--goal", "g", "--unsafe", "u", "--out", log],
        ["solve", task, "--policy", task],
    ):
        assert "also an input" in cli(*command, "--overwrite", status=2).stderr


@pytest.mark.safety
@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f'{MOVE_HEADER},note\ns,go,g,"5 inch\n' + "s,go,u\n" * 30, "quote"),
        (f"{MOVE_HEADER},episode,step,Count\ns,go,g,1,0,102\n", "has the count 102"),
        ("state;action;next_state;count\ns;go;g;1.000\n", "thousands or a decimal"),
        (f"{MOVE_HEADER},count\ns,go,g,45.038\n", "thousands or a decimal"),
        (f"{MOVE_HEADER},count\ns,go,g,9\ns,go,u,-1\n", "line 3"),
        (f"{MOVE_HEADER},count\ns,go,g,9\ns,go,u,\n", "line 3"),
        (f"{MOVE_HEADER},count\ns,go,g,45,038\n", "5 cells under 4"),
        (f"{MOVE_HEADER}\ns,go,g\ns,go\n", "line 3"),
        (f'{MOVE_HEADER}\ns,go,"1,000"\n', "unknown state '1,000'"),
    ],
)
def test_logs_that_could_be_misread_are_refused(text, cause):
    with pytest.raises(psrl.InputError, match=cause):
        psrl.plan(COIN | {"goal": ["g", "1"], "unsafe": ["u", "1000"]}, write("log.csv", text))


@pytest.mark.safety
def test_a_counter_named_count_is_refused():
    assert not psrl.check(COIN, write("log.csv", f"{MOVE_HEADER},count\ns,go,g,1000\ns,go,u,1001\n")).log.failed
    with pytest.raises(psrl.InputError, match="repeat a move"):
        psrl.plan(COIN, write("log.csv", f"{MOVE_HEADER},count\ns,go,g,1000\ns,go,g,1001\n"))


@pytest.mark.parametrize("columns", [None, {"cost": "reward"}, {"reward": "reward"}])
def test_a_reward_is_minus_a_cost(columns):
    log = write("log.csv", "state,action,reward,next_state,count\ns,cheap,-1,g,1000\ns,dear,-9,g,1000\n")
    found = psrl.plan(COIN | {"actions": {"s": ["cheap", "dear"]}}, log, columns=columns)
    assert (found.policy.probabilities("s"), found.estimated_cost) == ({"cheap": 1}, approx(1))


def test_a_column_can_be_left_out():
    log = write("log.csv", f"episode,step,{MOVE_HEADER},count\n1,0,s,go,g,102\n")
    assert psrl.check(COIN, log, columns={"count": ""}).log.steps == 1


def test_a_huge_line_is_refused_before_it_is_read():
    Path("log.csv.gz").write_bytes(gzip.compress(f"{MOVE_HEADER}\n".encode() + b"," * 6 * 2**20))
    with pytest.raises(psrl.InputError, match="line of over 4 MiB"):
        psrl.check(COIN, "log.csv.gz")


def test_the_estimated_risk_counts_accidents_of_a_policy_that_never_ends():
    log = write("log.csv", f"{MOVE_HEADER},count\ns,go,s,50\ns,go,u,50\nu,fix,s,50\n")
    problem = COIN | {"actions": {"s": ["go", "stop"], "u": ["fix"]}}
    assert psrl.certify(problem, frequencies(problem, log), log, assume="endings").estimated_risk == approx(1)


def test_a_header_that_is_too_far_down_is_said_to_be():
    log = write("log.csv", "A title\n" * 120 + "state,action,next_state\ns,go,g\n")
    with pytest.raises(psrl.InputError, match="first 100 lines, which are all that is searched"):
        psrl.check(COIN, log)


@pytest.mark.parametrize("form", ["%a %Y-%m-%d %H:%M:%S UTC", "%a %m/%d/%Y %H:%M", "%a %d/%m/%Y %H:%M"])
def test_a_weekday_does_not_turn_a_date_round(form):
    times = [datetime(2024, 3, 1) + timedelta(hours=7 * n) for n in range(90)]
    rows = [f"{n},{time:{form}},s,go,{'gu'[n % 7 == 3]}\n" for n, time in enumerate(times)]
    read = read_log(psrl.load_problem(COIN), write("log.csv", STEP_HEADER + "".join(rows[1::2] + rows[::2])))
    steps = read.endings.episodes.steps
    assert not read.findings and np.diff(np.sort(steps.step)) == approx(np.ptp(steps.step) / 89)
