"""The price of an accident, and policies that would crash on purpose."""

import hashlib
import re
from pathlib import Path

import pytest
from helpers import STEP_HEADER, by_hand, sampled, small, write
from pytest import approx
from small_problems import DASH, plant

import psrl_pyomo as psrl
from psrl_pyomo.display import percentage

# `dash` costs 1 and fails half of the time, so it is worth playing in place of `walk` only while 1 + c / 2 < 10.
# `slip` is an accident on the way, which is paid for once however often it happens.
SLIPPING = small(
    [("s", "slip", "u", 1), ("u", "again", "u", 0.5), ("u", "again", "g", 0.5), ("s", "walk", "g", 1)],
    [("s", "slip", 1), ("s", "walk", 10)],
    baseline=[["s", "walk", 1]],
    t_max=5,
)


@pytest.mark.parametrize("keys", [{}, {"route": "direct"}, {"route": "portal"}, {"lp_solver": "clarabel"}])
@pytest.mark.parametrize("horizon", [None, 3])
@pytest.mark.parametrize(
    ("problem", "price", "cost"), [(DASH, 6, 8.8), (DASH, 20, 10), (SLIPPING, 4, 9.5), (SLIPPING, 10, 10)]
)
def test_solve_and_evaluate_charge_it_once(problem, price, cost, horizon, keys):
    problem = problem | {"accident_cost": price, "horizon": horizon}
    found = psrl.solve(problem, **keys)
    assert (found.cost, found.objective, psrl.evaluate(problem, found).cost) == approx((cost,) * 3, rel=1e-6)


def test_it_is_stored_exported_and_seen_by_the_milp(need):
    need("glpk")
    psrl.save_problem(DASH | {"accident_cost": 6}, "dash.json")
    for name in ("model.lp", "model.dat"):
        psrl.export("dash.json", name)
        assert by_hand(name) == approx(8.8)
    assert [psrl.solve(DASH | {"accident_cost": price}, p=0.6, deterministic=True).cost for price in (6, 20)] == [4, 10]
    with pytest.raises(psrl.InputError, match="accident_cost is -1"):
        psrl.load_problem(DASH | {"accident_cost": -1})


@pytest.mark.parametrize(("price", "risk"), [(4, 0.1), (30, 0)])
@pytest.mark.parametrize("algorithm", ["certified", "portfolio", "psrl", "er-psrl"])
def test_every_learner_pays_it(algorithm, price, risk):
    problem, log = SLIPPING | {"accident_cost": price}, sampled(SLIPPING, 10**9)
    run = psrl.learn(problem, algorithm, episodes=1000, log=log, replan=None if algorithm == "portfolio" else 2)
    assert list(run.history())[-1].risk == approx(risk, abs=0.02)
    summary = run.summary
    assert summary["mean_cost"] == approx(10 + (price - 9) * summary["unsafe_episodes"] / 1000)


@pytest.mark.parametrize("evidence", ["intervals", "replay"])
def test_plan_pays_it(evidence):
    steps = ["walk,g", "dash,g", "walk,g", "dash,u"] * 2000
    log = write("log.csv", STEP_HEADER + "".join(f"{at},0,s,{step}\n" for at, step in enumerate(steps)))
    for price, dashes in ((6, True), (20, False)):
        found = psrl.plan(DASH | {"accident_cost": price}, log, evidence=evidence)
        exact = psrl.evaluate(DASH | {"accident_cost": price}, found)
        assert (exact.risk > 0.03) == dashes and found.estimated_cost == approx(exact.cost)
        assert found.logged_cost == approx(5.5 + price / 4)


def test_solve_and_plan_warn_of_a_certain_accident_that_is_played(caplog):
    psrl.solve(DASH), psrl.solve(SLIPPING | {"accident_cost": 30})
    assert "on purpose" not in caplog.text
    for call in (lambda: psrl.solve(SLIPPING), lambda: psrl.plan(SLIPPING, sampled(SLIPPING, 10**4))):
        caplog.clear()
        call()
        assert "on purpose" in caplog.text and "'slip' at 's'" in caplog.text


@pytest.mark.parametrize(("price", "crashes"), [(None, False), (0, True)])
def test_unpriced_the_portfolio_sees_no_gain_in_failing(price, crashes):
    step = 'reward, info = 9.0 * action - 10, {"unsafe": action == 1}'
    system = plant(step, p=0.2, candidates=["plant.py:bold"], accident_cost=price)
    for problem in (system, SLIPPING | {"accident_cost": price, "p": 0.2}):
        run = psrl.learn(problem, "portfolio", episodes=3000)
        last = list(run.history())[-10:]
        assert (sum(row.unsafe_episodes for row in last) > 0.1 * sum(row.episodes for row in last)) == crashes
        assert run.certificate.policy.names == ("baseline",) or max(one.bound for one in run.certificate.proofs) < 1


@pytest.mark.safety
def test_the_final_policy_has_only_arms_within_their_limit(cli):
    """The bold arm is cheap, and fails 30% of the time."""
    step = 'reward, info = 9.0 * action - 10, {"unsafe": self.np_random.random() < 0.3 * action}'
    problem = write("plant.json", plant(step, p=0.1, candidates=["plant.py:bold"]))
    for flags, arms in (([], 1), (["--arm-limit", "50%"], 2), (["--arm-limit", 0.2], 1)):
        cli("learn", problem, "--episodes", 2000, "--out", "run", "--resume", "--no-figures", *flags)
        assert len(psrl.open_run("run").policy.arms) == arms and psrl.verify("run").holds
    run = psrl.learn(problem, episodes=500, arm_limit=1e-4)
    assert run.certificate is None and run.policy.names == ("baseline",)


def test_an_arm_of_negligible_weight_is_dropped():
    for p, arms in ((0.00061, 1), (0.01, 2)):
        run = psrl.learn(DASH | {"p": p}, "portfolio", episodes=3000, log=sampled(DASH, [40_000, 4000]))
        assert min(run.policy.weights) >= 1e-3 and len(run.policy.arms) == arms


def test_the_safety_case_says_what_was_played_and_what_it_rests_on():
    step = 'reward, info = 9.0 * action - 10, {"unsafe": action == 1}'
    run = psrl.learn(plant(step, p=0.2, candidates=["plant.py:bold"], accident_cost=0), episodes=600)
    psrl.report(run.certificate, "case.html")
    page, crashes = (
        " ".join(re.sub("<[^>]*>", " ", Path("case.html").read_text()).split()),
        run.summary["unsafe_episodes"],
    )
    assert crashes > 20 and f"Of which were accidents {crashes} " in page
    assert f"plant.py:bold {crashes} {crashes} {crashes} 1 " in page and "This policy 10 The baseline 10" in page
    assert "a step whose info has" in page and hashlib.sha256(Path("plant.py").read_bytes()).hexdigest() in page


def test_small_chances_print_as_such():
    assert list(map(percentage, (0, 1e-4, 0.00123, 0.05, 1, 2e-12))) == [
        "0.0%",
        "0.010%",
        "0.12%",
        "5.0%",
        "100.0%",
        "2e-10%",
    ]


def test_one_early_crash_does_not_end_the_exploring():
    """A dash costs 1, or at worst about a walk's 10, so it is worth finding. Half the seeds crash on their first."""
    for seed in range(5):
        assert len(psrl.learn(DASH, "portfolio", episodes=1500, seed=seed).policy.arms) == 2
