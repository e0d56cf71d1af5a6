import json
from pathlib import Path

import numpy as np
import pytest
from helpers import COIN, MANY, shipped, without_model, write

import psrl_pyomo as psrl


@pytest.mark.safety
def test_a_step_outside_the_support_stops_the_learner():
    learner = psrl.Learner(COIN | {"support": [["s", "go", "g"]]})
    learner.ask()
    with pytest.raises(psrl.InputError, match="outside `support`"):
        learner.tell([("s", "go", "u")])
    with pytest.raises(psrl.InputError, match="left `support`"):
        learner.ask()


@pytest.mark.safety
def test_a_saved_policy_without_its_certificate_is_not_played():
    learner = psrl.Learner("paper", log=MANY)
    learner.ask()
    learner.save("learner.json")
    document = json.loads(Path("learner.json").read_text())
    document["learner"]["certificate"] = None
    with pytest.raises(psrl.InputError, match="lost its certificate"):
        psrl.Learner.load(write("learner.json", document))


@pytest.mark.safety
def test_dropping_a_refused_episode_is_pointed_out(caplog):
    learner = psrl.Learner("paper")
    learner.ask()
    with pytest.raises(psrl.InputError):
        learner.tell([("1", "1", "crash")])
    learner.ask()
    assert "refused and not told again" in caplog.text


def play(learner, episodes, first=0):
    """The user's own loop, on the paper's system."""
    outcomes = {}
    for state, action, target, share in shipped("paper")["transitions"]:
        outcomes.setdefault((state, action), {})[target] = share
    for episode in range(first, first + episodes):
        random = np.random.default_rng(episode)
        controller, state, steps = learner.ask().controller(random), "1", []
        while state not in "45":
            action = controller.act(state)
            steps.append(
                (state, action, random.choice(list(outcomes[state, action]), p=list(outcomes[state, action].values())))
            )
            state = str(steps[-1][2])
        learner.tell(steps)


@pytest.mark.parametrize("algorithm", ["certified", "psrl"])
def test_ask_and_tell_learns_and_a_saved_learner_goes_on_exactly(algorithm):
    task = without_model(shipped("paper", baseline_risk=0.1))
    whole, halted = (
        psrl.Learner(task, algorithm, episodes=601, log=MANY if algorithm == "psrl" else None) for _ in "ab"
    )
    play(whole, 600)
    play(halted, 250)
    halted.save("learner.json")
    play(resumed := psrl.Learner.load("learner.json"), 350, first=250)
    assert resumed.counts.rows() == whole.counts.rows()
    assert np.array_equal(resumed.ask().before, whole.ask().before)
    exact = psrl.evaluate("paper", whole.ask())
    assert exact.risk <= whole.risk_bound <= 0.5 and exact.cost < -0.28


def test_a_saved_learner_holds_no_model():
    psrl.Learner("paper").save("learner.json")
    assert "transitions" not in Path("learner.json").read_text()


def test_ask_and_tell_refuse_what_would_miscount():
    learner, episode = psrl.Learner("paper", "psrl", episodes=1), [(1, 1, 2), (2, 2, 5)]
    with pytest.raises(psrl.InputError, match="Call `ask`"):
        learner.tell(episode)
    assert learner.ask() is learner.ask()
    for steps, cause in (
        ([(1, 1, 2), (3, 2, 5)], "step 2"),
        ([(1, 1, 9)], "unknown state"),
        (episode * 2, "step 3"),
        ([], "no steps"),
    ):
        with pytest.raises(psrl.InputError, match=cause):
            learner.tell(steps)
    assert learner.counts.rows() == []
    learner.tell(episode)
    with pytest.raises(psrl.InputError, match="K = 1"):
        learner.ask()


def test_saving_a_learner_replaces_only_a_saved_learner():
    learner, other = psrl.Learner("paper"), write("problem.json", shipped("paper"))
    learner.save("learner.json")
    learner.save("learner.json")
    with pytest.raises(psrl.InputError, match="already exists"):
        learner.save(other)
    assert psrl.load_problem(other).task.name == "paper"
