import json
import math
import random
from pathlib import Path

import broken_logs
import numpy as np
import pytest
import random_logs
from helpers import COIN, MANY, MOVE_HEADER, STEP_HEADER, TASK, small, without_model, write
from typer.testing import CliRunner

import psrl_pyomo as psrl
from psrl_pyomo.api.cli import app
from psrl_pyomo.logs.findings import excess_chance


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
    for command in (["check", task], ["plan", task], ["certify", task, write("p.json", {"before": [["s", "go", 1]]})]):
        assert "at least 7 logged episodes stop before" in cli(*command, "--log", "a.csv", "--p", 1).stderr


def test_a_certificate_fits_its_problem_in_any_order_of_actions():
    certificate = psrl.certify(TASK, "logged", log_of(lambda *_: 0.01)).certificate
    assert psrl.verify(certificate, TASK | {"actions": TASK["actions"] | {"s": ["stay", "go"]}}).holds
    assert not psrl.verify(certificate, TASK | {"actions": TASK["actions"] | {"s": ["go"]}}).holds


def written(system, rows, extra, dropped=()):
    header = broken_logs.HEADER + extra
    kept = [at for at, name in enumerate(header) if name not in dropped]
    log = random_logs.write_rows("log.csv", [header[at] for at in kept], [[row[at] for at in kept] for row in rows])
    return write("task.json", without_model(broken_logs.truth(system))), log


@pytest.mark.safety
@pytest.mark.parametrize("name", broken_logs.BROKEN)
def test_a_broken_log_is_refused_by_every_command_with_its_cause_and_rows(name, cli):
    *log, check = broken_logs.BROKEN[name]
    task, log = written(*log)
    model = write("model.json", broken_logs.truth(broken_logs.BROKEN[name][0]))
    for command in (["plan", task], ["certify", task, "policy.json"], ["learn", model, "--out", "run"]):
        write(
            "policy.json",
            {"before": [[x, actions[0], 1] for x, actions in json.loads(Path(task).read_text())["actions"].items()]},
        )
        message = cli(*command, "--log", log, status=2).stderr
        assert f"--assume {check} " in message and "log.csv, line " in message
    assert not Path("run").exists()
    assert cli("check", task, "--log", log, status=3)["log"]["failed"][0]["check"] == check
    with pytest.raises(psrl.InputError, match=f'`assume="{check}"` '):
        psrl.Learner(task, log=log)


@pytest.mark.safety
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("dropped", [("episode",), ("step",), ("episode", "step")])
@pytest.mark.parametrize(
    "name",
    [name for name in broken_logs.BROKEN if name not in ("only changes", "reset at a limit", "one name for a machine")],
)
def test_a_fault_is_seen_without_the_optional_columns_and_newest_first(name, dropped, order):
    system, rows, extra, _ = broken_logs.BROKEN[name]
    assert psrl.check(*written(system, rows[::order], extra, dropped)).log.failed


@pytest.mark.parametrize("name", broken_logs.SOUND)
def test_a_sound_log_passes_with_nothing_counted_against_it(name):
    report = psrl.check(*written(*broken_logs.SOUND[name])).log
    assert (report.failed, report.unexplained_stops) == ([], 0)


def test_random_sound_logs_pass():
    assert [alarm for seed in range(60) for alarm in random_logs.false_alarms(seed)] == []


@pytest.mark.safety
def test_a_waiver_and_what_was_not_checked_are_on_the_certificate(cli):
    task, log = written(*broken_logs.BROKEN["another start"][:3])
    assert "--assume start " in cli("plan", task, "--log", log, "--assume", "markov", status=2).stderr
    assert "Did you mean 'start'" in cli("plan", task, "--log", log, "--assume", "strat", status=2).stderr
    cli("plan", task, "--log", log, "--assume", "start", "--certificate", "c.json")
    assert (cli("verify", "c.json")["waived"], cli("verify", "c.json")["unchecked"]) == (["start"], [])
    assert "WAIVED" in CliRunner().invoke(app, ["verify", "c.json"]).stdout

    learner = psrl.Learner(task, log=log, assume="start")
    learner.save("learner.json")
    (learner := psrl.Learner.load("learner.json")).ask()
    psrl.learn(broken_logs.truth(broken_logs.COLD), log=log, assume=["start"], episodes=5, out="run", figures=False)
    resumed = psrl.learn(broken_logs.truth(broken_logs.COLD), episodes=9, out="run", resume=True, figures=False)
    assert psrl.verify(learner.certificate).waived == psrl.verify(resumed.certificate).waived == ("start",)
    assert {"endings", "stationary", "markov"} <= set(psrl.verify(psrl.plan("paper", MANY).certificate).unchecked)


@pytest.mark.safety
def test_a_few_lost_accidents_count_against_every_action_that_may_have_caused_them():
    task, log = written(
        broken_logs.PLANT, broken_logs.stamped(broken_logs.without_accidents(broken_logs.GOOD, kept=10**6)), []
    )
    fast = write("fast.json", {"before": [["run", "fast", 1]]})
    assert psrl.certify(task, fast, log, p=0.5).risk_bound > 0.2
    assert psrl.certify(task, fast, log, p=0.5, assume="endings").risk_bound < 0.05  # The control.


@pytest.mark.safety
def test_drift_that_no_single_pair_shows_is_seen_in_the_accidents_together():
    draw, states = random.Random(0), [f"s{n}" for n in range(2000)]
    rows = [
        (n, 0, draw.choice(states), "go", "u" if draw.random() < (0.1 if n < 20_000 else 0.5) else "g")
        for n in range(24_000)
    ]
    task = COIN | {"start": dict.fromkeys(states, 1 / 2000), "actions": {state: ["go"] for state in states}}
    assert psrl.check(task, random_logs.write_rows("log.csv", broken_logs.HEADER, rows)).log.drift


def test_the_tail_bound_is_above_fishers_exact_test_and_near_it():
    for hits, drawn, all_hits, total in [
        (3, 3, 3, 1000),
        (30, 100, 100, 1000),
        (5, 10, 20, 200),
        (700, 1000, 5000, 10_000),
    ]:
        exact = sum(math.comb(all_hits, k) * math.comb(total - all_hits, drawn - k) for k in range(hits, drawn + 1))
        exact /= math.comb(total, drawn)
        assert exact * (1 - 1e-9) <= excess_chance([hits], drawn, all_hits, total)[0] <= 1.05 * exact


@pytest.mark.parametrize("seed", [4395, 5495, 4989, 5818])
def test_cuts_beside_a_recoverable_state_and_files_of_few_episodes_raise_no_alarm(seed):
    assert random_logs.false_alarms(seed) == []


def test_the_markov_check_takes_states_that_are_numbered_beyond_the_pairs():
    task = psrl.load_problem(small([("s", "go", "s", 0.5), ("s", "go", "g", 0.5)], states=["g", "u", "s"]))
    played = random_logs.play(task, psrl.Policy.from_tables(task.task.space, {}), 500, 0)
    assert psrl.plan(task, random_logs.write_episodes("log.csv", task.task.space, played), p=0.2).risk_bound < 0.2
