"""Guaranteeing further limits: by the portfolio learner, by replay, by intervals and by counting."""

import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import oracles
import pyomo.environ as pyo
import pytest
from helpers import DATA, STEP_HEADER, sampled, small, unsealed, without_model, write
from pytest import approx

import psrl_pyomo as psrl
from psrl_pyomo.proofs import confidence as limits
from psrl_pyomo.proofs.book import ArmBook
from psrl_pyomo.proofs.certificate import Stacks
from psrl_pyomo.proofs.interval_verifier import LimitTask
from psrl_pyomo.proofs.portfolio import ArmProof
from psrl_pyomo.proofs.replay import try_fixed_policy
from psrl_pyomo.proofs.replay_verifier import Walk
from psrl_pyomo.proofs.shares import delta_of_each

pytestmark = pytest.mark.safety

# `dump` is cheap and safe, but wastes half of the time. The optimum plays it a fifth of the time, and costs 8.2.
WASTE = small(
    [("s", "walk", "g", 0.99), ("s", "walk", "u", 0.01), ("s", "dump", "g", 0.5), ("s", "dump", "w", 0.5)],
    [("s", "walk", 10), ("s", "dump", 1)],
    goal=["g", "w"],
    states=["s", "g", "u", "w"],
    limits=[{"name": "waste", "states": ["w"], "p": 0.1}],
    baseline=[["s", "walk", 0.98], ["s", "dump", 0.02]],
)
SIPPING = WASTE | {"budgets": [{"name": "ink", "costs": [["s", "dump", 1]], "limit": 0.1}]}


def logged(episodes, seed=0):
    random = np.random.default_rng(seed)
    dumps, draws = random.random((2, episodes))
    steps = np.where(dumps < 0.4, np.where(draws < 0.5, "dump,w", "dump,g"), np.where(draws < 0.01, "walk,u", "walk,g"))
    return write("log.csv", STEP_HEADER + "".join(f"{number},0,s,{step}\n" for number, step in enumerate(steps)))


def tampered(path, change):
    change(document := unsealed(path))
    return psrl.verify(write("changed.json", document))


def test_each_limit_has_an_equal_share_of_delta():
    assert delta_of_each(psrl.load_problem("courier").task) == approx(0.01 / 3)


def test_the_portfolio_keeps_each_limit_in_every_episode_and_proves_it():
    run = psrl.learn(WASTE, "portfolio", episodes=8000, out="run", figures=False)
    waste, verdict = run.summary["limits"]["waste"], psrl.verify("run", WASTE)
    assert waste["guarantee"] == "certified" and 0.07 < waste["max_true_value"] <= 0.1
    assert verdict.holds and psrl.evaluate(WASTE, run.policy).limits["waste"] <= verdict.limit_bounds["waste"] <= 0.1
    for change in (
        lambda c: c["limit_bounds"].update(waste=0.09),
        lambda c: c.pop("limit_bounds"),
        lambda c: c["problem"]["limits"][0].update(p=0.05),
        lambda c: c["limit_proofs"]["waste"].pop(),
        lambda c: [proof.update(failures=proof["failures"] + 5) for proof in c["limit_proofs"]["waste"]],
        lambda c: c.update(delta=0.009),
    ):
        assert not tampered("run/certificate.json", change).holds
    assert not psrl.verify("run", WASTE | {"limits": [{"name": "waste", "states": ["w", "u"], "p": 0.2}]}).holds


def test_the_limit_is_broken_when_arms_are_judged_by_their_frequency(monkeypatch):
    count = ArmBook.count

    def by_frequency(book, arm, *outcomes):
        count(book, arm, *outcomes)
        arm.limit_proofs = [ArmProof(arm.limit_failures[0] / arm.episodes)]

    monkeypatch.setattr(ArmBook, "count", by_frequency)
    monkeypatch.setattr(ArmBook, "refutation", lambda *_: None)
    runs = (psrl.learn(WASTE, "portfolio", episodes=600, seed=seed) for seed in range(3))
    assert any(run.summary["limits"]["waste"]["max_true_value"] > 0.1 for run in runs)


def test_a_budget_is_held_under_the_estimate_and_labelled_so():
    ink = psrl.learn(SIPPING, "portfolio", episodes=6000).summary["budgets"]["ink"]
    assert ink["guarantee"] == "estimate" and ink["bound"] is None and ink["true_value"] == approx(0.1, abs=0.02)


def test_a_baseline_that_breaks_a_limit_is_refused_or_refuted():
    careless = WASTE | {"baseline": [["s", "dump", 1]]}
    with pytest.raises(psrl.InputError, match="breaks the limit 'waste'"):
        psrl.Learner(careless, "portfolio")
    learner = psrl.Learner(without_model(careless), "portfolio")
    with pytest.raises(psrl.RefutedError, match="ended in the states of 'waste'"):
        for number in range(60):
            learner.tell([("s", learner.ask().controller().act("s"), "gw"[number % 2])])


def test_an_outcome_that_was_never_reported_counts_against_every_limit():
    learner = psrl.Learner(WASTE, "portfolio")
    with learner.episode() as episode:
        episode.act("s")
    learner._loop.planner._settle_round()
    assert learner._loop.planner._arms[0].limit_failures == [1]


def test_walkers_fail_a_limit_in_its_states_at_an_empty_stack_and_for_each_doubtful_entry():
    task = psrl.load_problem(WASTE).task
    dump, targets = psrl.Policy.from_tables(task.space, {"s": {"dump": 1}}), list(map(task.space.state, "gwugg"))
    stacks = Stacks(np.array([0, 5]), np.array(targets), None)
    for doubtful, failing in ((0, 3), (1, 4)):
        walk = Walk(task, dump, replace(stacks, doubtful=doubtful))
        assert (walk.failures(7), walk.limit_failures()) == (3, [failing])


def test_plan_proves_each_limit_by_replay(cli):
    found = cli(
        "plan",
        write("p.json", without_model(WASTE)),
        "--log",
        logged(20_000),
        "--evidence",
        "replay",
        "--certificate",
        "c.json",
    )
    exact, waste = psrl.evaluate(WASTE, psrl.load_certificate("c.json").policy), found["limits"]["waste"]
    assert (found["evidence"], waste["guarantee"]) == ("replay", "certified") and exact.cost < 9
    assert exact.limits["waste"] <= waste["bound"] <= 0.1 and psrl.verify("c.json", WASTE).holds
    for change in (
        lambda c: c["limit_bounds"].update(waste=waste["bound"] * 0.999),
        lambda c: c.update(doubtful=3),
        lambda c: c.update(doubtful=-3),
        lambda c: c["split"].update(candidates=c["split"]["candidates"] // 4),
    ):
        assert not tampered("c.json", change).holds


@pytest.mark.parametrize("evidence", ["replay", "intervals"])
def test_plan_holds_a_budget_under_the_estimate(evidence):
    found = psrl.plan(SIPPING, logged(20_000), evidence=evidence)
    assert 0.08 < found.budgets["ink"]["estimate"] <= 0.1 and found.budgets["ink"]["guarantee"] == "estimate"


def test_replayed_bounds_on_a_limit_hold_where_the_walkers_frequency_does_not():
    task, random = psrl.load_problem(WASTE | {"delta": 0.2}).task, np.random.default_rng(0)
    half, below = psrl.Policy.from_tables(task.space, {"s": {"dump": 1}}), []
    for _ in range(60):
        targets = np.where(random.random(100) < 0.5, task.space.state("w"), task.space.state("g"))
        trial = try_fixed_policy(task, half, Stacks(np.array([0, 100]), targets, None))
        below.append((trial.limit_bounds[0] < 0.5, (targets == task.space.state("w")).mean() < 0.5))
    bounds, frequencies = np.mean(below, axis=0)
    assert bounds <= 0.1 < frequencies


@pytest.mark.parametrize("evidence", ["best", "replay"])
def test_a_policy_that_breaks_a_limit_is_not_certified(evidence):
    found = psrl.certify(
        WASTE,
        write("dump.json", {"before": [["s", "dump", 1]]}),
        logged(4000),
        evidence=evidence,
        assume="fixed-before",
    )
    assert (found.status, found.certificate) == ("uncertified", None) and "other limits" in found.reason


def test_a_limits_interval_bound_is_the_upper_limit_at_its_share_of_delta():
    rows = [("s", "walk", "g", 990), ("s", "walk", "u", 10), ("s", "dump", "g", 950), ("s", "dump", "w", 50)]
    space = psrl.load_problem(WASTE).task.space
    dump = psrl.Policy.from_tables(space, {"s": {"dump": 1}})
    found = psrl.certify(without_model(WASTE), dump, psrl.Counts.from_rows(space, rows))
    level = 0.01 / 2 / (2 * 3)  # Two claims, and for each two pairs of three outcomes.
    assert found.limits["waste"]["bound"] == approx(oracles.interval(50, 1000, level)[1], rel=0.02)
    assert found.limits["waste"]["bound"] >= oracles.interval(50, 1000, level)[1]
    assert found.risk_bound >= oracles.interval(0, 1000, level)[1]


def test_plan_proves_each_limit_by_intervals_and_no_weaker_proof_passes():
    found = psrl.plan(without_model(WASTE), sampled(WASTE, 5000))
    waste, exact = found.limits["waste"], psrl.evaluate(WASTE, found.policy)
    assert waste["guarantee"] == "certified" and 0.085 < exact.limits["waste"] < 0.0999 < waste["bound"] <= 0.1
    psrl.save_certificate(found.certificate, "c.json")
    assert psrl.verify("c.json", WASTE).holds and psrl.verify("c.json").unproved == ()
    whole = psrl.certify(WASTE | {"limits": []}, found.policy, sampled(WASTE, 5000)).certificate  # It has all of δ.
    psrl.save_certificate(whole, "whole.json")
    for change in (
        lambda c: c["limit_bounds"].update(waste=waste["bound"] * 0.999),
        lambda c: c["limit_W"]["waste"].update(s=c["limit_W"]["waste"]["s"] * 0.999),
        lambda c: c.pop("limit_W"),
        lambda c: c["problem"]["limits"][0].update(states=["w", "u"]),
        lambda c: c.update(delta=0.009),
        lambda c: c.update(risk_bound=whole.risk_bound, W=unsealed("whole.json")["W"]),
    ):
        assert not tampered("c.json", change).holds
    assert tampered("c.json", lambda c: (c.pop("limit_W"), c.pop("limit_bounds"))).unproved == ("waste",)


# After a trip the batch is reset to `s`, where `dump` wastes it: a limit is reached under either table.
RESETTING = WASTE | {"p": 0.6, "states": None, "baseline": [["s", "walk", 1], ["u", "reset", 1]]}
RESETTING["transitions"] = [
    ["s", "walk", "g", 0.5],
    ["s", "walk", "u", 0.5],
    *WASTE["transitions"][2:],
    ["u", "reset", "s", 1],
]


@pytest.mark.parametrize("horizon", [None, 4])
def test_a_limit_is_proved_under_both_tables_where_accidents_are_recovered_from(horizon):
    problem = psrl.load_problem(RESETTING | {"horizon": horizon})
    policy = psrl.Policy.from_tables(problem.task.space, {"s": {"walk": 1}}, {"s": {"dump": 1}})
    policy = policy if horizon is None else psrl.StepPolicy((policy,) * horizon)
    found = psrl.certify(problem, policy, sampled(problem, 10**6))
    assert found.status == "uncertified" and 0.25 < found.limits["waste"]["bound"] < 0.255  # ½ · ½, by hand.
    found = psrl.plan(problem, sampled(problem, 10**6))
    psrl.save_certificate(found.certificate, "c.json")
    assert 0.09 < psrl.evaluate(RESETTING, found.policy).limits["waste"] <= psrl.verify("c.json").limit_bounds["waste"]


def test_a_table_for_each_step_proves_no_limit_where_unsafe_moves_take_no_step(monkeypatch):
    moves = [("s", "go", "unsafe@t", 1), ("unsafe@t", "continue", "t", 1), ("t", "go", "w", 1)]
    keys = {"goal": ["w"], "unsafe": ["unsafe@t"], "p": 1, "horizon": 2, "limits": WASTE["limits"]}
    problem = psrl.load_problem(small(moves, **keys))
    policy = psrl.StepPolicy((psrl.Policy.from_tables(problem.task.space, {}),) * 2)
    assert psrl.evaluate(problem, policy).limits["waste"] == 1
    counts = sampled(problem, 10**4)
    assert psrl.certify(problem, policy, counts).limits["waste"]["bound"] == 1
    # The limit's own task runs out of steps before `w`, and so finds a W that is far too low.
    with monkeypatch.context() as patched:
        patched.setattr(LimitTask, "fits", lambda *_: True)
        forged = psrl.certify(problem, policy, counts).certificate
    assert "take no step of their own" in psrl.verify(forged).reason


@pytest.mark.parametrize("shrunk", [False, True])
def test_plans_by_intervals_keep_the_limit_and_break_it_if_the_intervals_are_shrunk(shrunk, monkeypatch):
    if shrunk:
        monkeypatch.setattr(
            limits, "limits", lambda k, n, _: (k / (n + 1e-9) * 0.999, np.minimum(k / (n + 1e-9) + 1e-3, 1))
        )
    plans = [psrl.plan(without_model(WASTE), sampled(WASTE, 400, seed)) for seed in range(12)]
    true = [psrl.evaluate(WASTE, one.policy).limits["waste"] for one in plans if one.status == "certified"]
    assert len(true) >= 10 and (max(true) > 0.1) == shrunk


@pytest.mark.parametrize("keys", [{}, {"algorithm": "psrl", "gate": "certificate"}])
def test_a_learner_proves_each_limit_in_every_episode_and_resumes(keys):
    problem = WASTE | {"t_max": 2}
    psrl.learn(problem, episodes=3000, out="run", figures=False, **keys)
    run = psrl.learn(problem, episodes=6000, out="run", resume=True, figures=False, **keys)
    waste = run.summary["limits"]["waste"]
    assert waste["guarantee"] == "certified" and 0.05 < waste["max_true_value"] <= 0.1
    assert psrl.verify("run", problem).limit_bounds["waste"] <= 0.1


def test_a_lost_outcome_may_be_a_limits_so_intervals_prove_nothing_after_it():
    log = write("lost.csv", re.sub("\n7,0,s,.*", "\n7,0,s,walk,s", Path(logged(20_000)).read_text()))
    problem = without_model(WASTE)
    with pytest.raises(psrl.InputError, match="may have ended in a limit's states"):
        psrl.certify(problem, "baseline", log)
    assert psrl.plan(problem, log).evidence == "replay"
    learner = psrl.Learner(WASTE)
    with pytest.raises(psrl.RefutedError, match="never reported"):
        with learner.episode() as episode:
            episode.act("s")
        learner.ask()


def test_the_logged_behaviour_is_certified_only_if_its_limits_are_counted_too():
    problem, log = without_model(WASTE), logged(4000)  # A fifth of its episodes end in waste.
    assert psrl.certify(problem, "logged", log).status == "uncertified"
    found = psrl.certify(problem | {"limits": [WASTE["limits"][0] | {"p": 0.3}]}, "logged", log)
    assert found.certificate.limit_failures == (Path(log).read_text().count(",w\n"),)
    psrl.save_certificate(found.certificate, "c.json")
    assert 0.2 < psrl.verify("c.json").limit_bounds["waste"] < 0.24 and psrl.verify("c.json").holds
    for change in (
        lambda c: c["limit_failures"].update(waste=c["limit_failures"]["waste"] + 1),
        lambda c: c.update(delta=0.009),
    ):
        assert not tampered("c.json", change).holds


def test_replay_refuses_limits_where_an_unsafe_state_has_actions():
    going_on = without_model(WASTE)
    going_on["actions"]["u"] = ["on"]
    with pytest.raises(psrl.InputError, match="every accident ends"):
        psrl.plan(going_on, logged(1000), evidence="replay")
    certificate = psrl.certify(WASTE, "baseline", logged(4000), evidence="replay", assume="fixed-before").certificate
    task = psrl.load_problem(going_on | {"states": list(certificate.task.space.states), "baseline": None}).task
    policy, stacks = psrl.Policy.from_tables(task.space, {"s": {"walk": 0.98, "dump": 0.02}}), certificate.stacks
    moved = replace(certificate, task=task, policy=policy, stacks=replace(stacks, sizes=np.r_[stacks.sizes, 0]))
    assert psrl.verify(certificate).holds and "end the episode" in psrl.verify(moved).reason


def little_waste(model):
    moves = [move for move in model.MOVES if move[2] == "w"]
    model.little = pyo.Constraint(expr=sum(model.probability[move] * model.gamma[move[:2]] for move in moves) <= 0.05)


@pytest.mark.parametrize("algorithm", ["certified", "psrl"])
def test_constraints_and_under_the_radii_limits_too_hold_only_under_the_estimate(algorithm, caplog):
    problem = WASTE | {"t_max": 1, "p": 0.5}
    keys = {"episodes": 2000, "log": sampled(problem, 100_000), "replan": 1.5}
    waste = psrl.learn(problem, algorithm, **keys).summary["limits"]["waste"]
    assert waste["guarantee"] == {"psrl": "estimate", "certified": "certified"}[algorithm]
    assert waste["true_value"] == approx(0.1, abs=0.003)
    little = psrl.learn(problem, algorithm, customize=little_waste, **keys).summary["constraints"]["little"]
    assert little["guarantee"] == "estimate" and little["true_value"] == approx(0.05, abs=0.002)
    assert ("does NOT guarantee" in caplog.text) == (algorithm == "psrl")


def test_a_limit_allows_for_a_counted_start():
    """All of 20 episodes began in `s`. One that began in `t` would surely be wasted."""
    moves = [("s", "go", "g", 1), ("t", "go", "w", 1), ("s", "go", "u", 0)]
    keys = {"goal": ["g", "w"], "p": 1, "limits": WASTE["limits"], "start_episodes": 20}
    problem = psrl.load_problem(small(moves, **keys))
    found = psrl.certify(problem, psrl.Policy.from_tables(problem.task.space, {}), sampled(problem, 10**5))
    assert found.limits["waste"]["bound"] > 1 - 0.01 ** (1 / 20)


def test_an_unsafe_move_into_a_limits_goal_counts_against_the_limit():
    environment = {"id": "plant:make", "unsafe_transitions": [["s", "dump", "w"]]}
    problem = without_model(WASTE) | {"p": 0.5, "environment": environment}
    found = psrl.certify(problem, "logged", logged(5000))
    assert found.status == "uncertified" and found.limits["waste"]["bound"] > 0.2 and found.data_factor is None


def test_a_flagged_step_into_a_limits_goal_is_not_lost_to_the_limit():
    (learner := psrl.Learner(WASTE)).ask()
    with pytest.raises(psrl.InputError, match="ends in the states of the limit 'waste'"):
        learner.tell([("s", "dump", "w", 1, {"unsafe": True})], terminated=True)


def test_a_run_whose_limits_were_only_estimated_resumes_and_says_so():
    shutil.copytree(DATA / "release-3" / "estimated-limits", "run")
    assert psrl.verify("run").unproved == ("scrap",)
    run = psrl.learn("run/problem.json", episodes=3000, out="run", resume=True, figures=False)
    assert run.summary["limits"]["scrap"]["guarantee"] == "estimate"
    assert psrl.verify("run").unproved == () and psrl.evaluate("run/problem.json", run.policy).limits["scrap"] <= 0.15


def test_a_replays_seed_needs_all_of_its_steps():
    found = psrl.certify(WASTE, "baseline", logged(3000), evidence="replay", assume="fixed-before").certificate
    stacks = replace(found.stacks, apart=found.stacks.apart[:3])
    assert "first 256 steps" in psrl.verify(replace(found, stacks=stacks, seed=stacks.seed)).reason


def test_a_logged_episode_that_stops_short_counts_against_each_limit():
    rows = "".join(f"{number},0,s,walk,{'g' if number else 's'}\n" for number in range(500))
    found = psrl.certify(without_model(WASTE), "logged", write("log.csv", STEP_HEADER + rows))
    assert found.certificate.limit_failures == (1,)


def test_a_certificate_with_no_bound_for_a_limit_is_not_within_its_limits():
    certificate = psrl.plan(WASTE | {"p": 0.1}, logged(5000), evidence="intervals").certificate
    assert certificate.within_limits and not replace(certificate, limit_bounds=()).within_limits
