"""Intervals for a policy with a table for each step, and for a portfolio."""

from dataclasses import replace

import numpy as np
import oracles
import pytest
from helpers import sampled
from pytest import approx
from random_problems import random_document

import psrl_pyomo as psrl
from psrl_pyomo.mdp.space import proportional, uniform_table
from psrl_pyomo.mdp.table_policies import mean_table
from psrl_pyomo.proofs.assumptions import ONE_DRAW
from psrl_pyomo.proofs.registry import assumptions
from psrl_pyomo.proofs.worst_case import WorstCase

pytestmark = pytest.mark.safety
SEEN = {"a": {"u": 100, "s": 400, "g": 500}, "b": {"u": 10, "s": 100, "g": 890}}


def worst_step(action, later):
    """The most goes to u, and the least to g. Six entries share δ."""
    (_, unsafe), (_, stays), (goal, _) = (oracles.interval(hits, 1000, 0.01 / 6) for hits in SEEN[action].values())
    return unsafe + min(stays, 1 - unsafe - goal) * later


@pytest.fixture
def proofs(make_task):
    moves = [("s", action, target) for action in SEEN for target in "usg"]
    task = make_task({"s": ["a", "b"]}, moves, horizon=2)
    counts = psrl.Counts.from_rows(task.space, [(*move, SEEN[move[1]][move[2]]) for move in moves])
    a, b = (psrl.Policy.from_tables(task.space, {"s": {action: 1}}) for action in "ab")
    steps = psrl.StepPolicy((a, b))
    mixed = psrl.Portfolio(("never", "b", "steps"), (a, b, steps), (0.0, 0.75, 0.25))
    return [WorstCase(task, counts).certificate(policy) for policy in (steps, mixed)]


def test_the_bounds_are_as_worked_by_hand(proofs):
    by_step, always_b = (
        worst_step("a", worst_step("b", 0)),
        worst_step("b", 0) / (1 - worst_step("b", 1) + worst_step("b", 0)),
    )
    for proof, bound in zip(proofs, (by_step, 0.75 * always_b + 0.25 * by_step), strict=True):
        assert bound <= proof.risk_bound == approx(bound, abs=1e-6) and psrl.verify(proof).holds


def test_no_w_may_be_lower_or_missing_and_the_claim_is_for_that_horizon_and_draw(proofs):
    for proof in proofs:
        for row in range(len(proof.w)):
            lower = proof.w.copy()
            lower[row] -= 1e-4
            assert "one step can lead" in psrl.verify(replace(proof, w=lower)).reason
        assert "a W for each" in psrl.verify(replace(proof, w=proof.w[:-1])).reason
        assert "proves only" in psrl.verify(replace(proof, risk_bound=proof.risk_bound - 1e-6)).reason
        assert "horizon" in psrl.verify(replace(proof, task=replace(proof.task, horizon=3))).reason
        assert any("after 2 steps" in sentence for sentence in assumptions(proof))
    mixed = proofs[1]
    assert ONE_DRAW in assumptions(mixed)
    assert "weights" in psrl.verify(replace(mixed, policy=replace(mixed.policy, weights=(-0.5, 0.75, 0.25)))).reason


def broken_share(bound_of):
    broken = []
    for seed in range(30):
        problem, random = psrl.load_problem(random_document(seed) | {"horizon": 4}), np.random.default_rng(seed)
        space, tables = problem.task.space, []
        for _ in range(5):
            table = proportional(space, random.random(space.n_pairs) ** 4, uniform_table(space))
            tables.append(psrl.Policy(space, table, table))
        steps = psrl.StepPolicy(tuple(tables[1:]))
        for policy in (steps, psrl.Portfolio(("a", "b"), (steps, tables[0]), (0.9, 0.1))):
            bound = bound_of(problem, policy, sampled(problem, 10**6, seed))
            broken.append(bound < psrl.evaluate(problem, policy).risk)
    return np.mean(broken)


def test_the_bounds_hold_on_random_problems():
    assert broken_share(lambda problem, *given: psrl.certify(problem, *given).risk_bound) == 0


def test_the_same_trials_fail_when_the_tables_are_averaged():
    def averaged(problem, policy, counts):
        return WorstCase(problem.task, counts).certificate(psrl.StepPolicy((mean_table(policy),) * 4)).risk_bound

    assert broken_share(averaged) > 0.1
