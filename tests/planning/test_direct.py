"""The direct route, and the linear algebra that large models rest on."""

import json
import subprocess
import sys

import numpy as np
import oracles
import pytest
from helpers import sampled, write
from large_problems import corridor, scrambled
from pytest import approx
from random_problems import random_document
from small_problems import LIMITED_DASH

import psrl_pyomo as psrl
from psrl_pyomo.learners.proposal import safest_policy
from psrl_pyomo.mdp import graphs as linear_systems
from psrl_pyomo.mdp.evaluation import Chain
from psrl_pyomo.planning import policy_iteration
from psrl_pyomo.planning.frontier import Frontier
from psrl_pyomo.proofs.worst_case import WorstCase
from psrl_pyomo.solvers import highs


@pytest.mark.parametrize("seed", range(25))
def test_it_agrees_with_the_reference_route_and_a_dense_lp(seed):
    points = psrl.sweep(document := random_document(seed), points=3)
    p = points[len(points) // 2].p * (1 + 1e-6) + 1e-9
    direct, reference = (psrl.solve(document, p=p, route=route) for route in ("direct", "portal"))
    assert (direct.route, reference.route) == ("direct", "portal") and direct.risk <= p
    assert direct.cost == approx(reference.cost, rel=1e-6) == oracles.optimum(document, p)
    assert direct.lower_bound == approx(direct.cost, rel=1e-6) and direct.prices == approx(reference.prices)


def test_it_is_the_default_only_for_a_large_problem_with_nothing_named_or_changed():
    problem = psrl.load_problem(corridor(1500))
    assert (psrl.solve(problem).route, psrl.solve(problem).cost) == ("direct", approx(0.25 + 0.75 * 1500))
    for named in ({"lp_solver": "highs"}, {"config": {"solvers": {"lp": "highs"}}}, {"customize": lambda model: None}):
        assert psrl.solve(problem, **named).route == "compiled"
    assert psrl.solve("paper").route == "compiled"
    for refused in ({"customize": lambda model: None}, {"deterministic": True}, {"problem": LIMITED_DASH}):
        with pytest.raises(psrl.InputError, match='`route="direct"`'):
            psrl.solve(**{"problem": "paper", "route": "direct"} | refused)


def test_the_dual_check_fails_when_policy_iteration_stops_early(monkeypatch):
    problem = psrl.load_problem(scrambled(80))
    best = psrl.solve(problem, route="direct").cost
    monkeypatch.setattr(policy_iteration, "_noise", lambda values: np.full(len(values), 0.05))
    with pytest.raises(psrl.SolverError, match="could not prove"):
        psrl.solve(problem, route="direct")
    assert best == approx(oracles.optimum(scrambled(80), 0.1), rel=1e-6)


@pytest.mark.parametrize("back", [0.0, 0.1])
def test_a_long_corridor_takes_few_evaluations(back, monkeypatch):
    """Walking takes 1 / (1 − 2 back) steps for each state, less what the wall at 0 saves."""
    calls, solver = [], Chain.solver
    monkeypatch.setattr(Chain, "solver", lambda *given, **keys: calls.append(1) or solver(*given, **keys))
    walking = 6000 / (1 - 2 * back) - 2 * back * (1 - back) / (1 - 2 * back) ** 2
    assert psrl.solve(corridor(6000, back)).cost == approx(0.25 + 0.75 * walking) and len(calls) < 30


def test_a_gain_is_carried_along_a_path_from_the_worst_start(monkeypatch):
    problem, calls, solver = psrl.load_problem(corridor(6000)), [], Chain.solver
    frontier = Frontier(chain := Chain(problem.dynamics, problem.task.start), problem.task.costs)
    jumping = frontier.cheapest.chosen
    monkeypatch.setattr(Chain, "solver", lambda *given, **keys: calls.append(1) or solver(*given, **keys))
    values = policy_iteration.improve(chain, chain.hazard, frontier.usable, jumping)[1]
    assert values.max() == 0 and len(calls) < 8


@pytest.mark.safety
def test_an_iterative_solve_agrees_with_dense_algebra_and_is_not_believed_when_it_fails(monkeypatch):
    document, factorised = scrambled(1100), []
    policy, splu = psrl.load_problem(document).task.baseline, linear_systems.splu
    system, charges, share = np.eye(1100), np.zeros((1100, 2)), (0.85, 0.05, 0.05, 0.05)
    for x, a, cost in document["costs"]:
        charges[x, 0] += share[a] * cost
    for x, a, y, probability in document["transitions"]:
        charges[x, 1] += share[a] * probability * (y == "crash")
        if isinstance(y, int):
            system[x, y] -= share[a] * probability
    expected = tuple(np.linalg.solve(system, charges)[0])
    monkeypatch.setattr(linear_systems, "splu", lambda *given, **keys: factorised.append(1) or splu(*given, **keys))
    exact = psrl.evaluate(document, policy)
    assert (exact.cost, exact.risk) == approx(expected, rel=1e-13) and not factorised
    monkeypatch.setattr(linear_systems, "bicgstab", lambda system, right, **keys: (right * (1 + 1e-9), 0))
    exact = psrl.evaluate(document, policy)
    assert (exact.cost, exact.risk) == approx(expected, rel=1e-13) and factorised


def test_plan_by_the_direct_route_is_as_good_as_by_the_lp():
    problem = psrl.load_problem(scrambled(60))
    direct, by_lp = (psrl.plan(problem, sampled(problem, 10**5), route=route) for route in ("direct", "compiled"))
    assert psrl.verify(direct.certificate, problem).holds and direct.estimated_cost == approx(
        by_lp.estimated_cost, rel=0.01
    )


@pytest.mark.parametrize("visits", [10, 300, 10_000])
def test_the_quick_test_never_denies_a_bound_that_some_policy_has(visits):
    for seed in range(8):
        problem = psrl.load_problem(random_document(seed))
        worst = WorstCase(problem.task, sampled(problem, visits, seed))
        least = worst.bound(safest_policy(worst)[1])
        assert not worst.surely_above(least) and worst.surely_above(least / 2)


def test_a_learner_that_can_certify_nothing_seldom_plans():
    summary = psrl.learn("long-ledge", episodes=3000).summary
    assert summary["plans"] < 30 and summary["first_planned_episode"] is None


def test_solving_from_the_last_basis_changes_no_policy(monkeypatch):
    def history():
        return np.array([(row.cost, row.risk_bound) for row in psrl.learn("paper", "psrl", **keys).history()])

    keys = {"episodes": 300, "log": sampled("paper", 9000)}
    quick = history()
    monkeypatch.setattr(highs, "MAX_COLUMNS", 0)
    assert len(quick) == 300 and quick == approx(history(), rel=1e-9)


def test_the_direct_route_imports_no_pyomo():
    code = "import sys, psrl_pyomo; psrl_pyomo.solve('paper', route='direct'); sys.exit('pyomo' in sys.modules)"
    assert subprocess.call([sys.executable, "-c", code]) == 0


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"p": 0.05', '"p": 0.05, "p": 0.5', "'p' is listed twice"),
        ('[900, "walk", 901, 1.0]', '[900, "walk", 901, NaN]', "row 2701.*NaN is not a finite"),
        ('[900, "walk", 901, 1.0]', '[900, "walk", 901, true]', "row 2701.*not a finite"),
        ('[900, "walk", 901, 1.0]', '[900, "", 901, 1.0]', "row 2701: a name is empty"),
        ('[900, "walk", 901, 1.0]', '[900, "walk", 901]', "row 2701.*not of the form"),
        ('[900, "walk", 901, 1.0]', '[900, "walk" 901, 1.0]', "not valid JSON: Expecting ','"),
    ],
)
def test_a_long_file_gets_the_same_messages(old, new, cause):
    with pytest.raises(psrl.InputError, match=cause):
        psrl.load_problem(write("long.json", json.dumps(corridor(1500)).replace(old, new)))
