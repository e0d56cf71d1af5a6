"""`certify` with no log, as a user meets it, with policies and environments as people have them."""

import random
import runpy
from pathlib import Path

import numpy as np
import pytest
from helpers import COIN, shipped, write
from pytest import approx
from scipy import stats
from trial_systems import save_linear, walk

import psrl_pyomo as psrl
from psrl_pyomo.mdp.means import RunningMean

pytestmark = pytest.mark.usefixtures("quick_workers")


@pytest.mark.usefixtures("real_workers")
def test_from_the_command_to_a_safety_case_and_a_monitor(cli):
    write("walk.json", walk(0.3))
    found = cli("certify", "walk.json", "agent.py:bold", "--certificate", "c.json", "--out", "t", "--seed", 2)
    assert "at least 16 episodes" in found.stderr and 0.1 < found["risk_bound"] <= 0.3
    assert found["mean_cost"] == approx(2 - found["unsafe_episodes"] / found["episodes"])
    assert cli("verify", "c.json", "--problem", "walk.json")["evidence"] == "trials"
    assert cli("report", "t", "--out", "case.html")["holds"] and "agent.py" in Path("case.html").read_text()
    assert cli("monitor", "c.json", "--log", write("log.csv", "unsafe\n" + "1\n" * 30), status=3)["alarm"]
    assert "--resume or --overwrite" in cli("certify", "walk.json", "agent.py:bold", "--out", "t", status=2)["error"]


def test_a_failed_episode_is_played_again_from_its_seed(cli):
    write("walk.json", walk(0.01))
    found = cli("certify", "walk.json", "agent.py:dicey", status=3)
    assert found["status"] == "refuted" and len(found["failures"]) == found["unsafe_episodes"] > 2
    for failure in found["failures"]:
        again = cli("play", "walk.json", "agent.py:dicey", "--seed", failure["seed"])
        assert again["unsafe"] and again["steps"] == [[[np.random.default_rng(failure["seed"]).random(), 0], 1]]


def test_the_callers_own_random_numbers_go_on_undisturbed():
    random.seed(1)
    psrl.certify(walk(), "agent.py:dicey")
    assert random.random() == random.Random(1).random()


def test_the_costs_interval_is_students():
    values, mean = [3, 1, 4, 1, 5, 9], RunningMean()
    for value in values:
        mean.add(value)
    assert mean.mean + mean.half_width() == approx(stats.ttest_1samp(values, 0).confidence_interval().high)


@pytest.mark.parametrize("name", ["paper", "second-chance", "courier", "deadline", "frozenlake"])
def test_on_a_table_the_episodes_agree_with_exact_evaluation(name):
    problem = psrl.load_problem(shipped("second-chance", horizon=2) if name == "deadline" else name)
    exact = psrl.solve(problem)
    result = psrl.certify(problem.with_p(max(exact.risk, 0.001)), exact, episodes=1000, simulate=name == "frozenlake")
    assert result.episodes > 300 and stats.binomtest(result.unsafe_episodes, result.episodes, exact.risk).pvalue > 1e-3
    assert result.mean_cost == approx(exact.cost, abs=result.cost_interval[1] - result.cost_interval[0])


def test_a_function_plays_a_tables_environment_and_is_monitored():
    lake = psrl.import_problem("gymnasium:FrozenLake-v1", p=0.1, env_args={"is_slippery": False})
    result = psrl.certify(lake, lambda state: {0: 1, 4: 1, 8: "right", 9: np.int64(1), 13: 2, 14: 2}[state])
    assert result.mean_cost == -1 and psrl.verify(result, lake).holds
    assert not psrl.Monitor(result).tell([("0", "down", "4")], truncated=True).actions_checked
    assert psrl.certify(lake, lambda state: 1).status == "refuted"
    assert "not an action" in psrl.certify(lake, lambda state: 1.5).reason


FORMS = """
import numpy as np

class Remembers:
    "Careful at the first step of an episode, and then bold, which is harmless."
    steps = 0

    def reset(self):
        self.steps = 0

    def act(self, observation):
        self.steps += 1
        return int(self.steps > 1)

with_reset = Remembers()

def maker():
    return Remembers().act

class Baselines:
    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        assert episode_start == (state is None)
        return np.array(int(state is not None)), "memory"

    __call__ = None

recurrent = Baselines()

def loader():
    return Baselines()

class Estimator:
    def predict(self, X):
        return np.array([float(row[1] > 0) for row in X])

estimator = Estimator()
number = 3
"""


@pytest.mark.parametrize("name", ["Remembers", "with_reset", "maker", "recurrent", "loader", "estimator"])
def test_each_form_of_policy_is_certified_learnt_from_and_loaded(name):
    problem, policy = walk(0.1, FORMS, risk=1), f"agent.py:{name}"
    result = psrl.certify(problem, policy)
    assert (result.status, result.mean_cost) == ("certified", 3 + 1)
    assert ("deterministic=False" in str(result.certificate.provenance.notes)) == (name in ("recurrent", "loader"))
    assert psrl.learn(problem, "baseline", baseline=policy, episodes=3).summary["mean_cost"] == 4
    for _, controller in zip(range(2), psrl.load_policy(policy, problem).controllers(), strict=False):
        assert [controller.act([0.5, step]) for step in (0, 0.5)] == [0, 1]


def test_a_policy_with_memory_is_not_made_a_table():
    write("agent.py", FORMS)
    with pytest.raises(psrl.InputError, match="no table stands for it"):
        psrl.load_policy("agent.py:Remembers", "paper")


def test_an_object_is_given_from_python_though_it_has_a_policy():
    class Model:
        policy = "its network"

        def predict(self, observation, deterministic=True):
            return 0, None

    assert psrl.certify(walk(), Model()).status == "certified"


def test_an_onnx_file_of_scores_plays_its_best_action_and_its_weights_are_pinned():
    save_linear("net.onnx", [[1, 0], [0, 9]], save_as_external_data=True, location="net.onnx.data", size_threshold=0)
    result = psrl.certify(problem := walk(risk=1), Path("net.onnx"))
    assert (result.status, result.mean_cost) == ("certified", 4) and psrl.verify(result, problem).holds
    assert {path.name for path in psrl.export(problem, "ship/p.py", policy=result)} == {
        "p.py",
        "net.onnx",
        "net.onnx.data",
    }
    Path("net.onnx.data").write_bytes(bytes(16))
    assert "net.onnx.data is not the file" in psrl.verify(result, problem).reason


def test_an_onnx_action_is_clipped_to_its_box_and_a_misfit_is_named():
    pendulum = {"p": 0.1, "environment": {"id": "Pendulum-v1"}}
    save_linear("net.onnx", [[1], [0], [1]])
    controller = psrl.load_policy("net.onnx:actions=clipped", pendulum).controller()
    assert [controller.act(np.array([1, 0, speed])).tolist() for speed in (0.5, 7)] == [[1.5], [2]]
    with pytest.raises(psrl.InputError, match="has the shape"):
        psrl.certify(walk(), "net.onnx")
    with pytest.raises(psrl.InputError, match="bad.onnx raised"):
        psrl.certify(walk(), write("bad.onnx", "no model"))


ENVIRONMENTS = """
import gymnasium as gym
import numpy as np
from walk import Walk

def slots():
    return [lambda: Walk(0), lambda: Walk(0.4)]

def bare():
    return gym.vector.SyncVectorEnv(slots())

def wrapped():
    return gym.wrappers.vector.RecordEpisodeStatistics(bare())

def same_step():
    return gym.vector.VectorWrapper(gym.vector.SyncVectorEnv(slots(), autoreset_mode="SameStep"))

def listed():
    return gym.wrappers.vector.DictInfoToList(bare())

class Baselines:
    "The interface of Stable-Baselines3, which resets a slot as it ends."
    num_envs, observation_space, action_space = 2, Walk.observation_space, Walk.action_space

    def __init__(self):
        self.envs, self.reset_infos = [make() for make in slots()], [{}, {}]

    def seed(self, seed):
        self.first = seed

    def reset(self):
        return np.array([env.reset(seed=self.first + at)[0] for at, env in enumerate(self.envs)])

    def step(self, actions):
        seen, rewards, dones, _, infos = map(list, zip(*(env.step(one) for env, one in zip(self.envs, actions))))
        for at in np.flatnonzero(dones):
            infos[at]["terminal_observation"], seen[at] = seen[at], self.envs[at].reset()[0]
        return np.array(seen), np.array(rewards), np.array(dones), infos

    def close(self):
        pass

class Six(Walk):
    def __init__(self):
        super().__init__(0.2)

    def step(self, action):
        seen, reward, terminated, truncated, info = super().step(action)
        return seen, reward, float(info["unsafe"]), terminated, truncated, {"cost": 0}

class Pair(gym.ObservationWrapper):
    def __init__(self):
        super().__init__(Walk(0.2))
        self.observation_space = gym.spaces.Tuple([gym.spaces.Box(0, 1, (1,), np.float64), gym.spaces.Discrete(3)])

    def observation(self, seen):
        return seen[:1], int(2 * seen[1])

class Masked(Walk):
    "Only the second step may be bold."
    def action_masks(self):
        return np.array([True, self.steps > 0])

    def step(self, action):
        assert self.action_masks()[action]
        return super().step(action)

class Track(gym.Env):
    "Action 1 is three times as quick, and is not allowed at the start."
    observation_space, action_space = gym.spaces.Box(0, 2, (1,), np.float64), gym.spaces.Discrete(2)

    def action_masks(self):
        return [True, self.at > 0.15]

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.at = self.np_random.uniform(0, 0.1)
        return np.array([self.at]), {}

    def step(self, action):
        assert self.action_masks()[action]
        self.at += 0.025 + 0.05 * action
        return np.array([self.at]), -1, self.at > 1, False, {"unsafe": False}

def tuple_track():
    space = gym.spaces.Tuple([Track.observation_space, gym.spaces.Discrete(2)])
    return gym.wrappers.TransformObservation(Track(), lambda seen: (seen, int(seen[0] > 0.5)), space)

class MaskInInfo(Masked):
    def reset(self, **keys):
        return super().reset(**keys)[0], {"action_mask": [1, 0]}

    def step(self, action):
        *rest, info = super().step(action)
        return *rest, info | {"action_mask": [1, 1]}
"""


def environment(name, p):
    write("forms.py", ENVIRONMENTS)
    return walk(p) | {"environment": {"id": f"forms.py:{name}"}}


@pytest.mark.parametrize("name", ["bare", "wrapped", "same_step", "listed", "Baselines", "Six", "Pair"])
def test_each_form_of_environment_shows_its_true_risk_and_can_go_on(name):
    problem = environment(name, 0.2)
    psrl.certify(problem, "agent.py:bold", episodes=100, out="t")
    result = psrl.certify(problem, "agent.py:bold", episodes=400, out="t", resume=True)
    assert result.episodes == 400 and result.failed_episodes == result.unsafe_episodes == approx(80, abs=26)
    assert result.mean_cost == approx(2 - result.unsafe_episodes / 400)
    learnt = psrl.learn(problem, "baseline", baseline="agent.py:bold", episodes=100).summary
    assert learnt["unsafe_episodes"] == approx(20, abs=13)


@pytest.mark.parametrize("name", ["Masked", "MaskInInfo"])
def test_a_policy_that_reads_the_mask_is_given_it(name):
    problem = environment(name, 0.1)
    result = psrl.certify(problem, lambda seen, action_mask: int(action_mask[1]))
    assert (result.status, result.mean_cost) == ("certified", 4)
    with pytest.raises(psrl.InputError, match="reads the action mask"):
        result.policy.controller().act([0, 0])


@pytest.mark.parametrize(("name", "seen"), [("Track", [0.4]), ("tuple_track", (np.array([0.4]), 0))])
def test_cells_are_learnt_under_a_mask_and_on_a_tuple(name, seen):
    problem = environment(name, 0.3) | {"cells": 8, "baseline": "agent.py:careful"}
    run = psrl.learn(problem, episodes=600, out="run", figures=False)
    assert run.summary["cost_change"]["last"]["mean_cost"] < 30 < run.summary["cost_change"]["first"]["mean_cost"]
    psrl.export(problem, "shipped.py", policy="run")
    for controller in (psrl.load_policy("run", problem).controller(0), runpy.run_path("shipped.py")["controller"](0)):
        assert [controller.act(seen, mask) for mask in ([1, 1], [1, 0])] == [1, 0]


SHOP = """
import gymnasium as gym

MASKS = [[1, 1, 0], [1, 0, 1], [1, 0, 0], [1, 0, 0]]

class Shop(gym.Env):
    observation_space, action_space = gym.spaces.Discrete(4), gym.spaces.Discrete(3)

    def __init__(self, strict=True):
        self.strict = strict

    def reset(self, seed=None, options=None):
        self.at = 0
        return 0, {"action_mask": MASKS[0]}

    def step(self, action):
        assert MASKS[self.at][action] or not self.strict
        self.at += 1
        return self.at, action - 3, self.at == 2, False, {"action_mask": MASKS[self.at]}
"""


def test_import_leaves_out_masked_actions_that_cannot_be_played(caplog):
    keys = {"source": f"gymnasium:{write('shop.py', SHOP)}:Shop", "goal": [2], "unsafe": [3], "p": 0.1}
    assert psrl.import_problem(**keys).task.space.pairs == [("0", "0"), ("0", "1"), ("1", "0"), ("1", "2")]
    lenient = psrl.import_problem(**keys, env_args={"strict": False})
    assert lenient.task.space.n_pairs == 6 and "all are kept" in caplog.text
    unedited = {"start": 0, "goal": [2], "unsafe": [3], "p": 0.1, "actions": {0: [0, 1, 2], 1: [0, 1, 2]}}
    with pytest.raises(psrl.InputError, match="mask rules out '2' in state '0'"):
        psrl.learn(unedited | {"environment": {"id": "shop.py:Shop"}}, baseline=lambda state: 2, episodes=1)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"episodes": 0}, "whole number of 1"),
        ({"seed": -1}, "whole number of 0"),
        ({"timeout": 0}, "above 0"),
        ({"p": 0}, "no number of episodes"),
        ({"resume": True}, "give the folder"),
        ({"evidence": "replay"}, "are for a log"),
        ({"log": "log.csv", "workers": 2}, "is for playing"),
        ({"simulate": True}, "needs a list of states"),
        ({"policy": "logged"}, "Give the `log=`"),
        ({"policy": "baseline"}, "has no baseline"),
        ({"policy": "agent.py:own"}, "is a Generator, and a policy is"),
        ({"problem": COIN}, "nothing to play"),
    ],
)  # fmt: skip
def test_bad_input_is_named(keys, words):
    with pytest.raises(psrl.InputError, match=words):
        psrl.certify(**{"problem": walk(), "policy": "agent.py:careful"} | keys)


def test_a_policys_name_that_could_mean_two_files_is_refused():
    Path("other").mkdir()
    write("other/agent.py", "careful = lambda seen: 1")
    with pytest.raises(psrl.InputError, match="Give its full path"):
        psrl.certify(write("other/walk.json", walk()), "agent.py:careful")
