import numpy as np
import pytest
from column_trials import random_case
from helpers import MANY, sampled
from pytest import approx
from random_problems import random_learning_problem

import psrl_pyomo as psrl
from psrl_pyomo.proofs.radii import Moves, confidence_radii, flow_bound

pytestmark = pytest.mark.safety


@pytest.mark.parametrize("seed", range(10))
def test_the_flow_bound_holds_even_for_an_occupation_that_is_wrong(seed):
    problem, _ = random_learning_problem(seed)
    space, random = problem.task.space, np.random.default_rng(seed)
    gamma = random.random(space.n_pairs) * 10.0 ** random.integers(-2, 2)
    table = gamma / space.state_totals(gamma)[space.pair_state]
    radii = confidence_radii(Moves(problem.task, 10), sampled(problem, 10**9))
    assert psrl.evaluate(problem, psrl.Policy(space, table, table)).risk <= flow_bound(radii, gamma[space.living_pairs])


@pytest.mark.parametrize("seed", range(10))
def test_listing_only_the_moves_seen_changes_no_bound(seed):
    problem, random = random_case(seed)[0], np.random.default_rng(seed)
    task, counts = problem.task, sampled(problem, random.choice([0, 50, 10**6], problem.task.space.n_pairs))
    gamma = random.random(len(task.space.living_pairs))
    whole, sparse = (confidence_radii(Moves(task, 10, seen), counts) for seen in (None, task.no_counts().keys))
    assert flow_bound(sparse, gamma) == approx(flow_bound(whole, gamma), rel=1e-12)
    assert sparse.total == approx(whole.total, rel=1e-12)


@pytest.fixture(params=["all moves", "those seen"])
def radii(make_task, request):
    """From 100 visits to (s, a), with L = log(2 |X| |A| K / δ) = log(2 · 3 · 2 · 5 / (60 e⁻⁹)) = 9.

    14 L / (3 n) = 0.42 and L / n = 0.09, so
        to u:  P̂ = 0.1,  ε = sqrt(4 · 0.1 · 0.9 · 0.09) + 0.42 = 0.18 + 0.42 = 0.60
        to s:  P̂ = 0.2,  ε = sqrt(4 · 0.2 · 0.8 · 0.09) + 0.42 = 0.24 + 0.42 = 0.66
        to g:  P̂ = 0.7,  ε = sqrt(4 · 0.7 · 0.3 · 0.09) + 0.42 = sqrt(0.0756) + 0.42
    The untried (u, back) and (s, b) have n = 1, P̂ = 0 and ε = 14 · 9 / 3 = 42. (s, b) leads to u or g only.
    """
    task = make_task({"u": ["back"], "s": ["a", "b"]}, [("s", "b", "u"), ("s", "b", "g")], delta=60 * np.exp(-9))
    counts = psrl.Counts.from_rows(task.space, [("s", "a", "u", 10), ("s", "a", "s", 20), ("s", "a", "g", 70)])
    return confidence_radii(Moves(task, 5, None if request.param == "all moves" else task.no_counts().keys), counts)


def test_the_radii_of_few_counts_by_hand(radii):
    first = 3 if radii.unseen.any() else 0  # The moves of (u, back) are not listed.
    assert radii.unseen == approx([42 if first else 0, 0, 0], rel=1e-12)
    assert radii.estimate == approx([0, 0, 0, 0.1, 0.2, 0.7, 0, 0][first:], rel=1e-12)
    assert radii.radius == approx([42, 42, 42, 0.6, 0.66, 0.0756**0.5 + 0.42, 42, 42][first:], rel=1e-12)
    assert radii.total == approx([126, 1.68 + 0.0756**0.5, 84], rel=1e-12)
    assert radii.hazard == approx([0, 0.1, 0], rel=1e-12)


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

    found = psrl.plan("paper", MANY, algorithm="psrl", episodes=10**5, bonus_scale=0, customize=loosened)
    assert (found.policy, found.status, found.guarantee) == (None, "uncertified", "none")
    assert found.reason == "refused by the radii gate" and 0.5 < found.risk_bound < 0.7
    assert 'gate="certificate"' in found.advice and 'gate="none"' in found.advice
