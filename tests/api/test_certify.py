import broken_logs
import pytest
import random_logs
from helpers import without_model, write
from pytest import approx
from scipy.stats import beta

import psrl_pyomo as psrl


def written(system, rows, extra=()):
    log = random_logs.write_rows("log.csv", [*broken_logs.HEADER, *extra], rows)
    return write("task.json", without_model(broken_logs.truth(system, p=1))), log


@pytest.mark.safety
def test_the_logged_behaviour_is_bounded_though_its_states_are_not_markov(cli):
    episodes = broken_logs.binned_temperature(20_000)
    task, log = written(broken_logs.BINS, broken_logs.stamped(episodes))
    found, trips = (
        cli("certify", task, "logged", "--log", log, "--certificate", "c.json"),
        sum(e[-1][2] == "trip" for e in episodes),
    )
    assert (found["evidence"], found["claim"]) == ("episodes", "logged behaviour")
    assert 0 < found["risk_bound"] - beta.ppf(0.99, trips + 1, 20_000 - trips) < 0.005
    assert not any("Markov" in line for line in cli("verify", "c.json")["assumptions"])
    cli("certify", task, "logged", "--log", log, "--evidence", "intervals", status=2)


@pytest.mark.safety
@pytest.mark.parametrize("name", broken_logs.BROKEN)
def test_counting_a_broken_log_is_refused_or_takes_each_unknown_fate_for_a_failure(name):
    system, rows, extra, check = broken_logs.BROKEN[name]
    if check in ("links", "counts", "start", "stationary"):
        with pytest.raises(psrl.InputError):
            psrl.certify(written(system, rows, extra)[0], "logged", "log.csv", evidence="episodes")
    else:
        counted = psrl.certify(written(system, rows, extra)[0], "logged", "log.csv", evidence="episodes").certificate
        assert (counted.episodes, counted.failures) == (3000, 3000 - sum(row[4] == "done" for row in rows))


@pytest.mark.safety
def test_an_accident_that_is_recovered_from_is_a_failure():
    episodes = broken_logs.episodes_of(broken_logs.RESETTABLE)
    task, log = written(broken_logs.RESETTABLE, broken_logs.stamped(episodes))
    assert psrl.certify(task, "logged", log, evidence="episodes").certificate.failures == sum(
        len(e) > 2 for e in episodes
    )


@pytest.mark.safety
def test_replay_is_used_only_on_the_users_word_and_never_for_the_logs_own_frequencies(cli):
    task, log = written(broken_logs.PLANT, broken_logs.ROWS)
    flags = ["certify", task, write("p.json", {"before": [["run", "fast", 1]]}), "--log", log]
    assert cli(*flags)["evidence"] == "intervals"
    assert "--assume fixed-before" in cli(*flags, "--evidence", "replay", status=2).stderr
    assert (
        0.2
        < cli(*flags, "--evidence", "replay", "--assume", "fixed-before", "--certificate", "c.json")["risk_bound"]
        < 0.26
    )
    assert any("fixed before the log" in line for line in cli("verify", "c.json")["assumptions"])
    cli(*flags, "--evidence", "episodes", status=2)
    cli("certify", task, "logged", "--log", log, "--evidence", "replay", status=2)


@pytest.mark.safety
def test_replay_counts_lost_accidents():
    task, log = written(broken_logs.PLANT, broken_logs.stamped(broken_logs.without_accidents(broken_logs.GOOD, 10**6)))
    fast = write("fast.json", {"before": [["run", "fast", 1]]})
    assert psrl.certify(task, fast, log, evidence="replay", assume="fixed-before").risk_bound > 0.2
    assert (
        psrl.certify(task, fast, log, evidence="replay", assume="endings,fixed-before").risk_bound < 0.05
    )  # The control.


def test_intervals_say_the_least_p_and_how_many_more_episodes_would_do():
    task, log = written(broken_logs.PLANT, broken_logs.ROWS)
    short = psrl.certify(task, slow := write("p.json", {"before": [["run", "slow", 1]]}), log, p=0.008)
    assert short.least_p == approx(short.risk_bound, rel=1e-4)
    written(
        broken_logs.PLANT,
        broken_logs.stamped(broken_logs.episodes_of(broken_logs.PLANT, 2 * (3000 + short.more_episodes_needed))),
    )
    assert psrl.certify(task, slow, log, p=0.008).status == "certified"
