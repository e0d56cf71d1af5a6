"""Steps from `tell`, from logs and from counts are relabelled as an environment's are."""

import random

import pytest
from helpers import MOVE_HEADER, write
from pytest import approx

import psrl_pyomo as psrl
from psrl_pyomo.files.rows import write_counts

pytestmark = pytest.mark.safety

# `fast` falls, with the reward −5, three times in ten. The observations do not show it.
FALLS = {
    "start": "s", "goal": ["g"], "unsafe": [], "p": 1, "actions": {"s": ["fast"], "t": ["go"]},
    "baseline": [["s", "fast", 1]], "environment": {"id": "none", "unsafe_transitions": [{"reward": -5}]},
}  # fmt: skip
REWARDS = [-5 if number % 10 < 3 else -1 for number in range(300)]
RELABELLED = {
    ("s", "fast", "unsafe@any", 90),
    ("s", "fast", "t", 210),
    ("unsafe@any", "continue", "t", 90),
    ("t", "go", "g", 300),
}


def falls_log(column, sign):
    rows = "".join(f"{n},0,s,fast,t,{sign * reward}\n{n},1,t,go,g,0\n" for n, reward in enumerate(REWARDS))
    return write("log.csv", f"episode,step,{MOVE_HEADER},{column}\n{rows}")


def test_told_steps():
    learner = psrl.Learner(FALLS)
    for reward in REWARDS:
        if learner.episodes == 100:
            learner.save("learner.json")
            learner = psrl.Learner.load("learner.json")
        learner.ask()
        learner.tell([("s", "fast", "t", -reward), ("t", "go", "g", 0)])
    assert set(learner.counts.rows()) == RELABELLED and learner.risk_bound > 0.3
    learner.ask()
    with pytest.raises(psrl.InputError, match="has no reward"):
        learner.tell([("s", "fast", "t")])


@pytest.mark.parametrize(("column", "sign"), [("reward", 1), ("cost", -1)])
def test_logged_steps_and_their_counts_again(column, sign):
    counts = psrl.Learner(FALLS, log=falls_log(column, sign)).counts
    write_counts(counts, "counts.csv")
    assert set(counts.rows()) == set(psrl.Learner(FALLS, log="counts.csv").counts.rows()) == RELABELLED


@pytest.mark.parametrize(
    ("log", "cause"),
    [
        (lambda: falls_log("note", 1), "has no reward"),
        (lambda: falls_log("cost", 1), "opposite"),
        (lambda: write("log.csv", f"{MOVE_HEADER},count,cost\ns,fast,t,300,2.2\nt,go,g,300,0\n"), "mean of several"),
    ],
)
def test_a_log_that_cannot_show_its_falls_is_refused(log, cause):
    with pytest.raises(psrl.InputError, match=cause):
        psrl.plan(FALLS, log())


def test_counts_meet_a_rule_on_moves():
    problem = psrl.load_problem(FALLS | {"environment": {"id": "none", "unsafe_transitions": [["t", "go", "g"]]}})
    counts = psrl.Counts.from_rows(problem.task.space, [("s", "fast", "t", 99), ("t", "go", "g", 99)])
    assert psrl.certify(problem, "baseline", counts).risk_bound == approx(1)


def test_a_raw_cliffwalking_log_keeps_its_falls():
    import gymnasium

    problem = psrl.import_problem("gymnasium:CliffWalking-v1", env_args={"is_slippery": True})
    env, names = gymnasium.make("CliffWalking-v1", is_slippery=True), problem.environment["action_names"]
    rows, draw = [], random.Random(0)
    for episode in range(100):
        state = env.reset(seed=episode)[0]
        for step in range(10):
            following, reward, *_ = env.step(action := draw.randrange(4))
            rows.append(f"{episode},{step},{state},{names[action]},{(state := following)},{reward}\n")
    counts = psrl.Learner(problem, log=write("log.csv", f"episode,step,{MOVE_HEADER},reward\n" + "".join(rows))).counts
    assert (
        sum(row[3] for row in counts.rows() if row[2] == "unsafe@36")
        == sum(row.endswith("-100\n") for row in rows)
        > 50
    )
