import numpy as np
import pytest
from helpers import MANY, sampled
from pytest import approx
from random_problems import random_learning_problem

import psrl_pyomo as psrl
from psrl_pyomo.safety.paper.flow_bound import flow_bound
from psrl_pyomo.safety.paper.radii import Moves, confidence_radii

pytestmark = pytest.mark.safety


@pytest.mark.parametrize("seed", range(10))
def test_the_flow_bound_holds_even_for_an_occupation_that_is_wrong(seed):
    problem, _ = random_learning_problem(seed)
    space, random = problem.task.space, np.random.default_rng(seed)
    gamma = random.random(space.n_pairs) * 10.0 ** random.integers(-2, 2)
    table = gamma / space.state_totals(gamma)[space.pair_state]
    radii = confidence_radii(Moves(problem.task, 10), sampled(problem, 10**9))
    assert psrl.evaluate(problem, psrl.Policy(space, table, table)).risk <= flow_bound(radii, gamma[space.living_pairs])


@pytest.fixture
def radii(make_task):
    """From 100 visits to (s, a), with L = log(2 |X| |A| K / δ) = log(2 · 3 · 2 · 5 / (60 e⁻⁹)) = 9.

    14 L / (3 n) = 0.42 and L / n = 0.09, so
        to u:  P̂ = 0.1,  ε = sqrt(4 · 0.1 · 0.9 · 0.09) + 0.42 = 0.18 + 0.42 = 0.60
        to s:  P̂ = 0.2,  ε = sqrt(4 · 0.2 · 0.8 · 0.09) + 0.42 = 0.24 + 0.42 = 0.66
        to g:  P̂ = 0.7,  ε = sqrt(4 · 0.7 · 0.3 · 0.09) + 0.42 = sqrt(0.0756) + 0.42
    The untried (u, back) and (s, b) have n = 1, P̂ = 0 and ε = 14 · 9 / 3 = 42. (s, b) leads to u or g only.
    """
    task = make_task({"u": ["back"], "s": ["a", "b"]}, [("s", "b", "u"), ("s", "b", "g")], delta=60 * np.exp(-9))
    counts = psrl.Counts.from_rows(task.space, [("s", "a", "u", 10), ("s", "a", "s", 20), ("s", "a", "g", 70)])
    return confidence_radii(Moves(task, 5), counts)


def test_the_radii_of_few_counts_by_hand(radii):
    assert radii.estimate == approx([0, 0, 0, 0.1, 0.2, 0.7, 0, 0], rel=1e-12)
    assert radii.radius == approx([42, 42, 42, 0.6, 0.66, 0.0756**0.5 + 0.42, 42, 42], rel=1e-12)
    assert radii.moves.total(radii.radius) == approx([126, 1.68 + 0.0756**0.5, 84], rel=1e-12)


def test_the_flow_bound_of_few_counts_by_hand(radii):
    # in(u) = 0.1 + 0.60 = 0.7 and in(s) = 0.2 + 0.66 = 0.86, so the bound is 0.7 + (1 + 0.86 − 1)⁺.
    assert flow_bound(radii, np.array([1.0, 0.0])) == approx(1.56, rel=1e-12)
    # More leaves s than arrives, which earns no credit: 7 + (1 + 8.6 − 10)⁺.
    assert flow_bound(radii, np.array([10.0, 0.0])) == approx(7, rel=1e-12)
    # The untried action adds 0.01 · 42 to in(u): 0.7 + 0.42 + (1 + 0.86 − 1.01)⁺.
    assert flow_bound(radii, np.array([1.0, 0.01])) == approx(1.97, rel=1e-12)


def test_there_are_no_radii_for_counts_outside_the_support_or_for_no_episodes(radii):
    task = radii.moves.task
    with pytest.raises(psrl.InputError, match="outside `support`"):
        confidence_radii(radii.moves, psrl.Counts.from_rows(task.space, [("s", "b", "s", 1)]))
    with pytest.raises(psrl.InputError, match="episodes is 0"):
        Moves(task, 0)


def test_the_papers_planner_plays_nothing_whose_bound_is_above_p():
    def loosened(model):
        model.risk_limit.set_value(model.risk <= 0.7)

    with pytest.raises(psrl.SolverError, match=r"risk only by 0\.[56]"):
        psrl.plan("paper", MANY, algorithm="psrl", episodes=10**5, bonus_scale=0, customize=loosened)
