import modelling_oracles as oracle
import numpy as np
import pytest
from helpers import STEP_HEADER, small, write
from pytest import approx
from random_problems import random_document
from scipy.optimize import minimize_scalar

import psrl_pyomo as psrl
from psrl_pyomo.playing.simulator import HorizonSimulator

# Finishing earns 10. Waiting finishes half of the time, and jumping always but for a risk of 0.2.
LATE = small(
    [("s", "wait", "s", 0.5), ("s", "wait", "g", 0.5), ("s", "jump", "g", 0.8), ("s", "jump", "u", 0.2)],
    [("s", "wait", -5), ("s", "jump", -8)],
    horizon=3,
    baseline=[["s", "wait", 1]],
)
# A slip passes through `unsafe@s`, which is no step. So there are three tries, each of which slips half of the time.
SLIPS = small(
    [("s", "go", "unsafe@s", 0.5), ("s", "go", "s", 0.5), ("unsafe@s", "continue", "s", 1)],
    [("s", "go", 1)],
    unsafe=["unsafe@s"],
    horizon=3,
    p=1,
)


def test_the_best_policy_waits_and_then_jumps_and_saves_in_both_forms(cli):
    found = cli("solve", write("p.json", LATE), "--policy", "policy.json")
    assert (found["cost"], found["risk"]) == approx((-5 - 2.5 - 2, 0.05))
    psrl.save_policy(psrl.load_policy("policy.json", LATE), "policy.csv")
    controller = psrl.load_policy("policy.csv", LATE).controller()
    assert [controller.act("s") for _ in range(3)] == ["wait", "wait", "jump"]
    with pytest.raises(psrl.InputError, match="episode is over"):
        controller.act("s")
    assert cli("evaluate", "p.json", "policy.csv")["length"] == approx(1.75)


@pytest.mark.safety
def test_a_policy_by_step_is_not_taken_for_another_horizon_or_for_one_table():
    policy = psrl.solve(LATE).policy
    for horizon in (None, 4):
        with pytest.raises(psrl.InputError, match="horizon of 3"):
            psrl.evaluate(LATE | {"horizon": horizon}, policy)
    with pytest.raises(psrl.InputError, match="a single table"):
        psrl.certify(LATE, policy, write("log.csv", STEP_HEADER + "1,0,s,wait,g\n"), evidence="replay")


@pytest.mark.parametrize("seed", range(15))
def test_random_problems_agree_with_backward_induction(seed):
    """The least cost under the limit is the largest, over prices, of backward induction's value less price · p."""
    document = random_document(seed) | {"horizon": 1 + seed % 7}
    free = psrl.solve(document)
    assert free.cost == approx(oracle.backward_induction(document, 0))
    p = (free.risk + psrl.check(document).least_risk) / 2 + 1e-6
    found, scale = psrl.solve(document, p=p), abs(free.cost)
    dual = minimize_scalar(
        lambda x: scale * np.sinh(x) * p - oracle.backward_induction(document, scale * np.sinh(x)),
        bounds=(0, 20),
        options={"xatol": 1e-12},
    )
    exact = psrl.evaluate(document, found.policy)
    assert found.cost == approx(-dual.fun, rel=1e-6) and (exact.cost, exact.risk) == approx((found.cost, found.risk))


def test_passing_through_an_unsafe_move_takes_no_step():
    problem, found = psrl.load_problem(SLIPS), psrl.solve(SLIPS)
    assert (found.cost, found.risk) == approx((3, 7 / 8))
    for policy in (found.policy, found.policy.steps[0]):
        exact, batch = psrl.evaluate(problem, policy), HorizonSimulator(problem, 0, 100).play(policy, 0, 50)
        assert (exact.cost, exact.risk) == approx((3, 7 / 8))
        assert np.bincount(batch.episode, batch.cost).tolist() == [3] * 50


def test_frozenlake_warns_of_its_time_limit_and_takes_it_as_the_horizon(cli):
    found = cli("import", "gymnasium:FrozenLake-v1", "--env-arg", "map_name=8x8", "--out", "lake.json")
    assert found["time_limit"] == 100 and "time limit of 100" in " ".join(found["warnings"])
    promised = cli("solve", "lake.json")
    assert promised["cost"] == approx(-1) and "cuts this policy" in promised["warnings"][0]
    cli("import", "gymnasium:FrozenLake-v1", "--horizon", "env", "--p", 1, "--out", "timed.json")
    timed, table = cli("solve", "timed.json"), psrl.load_problem("timed.json")
    to_go = np.zeros(table.task.space.n_states)
    for _ in range(100):
        outlook = (table.task.costs + table.dynamics.expect(to_go)).reshape(-1, 4)
        to_go[table.task.space.acting] = outlook.min(axis=1)
    assert timed["cost"] == approx(table.task.start @ to_go) and not timed["warnings"]


def test_the_portfolio_learns_a_policy_by_step_and_resumes(cli):
    psrl.learn(LATE, "portfolio", episodes=2500, out="run", figures=False)
    run = psrl.learn(LATE, episodes=6000, out="run", resume=True, figures=False)
    assert run.summary["cut_episodes"] == 0 and run.summary["max_risk"] <= 0.1
    assert run.summary["regret"] == approx(psrl.learn(LATE, "portfolio", episodes=6000).summary["regret"])
    assert psrl.evaluate(LATE, "run/policy.json").cost < -9.4  # No policy that ignores the step gets under −9.
    assert cli("verify", "run", "--problem", write("p.json", LATE))["holds"]
    assert not psrl.verify("run", LATE | {"horizon": 4}).holds


@pytest.mark.safety
def test_a_logged_episode_that_reaches_the_horizon_is_no_failure_but_a_shorter_one_is():
    def bound(steps, horizon):
        rows = [
            f"{e},{t},s,wait,s\n" if e % 8 == 1 else f"{e},0,s,wait,g\n"
            for e in range(800)
            for t in range(steps if e % 8 == 1 else 1)
        ]
        log = write("log.csv", STEP_HEADER + "".join(rows))
        return psrl.certify(LATE | {"horizon": horizon}, "logged", log, evidence="episodes").risk_bound

    assert bound(3, 3) < 0.02 and bound(2, 3) > 1 / 8 and bound(3, None) > 1 / 8
