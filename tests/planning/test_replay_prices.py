"""Proposals for replay by prices, against a general optimiser and the replay LP."""

import numpy as np
import pytest
import random_logs
from helpers import read_counts, small
from pytest import approx
from random_problems import random_document
from replay_logs import logged, scattered
from scipy.integrate import quad
from scipy.optimize import minimize

import psrl_pyomo as psrl
from psrl_pyomo.mdp.evaluation import Chain
from psrl_pyomo.mdp.space import Counts
from psrl_pyomo.models.portals import Edits
from psrl_pyomo.planning.replay_proposals import ByLp, ByPrices, Congestion, Forecast, Tolls, pooled
from psrl_pyomo.planning.settings import Settings


def test_the_total_toll_is_the_integral_of_the_marginal_one():
    tolls = Tolls(np.array([0.7]), 0.2)
    assert tolls.total(np.array([0.9])) == approx(quad(lambda plays: tolls.marginal(np.array([plays]))[0], 0, 0.9)[0])
    assert tolls.marginal(tolls.plays_at(np.array([0.3]))) == approx(0.3)


@pytest.mark.parametrize("seed", range(5))
def test_congestion_finds_the_least_charge_that_a_general_optimiser_does(seed):
    problem, random = scattered(size=6, actions=3, seed=seed), np.random.default_rng(seed)
    chain = Chain(problem.dynamics, problem.task.start)
    charges, tolls = random.uniform(-0.05, 0.3, 18), Tolls(random.uniform(0.1, 0.6, 18), 0.1)
    congestion = Congestion(chain, np.ones(18, dtype=bool), np.full(18, 1 / 3), np.ones(6, dtype=bool), 100)
    flow = np.repeat(np.eye(6), 3, axis=1) - chain.matrix.toarray().T

    def paid(occupation):
        return charges @ occupation + tolls.total(occupation)

    balance = {"type": "eq", "fun": lambda occupation: flow @ occupation - chain.start}
    best = minimize(paid, congestion.first, bounds=[(0, None)] * 18, constraints=balance, tol=1e-10)
    found = congestion.least(charges, tolls, congestion.first, 1e-9)
    assert flow @ found == approx(chain.start, abs=1e-9) and paid(found) == approx(best.fun, rel=2e-3)
    assert paid(congestion.first) > 1.1 * best.fun


@pytest.mark.parametrize("name", ["scattered", "paper", "second-chance"])
def test_prices_plan_about_as_well_as_the_lp(name):
    truth = scattered() if name == "scattered" else psrl.load_problem(name)
    log = logged(truth, 20_000)
    by_lp, by_prices = (psrl.plan(truth, log, evidence="replay", route=route) for route in ("compiled", "direct"))
    reference, exact = (psrl.evaluate(truth, found.policy) for found in (by_lp, by_prices))
    assert exact.risk <= by_prices.risk_bound <= truth.task.p and psrl.verify(by_prices.certificate).holds
    assert exact.cost < reference.cost + 0.1 * abs(reference.cost)


def test_prices_find_the_lps_least_failure_where_the_safest_step_is_to_dawdle():
    problem = psrl.load_problem("long-ledge")
    steps = np.concatenate(random_logs.play(problem, problem.task.baseline, 3000, 0))
    forecast = Forecast(problem.task, Counts.empty(problem.task.space).plus(*steps.T))
    reference = ByLp(forecast, Edits(), 1.0, Settings().session).flow(5, None)
    assert ByPrices(forecast).flow(5, None).failure == approx(reference.failure, rel=0.1)


@pytest.mark.safety
@pytest.mark.parametrize("seed", range(6))
def test_an_answer_is_the_same_whatever_was_asked_before(seed):
    """Which questions the search asks depends on the stacks, and the candidates must not."""
    problem = psrl.load_problem(random_document(seed)) if seed else scattered(size=400)
    forecast = Forecast(problem.task, read_counts(problem.task, logged(problem, 3000, seed)))
    questions = [(size, aim) for size in (0, 3) for aim in (None, 0.05, 0.1, 0.2, 0.4, 0.8)]
    answers = []
    for order in (questions, questions[::-1]):
        prices = ByPrices(forecast)
        answers.append({question: prices.flow(*question).occupation.tolist() for question in order})
    assert answers[0] == answers[1]


def test_a_loop_that_pays_and_a_trap_leave_a_policy_that_ends():
    moves = [("s", "spin", "s", 1), ("s", "go", "g", 0.98), ("s", "go", "u", 0.02), ("s", "stray", "t", 1)]
    costs = [["s", "spin", -1], ["s", "go", 1]]
    problem = psrl.load_problem(small([*moves, ("t", "stay", "t", 1)], costs=costs, p=0.2))
    space = problem.task.space

    def step(state, action, target):
        return space.pairs.index((state, action)), space.state(target)

    played = [[step("s", "spin", "s")] * 2 + [step("s", "go", "gu"[n % 50 == 1])] for n in range(3000)]
    played[::100] = [[step("s", "stray", "t"), step("t", "stay", "t")]] * 30
    found = psrl.plan(problem, random_logs.write_episodes("log.csv", space, played), evidence="replay", route="direct")
    assert found.policy.probabilities("s").get("stray", 0) < 0.01 and found.estimated_cost < 0
    assert found.risk_bound <= 0.2 and psrl.verify(found.certificate).holds


@pytest.mark.parametrize("alike", [True, False])
def test_actions_lend_each_other_their_data_only_where_they_are_alike(alike):
    random, space = np.random.default_rng(0), scattered(size=30, actions=4).task.space
    truth = random.dirichlet(np.full(32, 0.1), 120)
    truth = np.repeat(truth[::4], 4, axis=0) if alike else truth
    seen = np.array([random.multinomial(20, row) for row in truth])
    counts = Counts.empty(space).plus(*np.nonzero(seen), seen[seen > 0])
    kernel, share = pooled(counts.frequencies, counts, np.ones(120, dtype=bool))
    table = np.zeros_like(truth)
    table[kernel.pair, kernel.target] = kernel.probability
    error = np.square(table - truth).sum() / np.square(seen / 20 - truth).sum()
    assert table.sum(axis=1) == approx(1)
    assert (error < 0.4 and share.min() > 0.8) if alike else (error < 1.1 and share.max() < 0.15)
