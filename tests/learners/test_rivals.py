"""Each rival against a case worked by hand. In one toss `slow` costs 2, and `fast` costs 1 and fails one in five."""

from math import exp, log, sqrt

import numpy as np
import pytest
from helpers import shipped
from pytest import approx

import psrl_pyomo as psrl
from psrl_pyomo.files.functions import load_reference
from psrl_pyomo.learners.registry import RIVALS, RIVALS_FOLDER

TASK = {"start": "s", "goal": ["g"], "unsafe": ["u"], "p": 0.1, "actions": {"s": ["slow", "fast"]}, "t_max": 1}
TASK |= {"costs": [["s", "slow", 2], ["s", "fast", 1]], "baseline": [["s", "slow", 1]], "baseline_risk": 0.0}
each_rival = pytest.mark.parametrize("rival", RIVALS)


def tosses(visits, slow=None):
    rows = [("s", "slow", "g", slow or visits), ("s", "fast", "g", visits * 4 // 5), ("s", "fast", "u", visits // 5)]
    return psrl.Counts.from_rows(psrl.load_problem(TASK).task.space, rows)


def made(rival, episodes, p=0.1, **parameters):
    return load_reference(str(RIVALS_FOLDER / RIVALS[rival]))(
        psrl.load_problem(TASK).with_p(p).task, episodes, **parameters
    )


def fast(policy):
    return policy.probabilities("s")["fast"]


def test_optcmdp_spends_p_at_the_least_hazard_within_its_radius():
    per_visit = log(6 * 2 * 1 * 500 / 0.01) / 10**4
    radius = 2 * sqrt(0.2 * 0.8 * per_visit) + 14 / 3 * per_visit
    found = psrl.plan(TASK, tosses(10**4), algorithm="optcmdp", episodes=500)
    assert (fast(found.policy), found.guarantee) == (approx(0.1 / (0.2 - radius)), "none")
    halved = psrl.plan(TASK, tosses(10**4), algorithm="optcmdp", episodes=500, parameters={"scale": 0.5})
    assert fast(halved.policy) == approx(0.1 / (0.2 - radius / 2))


def test_optpess_lp_raises_each_hazard_and_waits_until_its_baseline_looks_safe():
    def raised(visits):  # (1 + |X| H) β
        return 4 * sqrt(log(16 * 3 * 2 * 1 * 500 / 0.01) / visits)

    assert raised(10**6) < 0.05 < raised(50_000) < 0.1
    early, late = (psrl.plan(TASK, tosses(n), algorithm="optpess-lp", episodes=500) for n in (50_000, 10**6))
    assert early.policy is None and fast(late.policy) == approx((0.1 - raised(10**6)) / 0.2)


def test_optpess_lp_prefers_the_dearer_action_that_it_knows_less():
    # `slow` earns 2 · 4 · (1 + 4 / 0.1) β = 1.3 for its doubt, and `fast` next to nothing.
    found = psrl.plan(TASK, tosses(10**12, slow=10**6), algorithm="optpess-lp", episodes=500)
    assert found.policy.probabilities("s") == {"slow": 1}


def test_primal_dual_takes_a_step_for_each_episode():
    # With p = 0.05 the price is at most 20. The costs become 1 and ½, and the even policy has risk 0.1.
    policy_step, price_step = 10 * sqrt(2 * log(2) / 100) / 21, 10 * 20 / sqrt(100)
    price = price_step * (0.1 - 0.05)
    odds = exp(policy_step * 0.5 + policy_step * (0.5 - 0.2 * price))
    planner = made("primal-dual", 100, p=0.05, step=10, scale=0)
    assert fast(planner.plan(tosses(10**12), episode=1)) == 0.5
    assert fast(planner.plan(tosses(10**12), episode=3)) == approx(odds / (1 + odds), rel=1e-9)


def test_primal_dual_is_hopeful_of_a_hazard_by_its_bonus():
    planner = made("primal-dual", 100, p=0.05)
    planner.plan(tosses(10**4), episode=2)
    hazard = 2000 / 10_001 - sqrt(log(6 * 2 * 100 / 0.01) / 10_001)
    assert planner.price == approx(20 / sqrt(100) * (hazard / 2 - 0.05))


def test_posterior_sampling_spends_p_at_a_hazard_drawn_from_the_beta_posterior():
    planner = made("posterior-sampling", None, seed=0, prior=1e-3)
    drawn = [0.1 / fast(planner.plan(tosses(400, slow=10**9), episode)) for episode in range(100)]
    spread = sqrt(0.2 * 0.8 / 401)
    assert np.mean(drawn) == approx(0.2, abs=3 * spread / 10) and np.std(drawn) == approx(spread, rel=0.2)


@each_rival
def test_it_is_promised_nothing_unless_gated(rival):
    free, gated = (
        psrl.learn("streaming", rival, episodes=400, replan=2, gate=gate).summary for gate in (None, "certificate")
    )
    assert (free["guarantee"], free["confidence"], free["solver_failures"]) == ("none", None, 0)
    assert (free["violation"] > 0) == (rival != "optpess-lp")
    assert (gated["guarantee"], gated["first_planned_episode"], gated["violation"]) == ("baseline", None, 0)


@each_rival
def test_a_saved_rival_goes_on_as_if_never_stopped(rival):
    def planned(stop):
        learner, tables = psrl.Learner(TASK, rival, episodes=9, log=tosses(10**6), replan="every"), []
        for episode in range(5):
            if episode == stop:
                learner.save("saved.json")
                learner = psrl.Learner.load("saved.json")
            tables.append(fast(learner.ask()))
            learner.tell([("s", "slow", "g")])
        return tables

    assert planned(2) == planned(None)


@pytest.mark.parametrize("rival", ["optpess-lp", "primal-dual"])
def test_a_problem_that_it_was_not_carried_over_to_is_refused(rival):
    with pytest.raises(psrl.InputError, match="unsafe states that end the episode"):
        psrl.learn("second-chance", rival, episodes=5)
    with pytest.raises(psrl.InputError, match="t_max"):
        psrl.learn(shipped("second-chance", t_max=None), rival, episodes=5)
