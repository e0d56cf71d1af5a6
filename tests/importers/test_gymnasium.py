import json
from pathlib import Path

import numpy as np
import pytest
from helpers import shipped, write
from pytest import approx

import psrl_pyomo as psrl


@pytest.mark.safety
def test_each_unsafe_transition_must_match_some_step():
    with pytest.raises(psrl.InputError, match="'reward': 100"):
        psrl.import_problem("gymnasium:CliffWalking-v1", unsafe_transitions=[{"state": "0"}, {"reward": 100}])


RESHAPED = """
import gymnasium
from gymnasium.envs.toy_text import FrozenLakeEnv

class Gusty(FrozenLakeEnv):
    def step(self, action):
        return super().step(self.np_random.integers(4))

class Elsewhere(gymnasium.Wrapper):
    def reset(self, **arguments):
        _, info = self.env.reset(**arguments)
        self.unwrapped.s = 4
        return 4, info

def elsewhere():
    return Elsewhere(gymnasium.make("FrozenLake-v1"))

def scaled():
    return gymnasium.wrappers.TransformReward(gymnasium.make("CliffWalking-v1"), lambda reward: reward / 100)
"""


@pytest.mark.safety
def test_a_reshaped_environment_is_not_judged_by_the_one_inside():
    source = f"gymnasium:{write('reshaped.py', RESHAPED)}"
    assert psrl.import_problem(f"{source}:Gusty", unsafe="5").dynamics is None
    task = psrl.import_problem(f"{source}:elsewhere", unsafe="5").task
    assert task.space.names(task.start > 0) == ["4"]
    for name in ("elsewhere", "scaled"):
        with pytest.raises(psrl.InputError, match="nothing is marked unsafe"):
            psrl.import_problem(f"{source}:{name}")


def test_slippery_cliffwalking(cli):
    cli("import", "gymnasium:CliffWalking-v1", "--env-arg", "is_slippery=True", "--p", 0.1, "--out", "cliff.json")
    assert cli("solve", "cliff.json")["cost"] == approx(64.709176, abs=1e-6)
    edge = [[x, "up" if x == 36 else "down" if x < 24 or x == 35 else "right", 1] for x in range(37)]
    assert cli("evaluate", "cliff.json", write("edge.json", {"before": edge}))["risk"] > 0.9


def test_marking_the_cliffs_cells_is_refused_as_they_are_never_entered(cli):
    refused = cli("import", "gymnasium:CliffWalking-v1", "--unsafe", "37,38", "--out", "c.json", status=2)
    assert "no step enters an unsafe state" in refused["error"] and "--unsafe-transition" in refused["error"]


def test_frozenlake_imports_to_the_shipped_dynamics_and_gets_a_baseline(cli):
    imported = cli("import", "gymnasium:FrozenLake-v1", "--p", 0.5, "--make-baseline", "--out", "lake.json")
    assert "baseline was made from the known model" in imported.stderr
    moves = {tuple(row[:3]): row[3] for row in json.loads(Path("lake.json").read_text())["transitions"]}
    assert moves == approx({tuple(row[:3]): row[3] for row in shipped("frozenlake")["transitions"]})
    assert cli("solve", "lake.json")["cost"] == approx(-14 / 17)
    assert cli("evaluate", "lake.json", "baseline")["risk"] < 0.5
    cli("draw", "lake.json", "baseline", "--out", "lake.png")
    assert psrl.import_problem("gymnasium:FrozenLake-v1", env_args={"map_name": "8x8"}).task.space.n_states == 64


def test_taxi_honours_terminated_and_its_300_starts():
    import gymnasium

    name = max(name for name in gymnasium.registry if name.startswith("Taxi-"))
    problem = psrl.import_problem(f"gymnasium:{name}", make_baseline=True)
    assert np.count_nonzero(problem.task.start) == 300
    assert psrl.solve(problem).cost == approx(-7.93)
    played = psrl.learn(problem, "baseline", episodes=300).summary
    assert played["mean_cost"] == approx(psrl.evaluate(problem, "baseline").cost, abs=0.8)
    with pytest.raises(psrl.InputError, match="fickle"):
        psrl.import_problem(f"gymnasium:{name}", env_args={"fickle_passenger": True})


def test_an_environment_with_no_table_imports_without_a_model():
    problem = psrl.import_problem("gymnasium:hidden_lake:Hidden", goal="15", unsafe="5,7,11,12")
    assert problem.dynamics is None and problem.task.space.n_pairs == 44


@pytest.mark.safety
def test_a_lake_that_is_drawn_at_random_keeps_its_map():
    problem = psrl.import_problem("gymnasium:FrozenLake-v1", env_args={"map_name": None}, p=1)
    assert problem.environment["args"]["desc"] == list(problem.grid)
    table = {state: dict.fromkeys(problem.task.space.actions(state), 0.25) for state, _ in problem.task.space.pairs}
    assert psrl.learn(problem, "baseline", baseline=psrl.Policy.from_tables(problem.task.space, table), episodes=50)


@pytest.mark.safety
def test_a_start_that_only_resets_show_is_counted_with_its_uncertainty():
    task = psrl.import_problem("gymnasium:hidden_lake:Hidden", goal="15", unsafe="5,7,11,12").task
    assert task.start_episodes >= 200 and task.space.names(task.start > 0) == ["0"]
