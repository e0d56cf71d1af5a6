import numpy as np
import pytest
from helpers import COIN, MANY, MOVE_HEADER, STEP_HEADER, TASK, write

import psrl_pyomo as psrl


@pytest.mark.safety
def test_check_notices_a_start_that_the_log_contradicts(caplog):
    rows = "".join(f"{'st'[episode % 10 > 0]},go,g,{episode},0\n" for episode in range(200))
    task = COIN | {"start": {"s": 0.5, "t": 0.5}, "actions": {"s": ["go"], "t": ["go"]}}
    psrl.check(task, write("log.csv", f"{MOVE_HEADER},episode,step\n{rows}"))
    assert "more episodes begin in 't'" in caplog.text


def log_of(hazard, episodes=4000):
    """Episodes s → (t →) m → end, where the last step's hazard is a function of the episode and the path."""
    random, rows = np.random.default_rng(0), []
    for episode in range(episodes):
        path = ["s", "t", "m"] if random.random() < 0.5 else ["s", "m"]
        path.append("u" if random.random() < hazard(episode / episodes, "t" in path) else "g")
        rows += [f"{episode},{step},{x},go,{y}\n" for step, (x, y) in enumerate(zip(path, path[1:], strict=False))]
    return write("log.csv", STEP_HEADER + "".join(rows))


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


@pytest.mark.parametrize("last", ["s,go,t", "s,stay,s"])
def test_episodes_that_lost_their_last_step_are_reported(cli, last):
    task, whole = write("task.json", TASK), "".join(f"{n},0,s,go,t\n{n},1,t,go,g\n" for n in range(200))
    cut = [f"{n},0,{last}\n" for n in range(200, 207)]
    assert (
        "stop before" not in cli("plan", task, "--log", write("a.csv", STEP_HEADER + whole + cut[0]), "--p", 1).stderr
    )
    write("a.csv", STEP_HEADER + "".join(cut) + whole)
    for command in (["check", task], ["plan", task], ["certify", task, "logged"]):
        assert "at least 7 logged episodes stop before" in cli(*command, "--log", "a.csv", "--p", 1).stderr


def test_a_certificate_fits_its_problem_in_any_order_of_actions():
    certificate = psrl.certify(TASK, "logged", log_of(lambda *_: 0.01)).certificate
    assert psrl.verify(certificate, TASK | {"actions": TASK["actions"] | {"s": ["stay", "go"]}}).holds
    assert not psrl.verify(certificate, TASK | {"actions": TASK["actions"] | {"s": ["go"]}}).holds
