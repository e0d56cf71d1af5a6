import random
from dataclasses import replace
from pathlib import Path

import numpy as np
import plant
import pyomo.environ as pyo
import pytest
import random_logs
import replay_trials
from helpers import COIN, MANY, MOVE_HEADER, STEP_HEADER, by_hand, read_counts, shipped, small, unsealed, write
from pytest import approx
from replay_logs import logged, scattered

import psrl_pyomo as psrl
from psrl_pyomo.logs.counting import read_log
from psrl_pyomo.models.portals import Edits
from psrl_pyomo.planning.estimate import Estimate
from psrl_pyomo.planning.offline import ReplaySearch
from psrl_pyomo.planning.settings import Settings
from psrl_pyomo.proofs.shares import proposing_steps


@pytest.mark.safety
def test_bounds_are_seldom_below_the_true_risk_on_random_problems():
    found = replay_trials.shares_below([replay_trials.trial(seed) for seed in range(25)])
    assert len(found) == 6
    for (_, delta), (_, below, ratio) in found.items():
        assert below <= delta and ratio > 0.25  # A bound of 1 would be safe too.


@pytest.mark.safety
def test_the_control_a_policy_that_is_fitted_to_the_stacks_gets_a_wrong_bound():
    """Every action has the risk 0.3. Among twenty, the one that looks best has only been lucky."""
    states = [f"s{n}" for n in range(40)]
    moves = [(x, f"a{a}", y, share) for x in states for a in range(20) for y, share in (("u", 0.3), ("g", 0.7))]
    problem = psrl.load_problem(small(moves, start=dict.fromkeys(states, 1 / 40), p=1, delta=0.2))
    space = problem.task.space
    uniform = psrl.Policy(space, *[np.full(space.n_pairs, 1 / 20)] * 2)
    fitted, proposed = [], []
    for seed in range(3):
        counts = read_counts(problem.task, log := logged(problem, 12_000, seed, uniform))
        lucky = ((counts.frequencies.hazard * counts.visits + 0.3) / (counts.visits + 1)).reshape(40, 20).argmin(axis=1)
        policy = psrl.Policy.from_tables(space, {x: {f"a{a}": 1} for x, a in zip(states, lucky, strict=True)})
        fitted.append(psrl.certify(problem, policy, log, evidence="replay", assume="fixed-before").risk_bound)
        proposed.append(psrl.plan(problem, log, p=0.01, evidence="replay").least_p)
    assert max(fitted) < 0.3 < min(proposed)


@pytest.mark.safety
@pytest.mark.parametrize("start", [{}, {"start": {"1": 0.5, "2": 0.5}, "start_episodes": 100}])
@pytest.mark.parametrize("route", ["compiled", "direct"])
def test_the_candidates_depend_on_neither_the_stacks_nor_the_logs_length_nor_p(start, route):
    problem = psrl.load_problem(shipped("paper", **start))
    space, policy = problem.task.space, random_logs.random_policy(problem.task.space, np.random.default_rng(0))
    first, lists = random_logs.play(problem, policy, 700, 0), []
    for seed, more, p in ((1, 700, 0.5), (2, 1100, 0.4)):
        log = random_logs.write_episodes("log.csv", space, first + random_logs.play(problem, policy, more, seed))
        counted = problem.task if not start else replace(problem.task, start=np.roll(problem.task.start, seed - 1))
        history = replace(read_log(problem, log).history(()), task=replace(counted, p=p))
        whole = Estimate(problem.task, history.first_part(len(history))[1])
        proposer = ReplaySearch(history, whole, 0.01, Settings().with_route(route), Edits()).proposer
        assert proposing_steps(len(history)) == 1024
        entries = [proposer.propose(size, level) for size, level in [(0, 0), (2, 9), (2, 40), (5, 0)]]
        lists.append([(entry.policy.before.tolist(), entry.walkers) for entry in entries])
    assert lists[0] == lists[1]


@pytest.mark.parametrize("moves", [8000, 100])
def test_replay_certifies_where_intervals_cannot_and_spends_its_risk(moves, cli, monkeypatch):
    monkeypatch.setattr("psrl_pyomo.planning.estimate.MAX_MOVES", moves)
    psrl.save_problem(replace(truth := scattered(), dynamics=None), "task.json")
    log = logged(truth, 20_000)
    found = cli("plan", "task.json", "--log", log, "--policy", "p.json", "--certificate", "c.json.gz")
    exact, verdict = psrl.evaluate(truth, "p.json"), cli("verify", "c.json.gz", "--problem", "task.json")
    assert found["evidence"] == verdict["evidence"] == "replay" and verdict["delta"] == approx(0.005)
    assert 0.08 < exact.risk <= found["risk_bound"] <= 0.13 and exact.cost == approx(found["estimated_cost"], rel=0.05)
    assert exact.cost < 0.8 * (1 / 0.32)  # The safest policy pays 1 for each of its 1 / 0.32 steps.
    assert cli("plan", "task.json", "--log", log, "--evidence", "intervals", status=3)["least_p"] > 0.5


def test_a_small_problem_keeps_its_intervals_and_counts_are_told_what_order_would_give(cli):
    found = cli("plan", "paper", "--log", logged("paper", 5000), "--certificate", "c.json")
    assert (found["evidence"], found["advice"], cli("verify", "c.json")["delta"]) == ("intervals", None, approx(0.005))
    counted = cli("plan", "paper", "--log", MANY, "--certificate", "d.json")
    assert "would allow replay" in counted["advice"] and cli("verify", "d.json")["delta"] == 0.01
    assert "cannot be replayed" in cli("plan", "paper", "--log", MANY, "--evidence", "replay", status=2).stderr


@pytest.mark.safety
def test_a_log_in_doubtful_order_is_never_replayed():
    header, *rows = Path(logged("paper", 2000)).read_text().splitlines()
    shuffled = write("shuffled.csv", "\n".join([header, *random.Random(0).sample(rows, len(rows))]))
    with pytest.raises(psrl.InputError, match="order of time"):
        psrl.plan("paper", shuffled, evidence="replay")
    assert psrl.plan("paper", shuffled).evidence == "intervals"
    problem = psrl.load_problem("paper")
    played = sorted(random_logs.play(problem, problem.task.baseline, 2000, 0), key=lambda steps: -steps[-1][1])
    with pytest.raises(psrl.InputError, match="cannot be replayed"):
        psrl.plan(
            problem,
            random_logs.write_episodes("l.csv", problem.task.space, played),
            evidence="replay",
            assume=["stationary", "markov"],
        )


@pytest.mark.parametrize("solver", ["highs", "glpk", "clarabel"])
def test_any_lp_solver_proposes_and_the_after_table_is_planned(solver, need):
    need(solver)
    found = psrl.plan("second-chance", logged("second-chance", 8000), evidence="replay", lp_solver=solver)
    assert 0.04 < psrl.evaluate("second-chance", found.policy).risk <= found.risk_bound <= 0.1
    assert (
        found.policy.probabilities("home", after=True) == approx({"fast": 1}) and psrl.verify(found.certificate).holds
    )


def test_a_cost_that_was_never_seen_is_not_taken_for_a_cheap_one():
    rows = "".join(f"{n},0,s,{['unpriced,g,', 'known,g,7'][n % 2]}\n" for n in range(4000))
    task = COIN | {"actions": {"s": ["untried", "unpriced", "known"]}}
    found = psrl.plan(task, write("log.csv", f"episode,step,{MOVE_HEADER},cost\n{rows}"), evidence="replay")
    assert (found.policy.probabilities("s"), found.estimated_cost) == ({"known": 1}, approx(7))


def test_when_nothing_certifies_it_says_the_least_p_where_walkers_ran_out_and_how_much_more(cli):
    psrl.save_problem(truth := scattered(), "task.json")
    safest = write("p.json", {"before": [[x, 0, 1] for x in range(150)]})
    for command in (["plan", "task.json"], ["certify", "task.json", safest]):
        flags = [*command, "--evidence", "replay", "--assume", "fixed-before", "--log"]
        short = cli(*flags, logged(truth, 3000), status=3)
        assert short["ran_out"][0]["walkers"] > 0 and cli(*flags, "log.csv", "--p", short["least_p"])
        assert cli(*flags, logged(truth, 2 * (3000 + short["more_episodes_needed"])))["status"] == "certified"


def test_a_counted_start_is_replayed_from_the_logged_starts(cli):
    plant.write_log(100_000, "plant.csv")
    cli("import", "plant.csv", "--goal", "done", "--unsafe", "trip", "--p", 0.02, "--out", "plant.json")
    cli("plan", "plant.json", "--log", "plant.csv", "--evidence", "replay", "--certificate", "c.json")
    document = unsealed("c.json")
    assert cli("verify", "c.json")["holds"] and len(document["starts"]) > 5000
    assert "logged starts" in cli("verify", write("changed.json", document | {"starts": None}), status=3)["reason"]


@pytest.mark.parametrize("suffix", ["lp", "dat"])
def test_the_capped_lp_exports_and_solves_by_hand(suffix, need):
    need("glpk")
    psrl.export("paper", f"m.{suffix}", model="replay", log=logged("paper", 3000))
    instance = psrl.replay_lp().create_instance(psrl.data_portal("paper", "replay", log="log.csv"))
    pyo.SolverFactory("glpk").solve(instance)
    assert by_hand(f"m.{suffix}", "replay") == approx(pyo.value(instance.objective), rel=1e-6)
    assert pyo.value(instance.objective) == approx(-0.396875, abs=0.03)


@pytest.mark.safety
def test_a_log_that_is_sorted_by_its_start_is_not_replayed():
    """The doomed starts all come first, so the stacks would hold none."""
    log = write("log.csv", STEP_HEADER + "".join(f"{n},0,{'b,go,u' if n < 400 else 'a,go,g'}\n" for n in range(4000)))
    found = psrl.plan(psrl.import_problem(log, goal="g", unsafe="u", p=0.5), log)
    assert found.risk_bound > 0.1 and "cannot be replayed" in found.advice
