import json
from pathlib import Path

import numpy as np
import pytest
from helpers import PUBLIC, needs_public, shipped, write
from pytest import approx
from random_problems import random_learning_problem

import psrl_pyomo as psrl
from psrl_pyomo.formats.labels import states_satisfying

TRA = "4 5 6\n0 0 1 0.5 risky\n0 0 2 0.5 risky\n0 1 3 1 slow\n1 0 1 1\n2 0 2 1\n3 0 1 1\n"
LAB = '0="init" 1="done" 2="bad"\n0: 0\n1: 1\n2: 1 2\n'
DRN = """@type: MDP
@parameters

@reward_models
time fuel
@nr_states
4
@nr_choices
5
@model
state 0 [1, 0] init
\taction risky [2, 0]
\t\t1 : 1/2
\t\t2 : 0.5
\taction slow [0, 0]
\t\t3 : 1
state 1 [0, 0] done
\taction 0 [0, 0]
\t\t1 : 1
state 2 [0, 0] done bad
\taction 0 [0, 0]
\t\t2 : 1
state 3 [9, 0]
\taction __NOLABEL__ [0, 0]
\t\t1 : 1
"""
LABELS = {"goal": "done & !bad", "unsafe": "bad", "cost": "time", "p": 0.1}


@pytest.fixture
def tiny():
    write("m.lab", LAB)
    write("m1.srew", '# Reward structure "time"\n4 2\n0 1\n3 9\n')
    write("m1.trew", '# Reward structure "time"\n4 5 1\n0 0 2 4\n')
    write("m2.srew", '# Reward structure "fuel"\n4 0\n')
    return write("m.tra", TRA), write("m.drn", DRN)


def test_prism_and_drn_with_state_and_transition_rewards(tiny):
    for path in tiny:  # A fifth of the time `risky`, at 1 + 2; otherwise `slow`, at 1 + 9.
        assert psrl.solve(psrl.import_problem(path, **LABELS)).cost == approx(0.2 * 3 + 0.8 * 10)
        with pytest.raises(psrl.InputError, match="'time', 'fuel'"):
            psrl.import_problem(path, **LABELS | {"cost": None})
        with pytest.raises(psrl.InputError, match="Did you mean 'done'"):
            psrl.import_problem(path, **LABELS | {"goal": "don"})


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("m.tra", TRA[:-8], "promises 6 rows"),
        ("m.tra", TRA.replace("3 0 1 1", "3 0 7 1"), "line 7"),
        ("m.tra", TRA.replace("0 0 2 0.5", "0 0 2 0.4"), "sum to 0.9"),
        ("m.tra", "99999999999 1 1\n0 0 0 1\n", "limit"),
        ("m.drn", DRN[: DRN.index("state 3")], "promises 4"),
        ("m.drn", DRN.replace("done bad", "done bad\0"), "NUL"),
        ("m.drn", DRN.replace("MDP", "CTMC"), "MDP"),
        ("m.drn", DRN.replace("1/2", "[0.4, 0.6]"), "line 13"),
    ],
)
def test_broken_model_files(name, text, cause, tiny):
    with pytest.raises(psrl.InputError, match=cause):
        psrl.import_problem(write(name, text), **LABELS)


def test_label_expressions():
    a, b, c = (np.arange(8) >> bit & 1 > 0 for bit in range(3))
    labels = {"a": a, "b": b, "c d": c}
    assert (states_satisfying('!a & b | "c d"', labels, 8) == (~a & b) | c).all()
    assert (states_satisfying('!(a|b)&!!"c d"', labels, 8) == ~(a | b) & c).all()
    for broken in ("", "a &", "(a", "a b", "a)", "(" * 500 + "a" + ")" * 500):
        with pytest.raises(psrl.InputError):
            states_satisfying(broken, labels, 8)


@needs_public
@pytest.mark.parametrize("path", ["prism/coin2.tra", "drn/coin2.drn"])
def test_coin2(path, cli):
    labels = ["--goal", "finished & !all_coins_equal_1", "--unsafe", "finished & all_coins_equal_1"]
    cli("import", PUBLIC / path, *labels, "--cost", "steps", "--p", 0.4, "--out", "coin2.json")
    assert cli("solve", "coin2.json")["cost"] == approx(55.0875, rel=1e-9)


@pytest.mark.parametrize("source", ["paper", "second-chance", "ledge", 1, 2, 3])
def test_storm_agrees_with_our_evaluation(source):
    stormpy = pytest.importorskip("stormpy")
    problem = psrl.load_problem(source) if isinstance(source, str) else random_learning_problem(source)[0]
    result = psrl.solve(problem)
    psrl.export(problem, "chain.drn", policy=result.policy)
    chain, environment = stormpy.build_model_from_drn("chain.drn"), stormpy.Environment()
    environment.solver().force_soundness = True
    for query, expected in (('P=? [F "unsafe"]', result.risk), ('R=? [F "end"]', result.cost)):
        checked = stormpy.model_checking(chain, stormpy.parse_properties(query)[0], environment=environment)
        assert checked.get_value(chain.initial_states[0]) == approx(expected, rel=1e-5)


def test_slippery_cliffwalking(cli):
    cli("import", "gymnasium:CliffWalking-v1", "--env-arg", "is_slippery=True", "--p", 0.1, "--out", "cliff.json")
    assert cli("solve", "cliff.json")["cost"] == approx(64.709176, abs=1e-6)
    edge = [[x, "up" if x == 36 else "down" if x < 24 or x == 35 else "right", 1] for x in range(37)]
    assert cli("evaluate", "cliff.json", write("edge.json", {"before": edge}))["risk"] > 0.9


def test_marking_the_cliffs_cells_warns_that_they_are_never_entered(cli):
    assert (
        "no unsafe state can be reached"
        in cli("import", "gymnasium:CliffWalking-v1", "--unsafe", "37,38", "--out", "c.json").stderr
    )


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


def test_a_grid_by_hand(cli):
    # From S, `right` reaches G with 0.8, slips into the hole below with 0.1, and stays with 0.1.
    cli("import", "grid:" + write("map.txt", "s G\r\nH #\r\n\r\n"), "--slip", 0.2, "--p", 1, "--out", "grid.json")
    exact = cli("evaluate", "grid.json", write("policy.json", {"before": [["r0c0", "right", 1]]}))
    assert (exact["risk"], exact["cost"]) == approx((1 / 9, 10 / 9))
    cli("draw", "grid.json", "policy.json", "--out", "grid.png")
    assert Path("grid.png").read_bytes().startswith(b"\x89PNG")
    assert psrl.import_problem("grid:" + write("map.txt", "SCG\n...")).task.space.recoverable
    for text, cause in (("S.G\n..", "line 2"), ("S?G", "unknown cell"), ("S..", "no goal")):
        assert cause in cli("import", "grid:" + write("map.txt", text), "--out", "other.json", status=2).stderr


def test_a_made_baseline_does_not_seek_a_hole_after_a_fall():
    problem = psrl.import_problem("grid:" + write("map.txt", "S....G\n.C....\n.H...."), p=0.5, make_baseline=True)
    row = problem.task.baseline.probabilities("r1c1", after=True)
    assert max(row, key=row.get) != "down"
