import json

import numpy as np
import oracles
import pytest
from helpers import ANSWERS, PUBLIC, needs_public, shipped, small
from pytest import approx
from random_problems import random_document

import psrl_pyomo as psrl
from psrl_pyomo.playing.simulator import Simulator

PUBLIC_ANSWERS = json.loads((PUBLIC / "answers.json").read_text()) if PUBLIC.exists() else {}


@pytest.mark.parametrize("solver", ["highs", "glpk", "clarabel", "ipopt", "appsi_highs"])
@pytest.mark.parametrize("name", ANSWERS["known"])
def test_shipped_optima(name, solver, need):
    need(*{solver} - {"appsi_highs"})
    result = psrl.solve(name, lp_solver=solver)
    assert result.cost == approx(ANSWERS["known"][name]["optimal_cost"], rel=1e-6)
    assert result.risk <= result.p
    assert (result.cost, result.risk) == approx(oracles.evaluation(shipped(name), result.policy), rel=1e-9)


@pytest.mark.parametrize("name", ANSWERS["known"])
def test_shipped_baselines(name, cli):
    exact, expected = cli("evaluate", name, "baseline"), ANSWERS["known"][name]
    assert (exact["cost"], exact["risk"]) == approx((expected["baseline_cost"], expected["baseline_risk"]), rel=1e-8)


@needs_public
@pytest.mark.parametrize("solver", ["highs", "glpk"])
def test_small_public_models(solver, need):
    need(solver)
    for name, answer in PUBLIC_ANSWERS.items():
        if answer["states"] < 1000:
            result = psrl.solve(PUBLIC / name, lp_solver=solver)
            assert result.cost == approx(answer["optimal_cost"], rel=1e-6), name
            assert psrl.evaluate(PUBLIC / name, result.policy).risk <= answer["p"] + 1e-9
            assert psrl.check(PUBLIC / name).least_risk == approx(answer["least_risk"], abs=1e-10)


@needs_public
@pytest.mark.parametrize("name", ["coin4", "resource_15", "csma3_2", "zeroconf_large"])
def test_large_public_models(name):
    answer, problem = PUBLIC_ANSWERS[f"{name}.json.gz"], psrl.load_problem(PUBLIC / f"{name}.json.gz")
    exact = psrl.evaluate(problem, psrl.solve(problem).policy)
    assert exact.cost == approx(answer["optimal_cost"], rel=1e-6)
    assert exact.risk <= answer["p"] + 1e-9


@pytest.mark.parametrize("seed", range(40))
def test_optimum_evaluation_and_simulation_agree(seed):
    document = random_document(seed, recoverable=seed % 2 == 1)
    least, unbound = psrl.check(document).least_risk, psrl.solve(document).risk
    p = least + 0.4 * (unbound - least)
    result = psrl.solve(document, p=p, route=["compiled", "portal"][seed % 4 // 2])
    assert result.cost == approx(oracles.optimum(document, p + 1e-13), rel=1e-6)
    assert result.objective == approx(result.cost, rel=1e-6)
    assert (result.cost, result.risk) == approx(oracles.evaluation(document, result.policy), rel=1e-9, abs=1e-15)
    assert result.risk <= p * (1 + 1e-12)
    if least > 1e-4:
        assert oracles.optimum(document, 0.99 * least) is None
        assert psrl.solve(document, p=0.99 * least).status == "infeasible"

    problem, size = psrl.load_problem(document), 40_000
    batch = Simulator(problem, seed, 10_000).play(result.policy, 0, size)
    costs = np.bincount(batch.episode, batch.cost)
    harmed = len(np.unique(batch.episode[problem.task.space.unsafe[batch.target]]))
    assert costs.mean() == approx(result.cost, abs=4.5 * costs.std() / size**0.5)
    assert harmed == approx(size * result.risk, abs=4.5 * (size * result.risk) ** 0.5 + 1)


@pytest.mark.parametrize("solver", ["highs", "glpk"])
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_costs_of_any_scale(scale, solver, need):
    need(solver)
    costs = [[x, a, cost * scale] for x, a, cost in shipped("ledge")["costs"]]
    assert psrl.solve(shipped("ledge", costs=costs), lp_solver=solver).cost / scale == approx(0.6890289183, rel=1e-6)


def test_a_tiny_limit_is_met_in_relative_terms():
    document = small(
        [("s", "safe", "g", 1), ("s", "fast", "g", 1 - 4e-11), ("s", "fast", "u", 4e-11)], [("s", "safe", 1)]
    )
    result = psrl.solve(document, p=1e-11)
    assert result.cost == approx(0.75)
    assert result.risk <= 1e-11


def test_infeasible_limit_reports_the_least_risk(cli):
    assert cli("solve", "frozenlake", "--p", 0.1, status=3)["least_risk"] == approx(3 / 17)


def test_only_reached_states_are_said_to_randomise(cli):
    assert len(cli("solve", "ledge")["randomised_states"]) == 1  # One binding constraint splits one state.


def test_a_problem_with_no_hazard_solves_and_warns(caplog):
    assert psrl.solve(small([("s", "go", "g", 1)], [("s", "go", 2)]), p=0).cost == 2
    assert "no unsafe state can be reached" in caplog.text


@pytest.mark.parametrize(
    "loop", [[("s", "wait", "s", 1 - 1e-12)], [("s", "wait", "t", 1 - 1e-12), ("t", "go", "s", 1)]]
)
def test_a_very_slow_exit_is_not_called_infeasible(loop):
    moves = [*loop, ("s", "wait", "g", 1e-12), ("s", "jump", "g", 0.8), ("s", "jump", "u", 0.2)]
    result = psrl.solve(small(moves, [("s", "wait", 1), ("s", "jump", 1)], p=0.05))
    assert (result.cost, result.risk) == approx((0.75e12, 0.05), rel=1e-3)
