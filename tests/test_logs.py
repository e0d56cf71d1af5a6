import json
import shutil
from pathlib import Path

import numpy as np
import plant
import pytest
from helpers import MANY, small, write
from pytest import approx

import psrl_pyomo as psrl
from psrl_pyomo.formats.logs import read_counts

HEADER = "episode,step,state,action,next_state\n"
TASK = {
    "start": "s",
    "goal": ["g"],
    "unsafe": ["u"],
    "p": 0.1,
    "actions": {"s": ["go", "stay"], "t": ["go"], "m": ["go"]},
}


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
    task, first = write("task.json", TASK), write("a.csv", HEADER + "7,0,s,go,t\n7,1,t,go,g\n8,0,s,go,g\n")
    second = write("b.csv", HEADER + "9,0,s,go,g\n7.0,1.0,t,go,g\n")
    message = cli("certify", task, "logged", "--log", first, "--log", second, status=2).stderr
    assert "b.csv, line 3" in message and "a.csv, line 3" in message
    assert "repeated" in cli("plan", task, "--log", write("c.csv", HEADER + "1,0,s,go,g\n" * 2), status=2).stderr


def test_overlap_is_a_warning_only_when_it_cannot_be_ruled_out(cli):
    task, stamped = write("task.json", TASK), [write(f"{n}.csv", HEADER + f"{n},0,s,go,u\n") for n in (1, 2)]
    assert "overlap" not in cli("check", task, "--log", stamped[0], "--log", stamped[1]).stderr
    plain = write("plain.csv", "state,action,next_state\ns,go,g\n")
    assert "overlap cannot be ruled out" in cli("check", task, "--log", stamped[0], "--log", plain).stderr


def log_of(hazard, episodes=4000):
    """Episodes s → (t →) m → end, where the last step's hazard is a function of the episode and the path."""
    random, rows = np.random.default_rng(0), []
    for episode in range(episodes):
        path = ["s", "t", "m"] if random.random() < 0.5 else ["s", "m"]
        path.append("u" if random.random() < hazard(episode / episodes, "t" in path) else "g")
        rows += [f"{episode},{step},{x},go,{y}\n" for step, (x, y) in enumerate(zip(path, path[1:], strict=False))]
    return write("log.csv", HEADER + "".join(rows))


@pytest.mark.parametrize(
    ("hazard", "drift", "not_markov"),
    [(lambda *_: 0.1, [], []), (lambda time, _: 0.2 * time, ["m"], []), (lambda _, detour: 0.2 * detour, [], ["m"])],
)
def test_check_shows_coverage_and_signs_of_drift_or_memory(hazard, drift, not_markov):
    report = psrl.check(TASK, log_of(hazard)).log
    assert (report.coverage, report.untried) == (0.75, [("s", "stay")])
    assert ([sign.state for sign in report.drift], [sign.state for sign in report.not_markov]) == (drift, not_markov)


def test_check_does_not_claim_to_have_tested_counts_for_order():
    assert psrl.check("paper", MANY).log.drift is None


def test_import_finds_the_start_and_assumes_the_worst_at_a_dead_end():
    shuffled = write("a.csv", HEADER + "2,1,t,go,g\n2,0,s,go,t\n1,5,t,go,s\n3,0,s,go,lost\n")
    problem = psrl.import_problem(shuffled, goal="g", unsafe="u")
    space = problem.task.space
    assert space.names(problem.task.start > 0) == ["s"] and space.living[space.state("lost")]
    looping = write("b.csv", "state,action,next_state,count\ns,go,t,5\nt,go,s,4\nt,go,g,1\n")
    with pytest.raises(psrl.InputError, match="--start"):
        psrl.import_problem(looping, goal="g", unsafe="u")


@pytest.mark.parametrize("last", ["s,go,t", "s,stay,s"])
def test_episodes_that_lost_their_last_step_are_reported(cli, last):
    task, whole = write("task.json", TASK), "".join(f"{n},0,s,go,t\n{n},1,t,go,g\n" for n in range(200))
    cut = [f"{n},0,{last}\n" for n in range(200, 207)]
    assert "stop before" not in cli("plan", task, "--log", write("a.csv", HEADER + whole + cut[0]), "--p", 1).stderr
    write("a.csv", HEADER + "".join(cut) + whole)
    for command in (["check", task], ["plan", task], ["certify", task, "logged"]):
        assert "at least 7 logged episodes stop before" in cli(*command, "--log", "a.csv", "--p", 1).stderr


def test_import_names_a_second_spelling_of_an_unsafe_state():
    log = write("a.csv", HEADER + "1,0,s,go,Fire\n2,0,s,go,fire\n3,0,s,go,g\n")
    with pytest.raises(psrl.InputError, match="both 'Fire' and 'fire'.* Add it to --unsafe"):
        psrl.import_problem(log, goal="g", unsafe="Fire")
    assert psrl.import_problem(log, goal="g", unsafe="Fire,fire").task.space.unsafe.sum() == 2


def test_certify_tells_a_risky_policy_from_a_short_log(cli):
    log = write("a.csv", "state,action,next_state,count\ns,go,t,800\ns,go,u,200\nt,go,g,600\nt,go,u,200\n")
    result = cli("certify", write("task.json", TASK), "logged", "--log", log, status=3)
    assert result["estimated_risk"] == approx(0.2 + 0.8 * 0.25)


def test_no_output_replaces_an_input(cli):
    log, task = write("a.csv", HEADER + "1,0,s,go,g\n"), write("task.json", TASK)
    for command in (
        ["plan", task, "--log", log, "--policy", log],
        ["certify", task, "logged", "--log", log, "--certificate", task],
        ["import", log, "--goal", "g", "--unsafe", "u", "--out", log],
        ["solve", task, "--policy", task],
    ):
        assert "also an input" in cli(*command, "--overwrite", status=2).stderr


def test_a_certificate_fits_its_problem_in_any_order_of_actions():
    certificate = psrl.certify(TASK, "logged", log_of(lambda *_: 0.01)).certificate
    assert psrl.verify(certificate, TASK | {"actions": TASK["actions"] | {"s": ["stay", "go"]}}).holds
    assert not psrl.verify(certificate, TASK | {"actions": TASK["actions"] | {"s": ["go"]}}).holds
