import json
import subprocess
import sys
from dataclasses import replace
from decimal import Decimal, localcontext
from fractions import Fraction
from itertools import product
from math import comb
from pathlib import Path

import numpy as np
import oracles
import pytest
from helpers import DATA, MANY, PUBLIC, needs_public, sampled, shipped, small, without_model, write
from pytest import approx
from random_problems import random_learning_problem

import psrl_pyomo as psrl
from psrl_pyomo.formats.logs import read_counts
from psrl_pyomo.safety import worst_case
from psrl_pyomo.safety.adversary import outcome_values
from psrl_pyomo.safety.intervals import confidence_intervals, limits
from psrl_pyomo.safety.verification import _worst_step


@pytest.mark.parametrize("visits", [1, 2, 7, 100, 3000])
def test_intervals_are_tight_and_rounded_outwards(visits):
    hits = np.unique([0, 1, visits // 3, visits - 1, visits])
    lower, upper = limits(hits.astype(float), np.full(len(hits), float(visits)), np.log(1e-5))
    with localcontext(prec=80):
        for k, low, high in zip(hits.tolist(), lower.tolist(), upper.tolist(), strict=True):
            # B(k + ½, n − k + ½) / B(½, ½), exactly.
            mixture = Decimal(comb(2 * k, k) * comb(2 * (visits - k), visits - k)) / (4**visits * comb(visits, k))
            for end in {low, high} - {0.0, 1.0}:
                ratio = Decimal(end) ** k * (1 - Decimal(end)) ** (visits - k) / (mixture * Decimal("1e-5"))
                assert 0.999 < ratio < 1
            assert low <= k / visits <= high
            assert (low == 0, high == 1) == (k == 0, k == visits)


def test_intervals_at_huge_counts():
    hits, visits = np.array([0, 3, 4e11, 1e12]), np.full(4, 1e12)
    lower, upper = limits(hits, visits, np.log(1e-6))
    expected = np.array([oracles.interval(k, 1e12, 1e-6) for k in hits])
    assert (lower <= expected[:, 0]).all() and (upper >= expected[:, 1]).all()
    assert upper - lower == approx(expected[:, 1] - expected[:, 0], rel=0.05)


def test_the_number_of_entries_comes_from_the_declarations_alone():
    task = psrl.load_problem(shipped("paper", support=[["1", "1", "2"], ["1", "1", "3"]])).task
    intervals = confidence_intervals(task, psrl.Counts.from_rows(task.space, [("3", "2", "5", 40)]))
    assert intervals.unseen == approx([0, 1, 1, 1, 1, oracles.interval(0, 40, 0.01 / (2 + 5 * 5))[1]])


def random_case(seed):
    problem, _ = random_learning_problem(seed)
    space, random = problem.task.space, np.random.default_rng(seed)
    visits = (10 ** random.uniform(2, 5, space.n_pairs)).astype(int) * (random.random(space.n_pairs) > 0.1)
    weights = random.random(space.n_pairs) ** 3
    table = weights / space.state_totals(weights)[space.pair_state]
    return problem, sampled(problem, visits, seed), psrl.Policy(space, table, table)


@pytest.mark.parametrize("dense_states", [300, 0])
@pytest.mark.parametrize("seed", range(20))
def test_worst_case_risk_agrees_with_an_independent_lp(seed, dense_states, monkeypatch):
    monkeypatch.setattr(worst_case, "DENSE_STATES", dense_states)
    problem, counts, policy = random_case(seed)
    found = psrl.certify(problem, policy, counts, p=1)
    expected = oracles.worst_case_risk(problem.task, counts, policy)
    assert expected - 1e-9 <= found.risk_bound <= expected + 2e-6
    assert psrl.evaluate(problem, policy).risk <= found.risk_bound
    assert psrl.verify(found.certificate).holds


@pytest.mark.parametrize("seed", range(10))
def test_the_verifiers_rounding_goes_against_the_certificate(seed):
    problem, counts, _ = random_case(seed)
    intervals = confidence_intervals(problem.task, counts)
    values = outcome_values(np.random.default_rng(seed).random(intervals.n_living) ** 4)
    for row, computed in enumerate(_worst_step(intervals, values)):
        bounds = dict.fromkeys(range(len(values)), (Fraction(0), Fraction(intervals.unseen[row])))
        for entry in np.flatnonzero(intervals.row == row):
            bounds[intervals.outcome[entry]] = Fraction(intervals.lower[entry]), Fraction(intervals.upper[entry])
        left, exact = 1 - sum(low for low, _ in bounds.values()), Fraction(0)
        for outcome in np.argsort(-values):
            low, high = bounds[outcome]
            exact += (low + min(left, high - low)) * Fraction(values[outcome])
            left -= min(left, high - low)
        assert exact <= Fraction(computed) <= exact + Fraction(1e-14)


@pytest.fixture
def certificate(cli):
    cli("plan", write("task.json", without_model(shipped("paper"))), "--log", MANY, "--certificate", "c.json")
    return json.loads(Path("c.json").read_text())


def set_count(document, move, count):
    document["counts"] = [row for row in document["counts"] if row[:3] != move] + [[*move, count]]


def set_row(document, state, rows):
    document["policy"]["before"] = [row for row in document["policy"]["before"] if row[0] != state] + rows


TAMPERING = {
    "riskier policy": (lambda c: set_row(c, "2", [["2", "1", 1.0]]), "2"),
    "row short of 1": (lambda c: set_row(c, "3", [["3", "1", 0.5]]), "3"),
    "row left out": (lambda c: set_row(c, "3", []), "3"),
    "negative weight": (lambda c: set_row(c, "3", [["3", "1", -1], ["3", "2", 2]]), "3"),
    "more accidents": (lambda c: set_count(c, ["3", "1", "4"], 45000), "3"),
    "less data": (lambda c: set_count(c, ["2", "2", "5"], 100), "2"),
    "lower W": (lambda c: c["W"].update({"3": c["W"]["3"] - 1e-8}), "3"),
    "W of NaN": (lambda c: c["W"].update({"2": float("nan")}), "2"),
    "negative W": (lambda c: c["W"].update({"1": -1}), "1"),
    "W left out": (lambda c: c["W"].pop("2"), "2"),
    "lower bound": (lambda c: c.update(risk_bound=c["risk_bound"] - 1e-12), "1"),
    "bound of NaN": (lambda c: c.update(risk_bound=float("nan")), "1"),
    "smaller delta": (lambda c: c.update(delta=0.001), "1"),
    "another start": (lambda c: c["problem"].update(start="3"), "3"),
    "smaller p": (lambda c: c.update(p=0.4), None),
}


@pytest.mark.parametrize("name", TAMPERING)
def test_a_changed_certificate_is_refused_naming_the_state(name, certificate, cli):
    assert cli("verify", "c.json")["holds"]
    change, state = TAMPERING[name]
    change(certificate)
    verdict = cli("verify", write("changed.json", certificate), status=3)
    assert (verdict["holds"], verdict["state"]) == (False, state)


def test_a_certificate_with_impossible_counts_is_bad_input(certificate, cli):
    certificate["problem"]["support"] = [["3", "1", "5"]]
    assert "outside `support`" in cli("verify", write("changed.json", certificate), status=2).stderr
    del certificate["problem"]["support"]
    certificate["counts"].append(certificate["counts"][0])
    assert "listed twice" in cli("verify", write("changed.json", certificate), status=2).stderr


def test_verifying_loads_no_modelling_layer_and_no_solver(certificate):
    code = "import sys, psrl_pyomo; assert psrl_pyomo.verify('c.json').holds; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"pyomo", "highspy", "clarabel"} & set(loaded)
    assert any("Markov" in line for line in certificate["assumptions"])


def test_plan_is_as_cheap_as_any_certified_policy_on_a_grid():
    problem, log = psrl.load_problem("paper"), DATA / "paper.few.csv"
    counts, found, costs = read_counts(problem.task, log), psrl.plan(problem, log), []
    estimated = shipped("paper", transitions=[[x, a, y, hits / 500] for x, a, y, hits in counts.rows()])
    for first, third in product(np.linspace(0, 1, 11), np.linspace(0.5, 1, 26)):
        table = {"1": {"1": first, "2": 1 - first}, "2": {"2": 1}, "3": {"1": third, "2": 1 - third}}
        policy = psrl.Policy.from_tables(problem.task.space, table)
        if psrl.certify(problem, policy, counts).status == "certified":
            costs.append(oracles.evaluation(estimated, policy)[0])
    assert found.estimated_cost == approx(oracles.evaluation(estimated, found.policy)[0])
    assert found.estimated_cost <= min(costs) + 1e-4
    assert found.risk_bound == approx(0.5, abs=1e-3)


def test_the_least_p_can_be_certified_and_nothing_much_less(cli):
    flags = ["plan", "paper", "--log", DATA / "paper.few.csv"]
    refused = cli(*flags, "--p", 0.01, "--certificate", "c.json", status=3)
    assert refused["status"] == "uncertified" and not Path("c.json").exists()
    assert cli(*flags, "--p", refused["least_p"])["status"] == "certified"
    cli(*flags, "--p", refused["least_p"] * 0.999, status=3)


def test_needs_data_names_the_thin_pair_on_the_way():
    moves = [("s", "go", "t", 1), ("t", "go", "g", 1), ("far", "go", "u", 1)]
    found = psrl.plan(small(moves), sampled(small(moves), [10**6, 20, 5]))
    assert (found.needs_data[0].state, found.needs_data[0].visits) == ("t", 20)
    assert "far" not in [need.state for need in found.needs_data]
    assert psrl.plan(small(moves), sampled(small(moves), [10**6, int(20 * found.data_factor), 5])).status == "certified"


def test_deployment_takes_no_unknown_cost_or_outcome_for_a_cheap_one():
    task = {"start": "s", "goal": ["g"], "unsafe": ["u"], "p": 0.3, "actions": {"s": ["untried", "unpriced", "known"]}}
    log = write("log.csv", "state,action,next_state,count,cost\ns,unpriced,g,5000,\ns,known,g,5000,7\n")
    found = psrl.plan(task, log)
    assert (found.policy.probabilities("s"), found.estimated_cost) == ({"known": 1}, approx(7))


def test_deployment_refuses_a_policy_that_it_expects_never_to_end():
    moves = [("s", "go", "t", 0.01), ("s", "go", "g", 0.99), ("t", "spin", "t", 1), ("t", "leave", "g", 1)]
    document = small(moves, [("t", "leave", 5)])
    assert psrl.evaluate(document, psrl.plan(document, sampled(document, 10**5)).policy).ends
    trapped = small(moves[:3])
    assert psrl.plan(trapped, sampled(trapped, 10**5)).reason == "no certified policy is seen to end"


def test_certify_the_baseline_the_log_and_a_file(cli):
    assert 0.0872 < cli("certify", "paper", "baseline", "--log", MANY, "--certificate", "c.json")["risk_bound"] < 0.095
    assert cli("verify", "c.json")["holds"]
    uniform = write("p.json", {"before": [[x, a, 0.5] for x in "123" for a in "12"]})
    assert (
        cli("certify", "paper", "logged", "--log", MANY)["risk_bound"]
        == cli("certify", "paper", uniform, "--log", MANY)["risk_bound"]
    )
    assert cli("certify", "paper", uniform, "--log", MANY, "--p", 0.3, status=3)["risk_bound"] > 0.42


def test_plan_never_reads_the_true_model():
    problem = psrl.load_problem("paper")
    false = replace(problem, dynamics=replace(problem.dynamics, probability=problem.dynamics.probability * np.nan))
    assert psrl.plan(false, MANY).risk_bound == psrl.plan(problem, MANY).risk_bound


@needs_public
def test_a_rare_hazard_in_a_model_of_657_states_is_certified():
    problem = psrl.load_problem(PUBLIC / "zeroconf_small.json")
    found = psrl.plan(replace(problem, dynamics=None), sampled(problem, 3 * 10**7))
    assert psrl.evaluate(problem, found.policy).risk <= found.risk_bound <= 0.0003
    assert psrl.verify(found.certificate).holds
