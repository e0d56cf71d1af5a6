"""Further limits, budgets and prices on a known model."""

import modelling_oracles as oracle
import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import by_hand, small, write
from pytest import approx

import psrl_pyomo as psrl

# Each action is free of one ill. With shares w of them: risk 0.4 w_dash, waste 0.5 w_dump, fuel 10 w_walk.
THREE = small(
    [
        ("s", "walk", "g", 1),
        ("s", "dash", "g", 0.6),
        ("s", "dash", "u", 0.4),
        ("s", "dump", "g", 0.5),
        ("s", "dump", "w", 0.5),
    ],
    [("s", "walk", 10), ("s", "dash", 1), ("s", "dump", 4)],
    goal=["g", "w"],
    limits=[{"name": "waste", "states": ["w"], "p": 0.1}],
    budgets=[{"name": "fuel", "costs": [["s", "walk", 10]], "limit": 8}],
    baseline=[["s", "walk", 1]],
)
TIGHT = THREE | {"budgets": [THREE["budgets"][0] | {"limit": 5}]}


@pytest.mark.parametrize("solver", ["highs", "clarabel", "glpk", "ipopt", "scip", "cbc"])
def test_values_and_prices_are_as_worked_by_hand(solver, need, cli):
    """The shares are 0.55, 0.25 and 0.2. A unit of risk moves 2.5 from walking to dashing, and one of waste 2."""
    need(solver)
    write("idle.py", "def edit(model): pass")
    for edit in ([], ["--customize", "idle.py:edit"]):  # With an edit, the prices are the solver's own.
        found = cli("solve", write("p.json", THREE), "--lp-solver", solver, *edit)
        assert found["cost"] == approx(6.55) and found["risk"] <= 0.1 and found["limits"]["waste"] <= 0.1
        assert (found["limits"], found["budgets"]) == (approx({"waste": 0.1}), approx({"fuel": 5.5}))
        assert found["prices"] == approx({"risk": 22.5, "waste": 12, "fuel": 0}, abs=1e-4)


@pytest.mark.parametrize("seed", range(30))
def test_random_problems_agree_with_a_dense_lp_and_prices_with_finite_differences(seed):
    found = psrl.solve(document := oracle.limited_document(seed), route=("compiled", "portal")[seed % 2])
    best, bounds = oracle.lp_optimum(document), oracle.bounds(document)
    assert found.cost == approx(best, rel=1e-6) and not psrl.evaluate(document, found.policy).broken
    slopes = [(best - oracle.lp_optimum(document, bounds + 1e-7 * unit)) / 1e-7 for unit in np.eye(4)]
    assert list(found.prices.values()) == approx(slopes, rel=1e-4, abs=1e-5 * abs(best))


def test_random_problems_agree_with_storm():
    pytest.importorskip("stormpy")
    documents = (oracle.limited_document(seed, recoverable=False) for seed in range(40))
    binding = 0
    for document in [one for one in documents if min(row[2] for row in one["costs"]) >= 0][:12]:
        found = psrl.solve(document)
        assert found.cost == approx(oracle.storm_optimum(document), rel=1e-6)
        binding += sum(price > 0 for price in found.prices.values()) > 1
    assert binding >= 3


def test_a_conflict_names_each_limit_and_what_it_must_give(cli):
    """Walking must be 0.55, and fuel allows 0.5. Together: 0.25 (1 + t) + 0.2 (1 + t) + (5 + 10 t) / 10 = 1."""
    found = cli("solve", write("p.json", TIGHT), status=3)
    conflicts, t = found["conflicts"], 0.05 / 1.45
    assert {name: one["excess"] for name, one in conflicts.items()} == approx(
        {"risk": 0.02, "waste": 0.025, "fuel": 0.5}
    )
    assert [one["shared"] for one in conflicts.values()] == approx([0.1 * t, 0.1 * t, 10 * t])
    assert found["least_risk"] == approx(0.12) and not cli("check", "p.json", status=3)["feasible"]


def test_a_limit_that_has_no_part_in_a_conflict_is_not_named():
    rows = [["s", action, 1] for action in ("walk", "dash", "dump")]
    found = psrl.solve(THREE | {"budgets": [{"name": "steps", "costs": rows, "limit": 0.5}]})
    assert (
        list(found.conflicts) == ["steps"] and found.conflicts["steps"].least == approx(1) and found.least_risk is None
    )


def test_a_limit_of_zero_is_met_exactly():
    found = psrl.solve(THREE | {"limits": [THREE["limits"][0] | {"p": 0}]})
    assert found.limits == {"waste": 0} and found.cost == approx(7.75) and found.prices["waste"] == approx(12)


def test_evaluate_and_sweep_report_each(cli):
    found = cli("evaluate", write("p.json", THREE), "baseline")
    assert (found["budgets"], found["broken"], found["safe"]) == ({"fuel": 10}, ["fuel"], True)
    assert not cli("evaluate", "p.json", write("dump.json", {"before": [["s", "dump", 1]]}))["safe"]
    points = psrl.sweep(TIGHT, points=3)
    assert [at.p for at in points] == approx([0.12, 0.26, 0.4]) and points[0].budgets == approx({"fuel": 5}, rel=1e-5)
    assert [at.cost for at in points] == approx([6.1, 2.95, 1], rel=1e-5)


def test_sweep_takes_a_constraint(cli):
    write("c.py", "import pyomo.environ as pyo\ndef f(m): m.c = pyo.Constraint(expr=m.gamma['s', 'dash'] <= 0.5)")
    found = cli("sweep", write("p.json", THREE), "--customize", "c.py:f", "--points", 2)
    assert found["binds_below"] == approx(0.2) and found["points"][-1]["cost"] == approx(0.5 + 0.8 + 3)


@pytest.mark.parametrize("suffix", [".lp", ".mps", ".dat"])
def test_they_export(suffix, need):
    need("glpk")
    psrl.export(THREE, f"m{suffix}")
    assert by_hand(f"m{suffix}") == approx(6.55)


def test_they_survive_saving():
    psrl.save_problem("courier", "copy.json")
    assert psrl.evaluate("copy.json", "baseline") == psrl.evaluate("courier", "baseline")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"limits": [{"name": "a", "states": ["s"], "p": 0.1}]}, "has actions"),
        ({"limits": [{"name": "a", "states": ["x"], "p": 0.1}]}, "unknown state 'x'"),
        ({"limits": [{"name": "a", "states": [], "p": 0.1}]}, "no states"),
        ({"limits": [{"name": "a", "states": ["w"], "p": 2}]}, "from 0 to 1"),
        ({"limits": [{"name": "risk", "states": ["w"], "p": 0.1}]}, "name of its own"),
        ({"limits": [{"name": "fuel", "states": ["w"], "p": 0.1}]}, "name of its own"),
        ({"budgets": [{"name": "a", "costs": [["s", "fly", 1]], "limit": 1}]}, "budget 'a'.*no action 'fly'"),
        ({"horizon": 0}, "from 1 to"),
        ({"horizon": 2.5}, "whole number"),
    ],
)
def test_bad_keys_are_named(change, cause):
    with pytest.raises(psrl.InputError, match=cause):
        psrl.load_problem(THREE | change)


def other_flows(model):
    model.flow_before["s"].set_value(sum(model.gamma.values()) == 0.5)


@pytest.mark.parametrize(
    ("edit", "row"),
    [
        (other_flows, "flow_before"),
        (lambda m: m.risk_limit.deactivate(), "risk_limit"),
        (lambda m: m.limit_row.deactivate(), "limit_row"),
    ],
)
def test_an_edit_that_cannot_be_honoured_is_named_as_the_cause(edit, row):
    with pytest.raises(psrl.InputError, match=f"{row}.*cannot be honoured"):
        psrl.solve(THREE, customize=edit)


def test_visits_that_no_policy_makes_are_named_as_the_cause():
    def spin(model):
        model.spin = pyo.Constraint(expr=model.gamma["t", "spin"] >= 1)

    rows = [("s", "go", "g", 1), ("s", "aside", "t", 1), ("t", "spin", "t", 1), ("t", "go", "u", 1)]
    with pytest.raises(psrl.InputError, match="loop that no episode enters"):
        psrl.solve(small(rows, [("s", "aside", 1)]), customize=spin)
