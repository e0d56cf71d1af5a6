import pyomo.environ as pyo
import pytest
import thin_learner
from helpers import sampled
from pytest import approx

import psrl_pyomo as psrl


@pytest.mark.parametrize("feasible", [False, True])
@pytest.mark.parametrize("name", ["paper", "second-chance"])
@pytest.mark.parametrize("algorithm", thin_learner.ALGORITHMS)
def test_it_plans_as_the_fast_path_does_in_each_episode(algorithm, name, feasible, need):
    need("glpk", "ipopt")
    problem, steps = psrl.load_problem(name), []
    rows = sampled(problem, 10**6).rows() if feasible else ()
    vouched = {"assume": "endings"} if feasible else {}  # Counts sampled pair by pair come from no episodes.
    for counts, policy, objective in thin_learner.learn(problem, algorithm, 3, rows):
        fast = psrl.plan(problem, counts, algorithm=algorithm, episodes=3, **vouched)
        steps.append(counts.visits.sum())
        if not feasible:
            assert (fast.status, objective) == ("infeasible", None) and policy is problem.task.baseline
            continue
        ours, theirs = psrl.evaluate(problem, policy), psrl.evaluate(problem, fast.policy)
        assert objective == approx(fast.objective, rel=1e-6)
        assert (ours.cost, ours.risk) == approx((theirs.cost, theirs.risk), abs=1e-4)
        assert ours.risk <= problem.task.p
    assert steps[0] < steps[1] < steps[2]


def test_an_answer_that_breaks_a_row_is_not_played(need, monkeypatch):
    need("glpk")
    factory = pyo.SolverFactory

    class Careless:
        def solve(self, instance, **options):
            instance.risk_limit.deactivate()
            return factory("glpk").solve(instance, **options)

    problem = psrl.load_problem("paper")
    counts = sampled(problem, 100)
    psrl.data_portal(problem, "extended", log=counts, episodes=3)  # Loads our modules with the real factory.
    monkeypatch.setattr(pyo, "SolverFactory", lambda _: Careless())
    assert thin_learner.plan(problem, counts, "psrl", 3) == (problem.task.baseline, None)
