import json
from pathlib import Path

import numpy as np
import pytest
from helpers import MANY, ROOT, small, write
from pytest import approx

import psrl_pyomo as psrl


@pytest.mark.safety
def test_a_planner_that_scribbles_on_its_inputs_cannot_reach_the_verifier():
    class Scribbler:
        certify = True

        def __init__(self, task, episodes):
            self.space = psrl.load_problem("paper").task.space

        def plan(self, counts):
            counts.space.goal[:] |= counts.space.unsafe
            counts.hits[counts.space.unsafe[counts.target]] = 0
            return psrl.Policy.from_tables(self.space, {state: {"1": 1} for state in "123"})

    summary = psrl.learn("paper", Scribbler, episodes=200, log=MANY).summary
    assert summary["baseline_episodes"] == {"uncertified": 200}


def test_a_planner_with_memory_resumes_where_it_was():
    class Counter:
        def __init__(self, task, episodes):
            self.task, self.plans = task, 0

        def plan(self, counts):
            self.plans += 1
            return self.task.baseline if self.plans > 3 else None

        def state(self):
            return self.plans

        def restore(self, state):
            self.plans = state

    learner = psrl.Learner("paper", Counter, replan="every")
    for _ in range(5):
        learner.ask()
        learner.tell([("1", "1", "2")])
        learner.save("learner.json")
        learner = psrl.Learner.load("learner.json", algorithm=Counter)
    assert json.loads(Path("learner.json").read_text())["learner"]["planner"]["own"] == 5


class Noting:
    label = "Mine"
    seen = []

    def __init__(self, task, episodes, seed, step=1.0, shape=None):
        self.seen[:] = [(seed, step, shape)]

    def plan(self, counts, episode):
        self.seen.append(episode)


def test_it_gets_a_seed_of_its_own_its_parameters_and_each_episodes_number():
    run = psrl.learn("paper", Noting, episodes=40, replan=2, parameters={"step": np.float32(0.5), "shape": (2, 3)})
    (seed, *parameters), *episodes = Noting.seen
    assert parameters == [0.5, [2, 3]] == list(run.settings["learning"]["parameters"].values())
    assert episodes[0] == 1 and episodes == sorted(set(episodes)) and len(episodes) == run.summary["plans"]
    assert run.summary["label"] == "Mine"
    seeds = []
    for run_seed in (0, 1):
        psrl.learn("paper", Noting, episodes=3, replan="every", seed=run_seed)
        assert Noting.seen[1:] == [1, 2, 3]
        seeds.append(Noting.seen[0][0])
    assert seeds[0] == seed != seeds[1] and not {0, 1} & set(seeds)


def test_an_older_planner_is_called_as_it_always_was():
    calls = []

    class Older:
        def __init__(self, *given, **named):
            calls.append((len(given), named))

        def plan(self, episode, **named):  # Its first argument is the counts, whatever it is called.
            calls.append((type(episode), named))

    psrl.learn("paper", Older, episodes=1)
    psrl.learn("paper", lambda task, seed: Older(task, seed), episodes=1)
    assert calls == [(2, {}), (psrl.Counts, {})] * 2


@pytest.mark.parametrize(
    ("parameters", "words"),
    [({"stpe": 1}, "no parameter 'stpe'.*'step'"), ({"step": object()}, "step"), ({"step": float("nan")}, "finite")],
)
def test_a_wrong_parameter_is_named(parameters, words):
    with pytest.raises(psrl.InputError, match=words):
        psrl.learn("paper", Noting, episodes=1, parameters=parameters)


def test_parameters_on_the_command_line_are_typed_needed_and_kept_on_resuming(cli):
    write("own.py", "class Own:\n    def __init__(self, task, k, step): assert step > 1\n    def plan(self, c): pass\n")
    flags = "learn", "paper", "--algorithm", "own.py:Own", "--episodes", 2, "--out", "run", "--no-figures"
    assert "--parameter step=VALUE" in cli(*flags, status=2).stderr
    assert cli(*flags, "--parameter", "step=2")["finished"] and cli(*flags, "--resume")["finished"]
    assert "was started with" in cli(*flags, "--resume", "--parameter", "step=3", status=2).stderr
    assert "no effect" in cli("learn", "paper", "--episodes", 2, "--parameter", "step=2").stderr


@pytest.mark.parametrize(("algorithm", "entropy"), [("psrl", False), ("er-psrl", True)])
def test_the_radius_hook_serves_both_models(algorithm, entropy):
    class Half:
        def __init__(self, task, episodes):
            self.entropy, self.log_term = entropy, np.log(2 * 5 * 2 * episodes / 0.01)

        def radius(self, estimate, visits):
            return np.sqrt(estimate * (1 - estimate) * self.log_term / visits) + 7 * self.log_term / (3 * visits)

    own = psrl.plan("paper", MANY, algorithm=Half, episodes=1000)
    scaled = psrl.plan("paper", MANY, algorithm=algorithm, episodes=1000, gate="none", radius_scale=0.5)
    assert own.objective == approx(scaled.objective, rel=1e-7)


def test_a_planners_change_and_the_runs_both_hold():
    class NoBonus:
        def __init__(self, task, episodes):
            self.customize = lambda model: model.exploration_bonus.set_value(0)

    keys = {"episodes": 1000, "customize": f"{ROOT}/examples/limits.py:ration"}
    own = psrl.plan("paper", MANY, algorithm=NoBonus, **keys)
    assert own.objective == approx(psrl.plan("paper", MANY, algorithm="psrl", bonus_scale=0, **keys).objective)
    assert own.duals["ration"] < 0


def test_the_helpers_for_a_planner_by_hand():
    task = psrl.load_problem(small([("s", "a", "g", 1), ("s", "b", "g", 1)], [("s", "a", 2), ("s", "b", 1)])).task
    hits = psrl.Counts.from_rows(task.space, [("s", "a", "g", 5), ("s", "b", "g", 3), ("s", "b", "u", 1)]).matrix()
    assert (hits @ task.space.goal).tolist() == [5, 3] and (hits @ task.space.unsafe).tolist() == [0, 1]
    guessed = psrl.Problem.from_task(task, hits / hits.sum(axis=1, keepdims=True))
    assert psrl.solve(guessed).cost == approx(1.6)
    assert psrl.evaluate(guessed, psrl.Policy.from_weights(task.space, [1, 3])).risk == approx(0.75 * 0.25)
    assert psrl.Policy.from_weights(task.space, [0, 0]).probabilities("s") == {"a": 0.5, "b": 0.5}
    for wrong, words in ((hits, "no distribution"), (hits.T, "shape")):
        with pytest.raises(psrl.InputError, match=words):
            psrl.Problem.from_task(task, wrong)
    with pytest.raises(psrl.InputError, match="0 or more"):
        psrl.Policy.from_weights(task.space, [1, -1])
