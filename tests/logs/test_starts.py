"""A start that comes from a log is an estimate, and is found whatever the order of the rows."""

from itertools import pairwise

import oracles
import pytest
from helpers import sampled, shipped, small, unsealed, without_model, write
from pytest import approx
from scipy.optimize import linprog

import psrl_pyomo as psrl

HEADER = "episode,step,state,action,next_state\n"
TWO_STARTS = small(
    [("a", "slow", "g", 1), ("a", "fast", "g", 0.7), ("a", "fast", "u", 0.3), ("b", "go", "u", 1)],
    [("a", "slow", 1)],
    start={"a": 0.95, "b": 0.05},
    states=["a", "b", "g", "u"],
    p=0.2,
    baseline=[["a", "slow", 1]],
)
COUNTED = without_model(TWO_STARTS) | {"start_episodes": 1000}


def imported(text):
    task = psrl.import_problem(write("log.csv", text), goal="g", unsafe="u", assume="unseen").task
    shares = zip(task.space.states, task.start.tolist(), strict=True)
    return {state: share for state, share in shares if share}, task.start_episodes


def test_a_log_with_too_few_risky_starts_still_bounds_the_true_risk(cli):
    """A tenth of all episodes begin doomed. This log has 1,950 of 20,000, which is an ordinary shortfall."""
    write("log.csv", HEADER + "".join(f"{n},0,{'b,go,u' if n < 1950 else 'a,go,g'}\n" for n in range(20_000)))
    cli("import", "log.csv", "--goal", "g", "--unsafe", "u", "--p", 0.099, "--out", "p.json")
    refusal = cli("plan", "p.json", "--log", "log.csv", status=3)
    assert refusal["least_p"] > 0.1 and "20,000 logged episodes" in refusal.stderr and refusal["data_factor"] > 1
    assert cli("plan", "p.json", "--log", "log.csv", "--p", 0.12, "--certificate", "c.json")["risk_bound"] > 0.1
    assert cli("verify", "c.json")["holds"]


def test_the_bound_is_the_worst_start_inside_independent_intervals():
    counts = sampled(TWO_STARTS, 5000)
    certificate = psrl.certify(COUNTED, "baseline", counts).certificate
    level, living = 0.01 / (4 * 4), certificate.task.space.names(certificate.task.space.living)  # 3 pairs and the start
    w = dict(zip(living, certificate.w, strict=True))
    assert w["a"] == approx(1 - oracles.interval(5000, 5000, level)[0], rel=1e-5)
    bounds = [oracles.interval(hits, 1000, level) for hits in (950, 50, 0, 0)]
    worst = -linprog([-w["a"], -w["b"], -1, 0], A_eq=[[1] * 4], b_eq=[1], bounds=bounds).fun
    assert worst <= certificate.risk_bound == approx(worst, rel=1e-6)


def test_a_plan_spends_the_risk_that_the_start_leaves():
    found = psrl.plan(COUNTED, sampled(TWO_STARTS, 10**6))
    assert psrl.evaluate(TWO_STARTS, found.policy).risk < 0.18 and 0.1998 < found.risk_bound <= 0.2


def test_a_certificate_cannot_drop_the_starts_uncertainty(cli):
    counts = sampled(TWO_STARTS, 5000)
    psrl.save_certificate(psrl.certify(without_model(TWO_STARTS), "baseline", counts).certificate, "c.json")
    assert "start_episodes" in psrl.verify("c.json", COUNTED).reason
    document = unsealed("c.json")
    document["problem"]["start_episodes"] = 1000
    assert not cli("verify", write("changed.json", document), status=3)["holds"]


def test_the_papers_planners_refuse_a_counted_start():
    problem = shipped("paper", start={"1": 0.5, "2": 0.5}, start_episodes=100)
    for algorithm in ("psrl", "er-psrl"):
        with pytest.raises(psrl.InputError, match="take the start as exact"):
            psrl.learn(problem, algorithm, episodes=10)


@pytest.mark.parametrize("episodes", [0, -20, 30, 20.5, 1e18])
def test_a_start_must_be_frequencies_among_its_episodes(episodes):
    with pytest.raises(psrl.InputError, match="remove `start_episodes`"):
        psrl.load_problem(COUNTED | {"start_episodes": episodes})


def test_a_learner_says_when_the_start_holds_it_back_and_takes_unseen_starts():
    run = psrl.learn(TWO_STARTS | {"start_episodes": 20}, episodes=2000)
    assert "counted in 20 logged episodes" in run.summary["advice"]
    learner = psrl.Learner(COUNTED | {"start": "a"})
    learner.ask()
    learner.tell([("b", "go", "u")])
    assert learner.episodes == 1


def test_check_holds_a_longer_log_against_the_starts_intervals(caplog):
    for doomed, warned in ((700, False), (3000, True)):
        rows = "".join(f"{n},0,{'b,go,u' if n < doomed else 'a,slow,g'}\n" for n in range(10_000))
        psrl.check(COUNTED, write("log.csv", HEADER + rows))
        assert ("more episodes begin in 'b'" in caplog.text) == warned


def logged(paths, columns, order=1):
    steps = [(n, step, x, y) for n, path in enumerate(paths) for step, (x, y) in enumerate(pairwise(path))]
    rows = [{"episode": n, "step": step, "clock": at / 8} for at, (n, step, _, _) in enumerate(steps)]
    lines = [
        ",".join([x, "go", y, *(str(row[c]) for c in columns)]) for row, (*_, x, y) in zip(rows, steps, strict=True)
    ]
    return "\n".join([",".join(["state,action,next_state", *columns]).replace("clock", "step"), *lines[::order]])


COLUMNS = [(), ("episode",), ("step",), ("clock",), ("episode", "step"), ("episode", "clock")]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("columns", COLUMNS)
def test_one_start_is_found_oldest_or_newest_first(columns, order):
    start, episodes = imported(logged(["stmg"] * 5, columns, order))
    assert start == {"s": 1} and episodes in (4, 5)


@pytest.mark.parametrize("columns", COLUMNS)
def test_several_starts_are_counted(columns):
    paths = ["stg", "stg", "stg", "tsu"] * 10 + ["stg"]
    start, episodes = imported(logged(paths, columns))
    assert episodes in (40, 41) and start["t"] * episodes == approx(10)  # Row order cannot vouch for the first row.


def test_one_start_seen_in_a_short_log_is_not_taken_as_the_only_one():
    problem = psrl.import_problem(
        write("few.csv", logged(["ag"] * 49 + ["abu"], ("episode", "step"))), goal="g", unsafe="u"
    )
    later = write("all.csv", logged((["ag"] * 48 + ["abu", "bu"]) * 200, ("episode", "step")))
    assert psrl.certify(problem, "logged", later).risk_bound > 0.04


def test_a_cut_episode_does_not_hide_a_second_start():
    start, _ = imported(logged(["sg", "st", *["stg", "sg", "sg", "tu"] * 50], ()))
    assert start["t"] == approx(0.25, abs=0.01)


@pytest.mark.parametrize(
    "rows",
    [
        [f"{n},0,a,go,g" if n % 5 else f"{n},1,b,go,u" for n in range(200)],  # One start has its own first step.
        [f"{n},{n % 4},{'m,go,g' if n % 4 else 's,go,u'}" for n in range(200)],  # Most are joined midway.
    ],
)
def test_a_log_that_leaves_many_starts_unexplained_is_refused(rows):
    with pytest.raises(psrl.InputError, match="Give `start="):
        imported(HEADER + "\n".join(rows))


def test_the_first_tick_of_a_coarse_clock_is_not_the_start():
    rows = [f"{n // 60},{['s,go,m', 'm,go,m', 'm,go,g'][n % 3]}" for n in range(900)]
    assert imported("step,state,action,next_state\n" + "\n".join(rows))[0] == {"s": 1}


def test_a_log_of_two_episodes_drafts_both_starts():
    assert imported(logged(["atg", "bu"], ())) == ({"a": 0.5, "b": 0.5}, 2)


def test_counts_show_their_start_only_if_no_other_state_may_be_one():
    assert imported("state,action,next_state,count\ns,go,t,10\nt,go,g,10\n") == ({"s": 1}, None)
    with pytest.raises(psrl.InputError, match="leaves 's', 't' more often than it enters"):
        imported("state,action,next_state,count\ns,go,t,10\nt,go,g,25\n")
