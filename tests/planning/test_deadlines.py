"""Backward induction, and `discount`."""

import modelling_oracles as oracle
import numpy as np
import pytest
from helpers import small, write
from pytest import approx
from scipy.optimize import linprog

import psrl_pyomo as psrl
from psrl_pyomo.mdp import horizon

# Each step of "work" earns 1 and crashes one time in a hundred.
ENDLESS = small([("s", "work", "s", 0.99), ("s", "work", "u", 0.01), ("s", "rest", "s", 1)], [("s", "work", -1)])
ENDLESS |= {"goal": [], "horizon": 50, "discount": 0.9}
WORK = {"before": [["s", "work", 1]]}


def stepwise_lp(document):
    """The LP over steps, written out here."""
    _, leaving, arriving, start, rows = oracle.measures(document)
    steps = document["horizon"]
    flow = np.kron(np.eye(steps), leaving) - np.kron(np.eye(steps, k=-1), arriving)
    costs = np.kron(document.get("discount", 1) ** np.arange(steps), rows[0])
    costs, entering = costs + document.get("accident_cost", 0) * np.tile(rows[1], steps), np.zeros(len(flow))
    entering[: len(start)], scale = start, np.abs(costs).max()
    found = linprog(costs / scale, np.tile(rows[1:], steps), oracle.bounds(document), flow, entering)
    return found.fun * scale if found.success else None


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.parametrize("route", ["direct", "compiled"])
def test_each_route_agrees_with_an_lp_over_steps(seed, route):
    document = oracle.limited_document(seed) | {"horizon": 2 + seed % 6}
    document |= {"discount": 0.8} if seed % 3 else {}
    document |= {"limits": [], "budgets": []} if seed % 2 else {}
    document |= {"accident_cost": 3 * max(abs(row[2]) for row in document["costs"])} if seed % 5 == 1 else {}
    found, best = psrl.solve(document, route=route), stepwise_lp(document)
    assert found.cost == (best and approx(best, rel=2e-6))
    if best is not None:
        exact = psrl.evaluate(document, found.policy)
        assert not exact.broken and (exact.cost, exact.risk) == approx((found.cost, found.risk))


@pytest.mark.safety
def test_the_risk_is_never_discounted():
    exact = psrl.evaluate(ENDLESS, WORK)
    assert exact.risk == approx(1 - 0.99**50)
    assert exact.cost == approx(-(1 - 0.891**50) / (1 - 0.891))
    assert psrl.evaluate(ENDLESS | {"accident_cost": 10}, WORK).cost == approx(exact.cost + 10 * exact.risk)


def test_with_a_discount_the_risk_is_spent_early():
    found = psrl.solve(ENDLESS | {"p": 1 - 0.99**10}, route="direct")
    assert found.cost == approx(-(1 - 0.891**10) / (1 - 0.891)) and found.solver == "backward induction"
    assert found.policy.probabilities("s", 9)["work"] == approx(1) == found.policy.probabilities("s", 10)["rest"]


def test_a_long_horizon_is_never_unrolled(monkeypatch):
    monkeypatch.setattr(horizon, "MAX_UNROLLED_PAIRS", 10)
    long = ENDLESS | {"horizon": 2000}
    assert psrl.solve(long).risk == approx(0.1) and psrl.sweep(long, p=[0.01])[0].cost == approx(-1)
    with pytest.raises(psrl.InputError, match="The direct route takes more"):
        psrl.solve(long, route="compiled")


def test_played_episodes_are_discounted_too():
    sure = small([("s", "work", "s", 1), ("s", "rest", "u", 1)], [("s", "work", 2)], goal=[], horizon=3, discount=0.5)
    played = psrl.certify(sure, WORK, episodes=500, seed=0)
    assert played.mean_cost == approx(2 + 1 + 0.5)


def test_it_is_saved_with_the_problem():
    psrl.save_problem(psrl.load_problem(write("a.json", ENDLESS)), "b.json")
    assert psrl.load_problem("b.json").task.discount == 0.9


@pytest.mark.parametrize("keys", [{"horizon": None}, {"discount": 0}, {"discount": 1.5}])
def test_a_discount_needs_a_horizon_and_a_value_up_to_one(keys):
    with pytest.raises(psrl.InputError, match="discount"):
        psrl.load_problem({key: value for key, value in (ENDLESS | keys).items() if value is not None})
