import gc
import types

import numpy as np
import pytest
import safety_trials
from helpers import MANY, sampled, shipped, small, without_model
from pytest import approx

import psrl_pyomo as psrl
from psrl_pyomo.learners.loop import LearningLoop
from psrl_pyomo.mdp.space import Kernel
from psrl_pyomo.planning.settings import Settings
from psrl_pyomo.playing.run_spec import LearnerSpec
from psrl_pyomo.proofs import confidence as intervals

slow = pytest.mark.slow


def mean_regret(problem, episodes=10**5, seeds=5):
    runs = [psrl.learn(problem, episodes=episodes, seed=seed).summary for seed in range(seeds)]
    assert all(run["max_risk"] <= run["p"] and run["max_risk_bound"] <= run["p"] for run in runs)
    return np.mean([run["regret"] for run in runs])


@pytest.mark.parametrize(
    ("name", "target"),
    [("paper", 1100), *(pytest.param(*one, marks=slow) for one in (("frozenlake", 3000), ("ledge", 16000)))],
)
def test_regret_targets(name, target):
    assert mean_regret(name) <= target


@slow
def test_it_keeps_converging():
    assert mean_regret("paper", 10**6) < 4 * mean_regret("paper")


@pytest.mark.parametrize(("algorithm", "runs"), [("certified", 40), ("psrl", 8), ("er-psrl", 8)])
def test_random_problems_stay_safe_and_use_their_limit(algorithm, runs):
    found = safety_trials.shares([safety_trials.trial(seed, algorithm) for seed in range(runs)])
    assert found["unsafe"] <= 0.01
    assert found["close"] >= 0.5
    assert found["ended"] == 1


@pytest.mark.parametrize(("algorithm", "runs"), [("certified", 10), ("psrl", 5)])
def test_the_same_trials_fail_when_the_intervals_are_shrunk(algorithm, runs, monkeypatch):
    honest = intervals.limits

    def shrunk(hits, visits, log_level):
        middle = hits / np.maximum(visits, 1)
        return tuple(
            np.where(visits > 0, middle + 0.05 * (end - middle), end) for end in honest(hits, visits, log_level)
        )

    monkeypatch.setattr(intervals, "limits", shrunk)
    assert safety_trials.shares([safety_trials.trial(seed, algorithm) for seed in range(runs)])["unsafe"] > 0.3


def test_every_planned_policy_is_under_its_bound_and_the_last_certificate_verifies(tmp_path):
    run = psrl.learn("second-chance", episodes=20_000, out="run")
    planned = [row for row in run.history() if row.source == "planned"]
    assert len(planned) > 20
    assert all(row.risk <= row.risk_bound <= 0.1 for row in planned)
    assert psrl.verify("run/certificate.json").risk_bound == planned[-1].risk_bound
    assert run.policy.probabilities("home", after=True) == {"fast": 1}  # It has learnt the `after` table.
    assert {"regret.png", "cumulative_regret.png", "risk.png"} <= {file.name for file in (tmp_path / "run").iterdir()}


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_costs_of_any_scale(scale):
    costs = [[x, a, cost * scale] for x, a, cost in shipped("paper")["costs"]]
    usual = mean_regret("paper", 20_000, seeds=1)
    assert mean_regret(shipped("paper", costs=costs), 20_000, seeds=1) / scale == approx(usual, rel=0.1)


def test_it_explores_from_a_baseline_that_never_tries_the_best_actions():
    document = shipped("paper", proxy=None, safe_actions=None, baseline=[[x, "2", 1] for x in "123"])
    assert mean_regret(document, seeds=2) < 1500


def test_it_finds_a_cheap_corridor_of_untried_states_without_getting_caught_in_their_loops():
    corridor = ["s", "a", "b", "c", "g"]
    moves = [(x, "on", y, 1) for x, y in zip(corridor, corridor[1:], strict=False)]
    moves += (
        [(x, "wait", x, 1) for x in corridor[:-1]]
        + [(x, "taxi", "g", 1) for x in corridor[:-1]]
        + [("b", "jump", "u", 1)]
    )
    costs = [(x, a, {"taxi": 10, "on": 1, "wait": 0.1, "jump": 9}[a]) for x, a, _, _ in moves]
    run = psrl.learn(small(moves, costs, baseline=[[x, "taxi", 1] for x in corridor[:-1]]), episodes=30_000)
    assert run.summary["cut_episodes"] == 0
    assert run.summary["regret"] < 0.25 * 6 * 30_000
    assert psrl.evaluate(small(moves, costs), run.policy).cost == approx(4, abs=0.05)


def test_it_gives_up_an_action_that_it_has_seen_lead_into_a_trap():
    moves = [("s", "pay", "g", 1), ("s", "free", "g", 0.99), ("s", "free", "t", 0.01), ("t", "spin", "t", 1)]
    run = psrl.learn(small(moves, [("s", "pay", 1)], baseline=[["s", "pay", 1]]), episodes=5000, step_limit=500)
    assert run.summary["cut_episodes"] <= 3
    assert run.policy.probabilities("s") == {"pay": 1}


@pytest.mark.parametrize("solver", ["glpk", "clarabel"])
def test_any_lp_solver_can_propose(solver, need):
    need(solver)
    summary = psrl.learn("paper", episodes=3000, replan=1.5, lp_solver=solver).summary
    assert summary["solver_failures"] == 0
    assert summary["regret"] == approx(psrl.learn("paper", episodes=3000, replan=1.5).summary["regret"], rel=0.2)


def test_with_no_baseline_it_starts_from_a_log_or_refuses():
    document = shipped("paper", proxy=None, safe_actions=None)
    assert psrl.learn(document, episodes=10, log=MANY).summary["first_planned_episode"] == 1
    with pytest.raises(psrl.InputError, match="no baseline"):
        psrl.learn(document)
    with pytest.raises(psrl.UncertifiedError, match="least p"):
        psrl.learn(document, log=sampled(document, 10))


@pytest.mark.parametrize("algorithm", ["certified", "psrl", "er-psrl"])
def test_nothing_that_the_learner_holds_leads_to_the_true_model(algorithm):
    problem = psrl.load_problem("paper")
    learner = LearnerSpec(problem, algorithm, 10, Settings(), counts=sampled(problem, 10**5)).learner()
    assert isinstance(learner, LearningLoop) and learner.policy() is not problem.task.baseline
    seen, queue = set(), [learner]
    for held in queue:
        assert not isinstance(held, psrl.Problem) and held is not problem.dynamics.probability
        assert not isinstance(held, Kernel) or held is not problem.dynamics
        fresh = [
            item
            for item in gc.get_referents(held)
            if not isinstance(item, type | types.ModuleType | types.FunctionType)
        ]
        queue += [item for item in fresh if id(item) not in seen and not seen.add(id(item))]
    assert len(queue) > 50


def test_a_problem_without_a_model_or_an_environment_cannot_be_learnt():
    with pytest.raises(psrl.InputError, match="nothing to learn against"):
        psrl.learn(without_model(shipped("paper")))
