"""Models in the forms that other tools write."""

import json
import lzma
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import DATA, shipped, small, write
from pytest import approx

import psrl_pyomo as psrl
from psrl_pyomo.importers import storm
from psrl_pyomo.importers.expressions import states_satisfying

CASES, HOME = DATA / "cases", {"goal": "home", "unsafe": "crash", "p": 0.05}


# `fast` is played a quarter of the time, where it is the cheaper.
@pytest.mark.parametrize(
    ("file", "keys", "cost"),
    [
        ("gz-all/m.tra.gz", {}, 1.75),
        ("prism-rows/m.tra", {}, 1.75),
        ("storm-explicit/m.tra", {}, 1.75),
        ("prism-language/m.pexp", {}, 1.75),
        ("prism-language/m.nm", {}, 2.5),
        ("prism-language/m.umb", {}, 20),
        ("prism-variables/m.tra", {"goal": "x=2", "unsafe": "x>2"}, 1.75),
        ("prism-variables/m.tra", {"goal": "2", "unsafe": "3"}, 1.75),
        ("storm-drn-gz/m.drn.gz", {}, 20),
        ("drn-unnamed-reward/m.drn", {"cost": "fuel"}, 20),
        ("drn-unnamed-reward/m.drn", {"cost": "2"}, 2.5),
        ("dtmc-action-rewards/d.tra", {"goal": "goal", "unsafe": "bad", "p": 0.5}, 7),
    ],
)
def test_each_layout_gives_the_cost_worked_by_hand(file, keys, cost):
    if file.endswith((".nm", ".umb")):
        pytest.importorskip("stormpy")
    assert psrl.solve(psrl.import_problem(CASES / file, **HOME | keys)).cost == approx(cost)


def test_states_are_named_by_their_variables_unless_numbers_are_asked_for():
    for file in ("drn-variables/m.drn", "prism-variables/m.tra"):
        keys = {"goal": "x=2", "unsafe": "x=3"}
        assert psrl.import_problem(CASES / file, **keys).task.space.states == ("x=0", "x=1", "x=2", "x=3")
        assert psrl.import_problem(CASES / file, numbered=True, **keys).task.space.states == ("0", "1", "2", "3")


def test_a_dead_end_is_named_at_import(caplog):
    psrl.import_problem(CASES / "dead-end/m.tra", **HOME)
    assert "State '3' is a dead end" in caplog.text


def test_several_initial_states_are_equally_likely_unless_a_start_is_given(caplog):
    shutil.copytree(CASES / "prism-variables", "m")
    write("m/m.lab", '0="init"\n0: 0\n1: 0\n')
    starts = [None, "x=1", "x=0=0.9,x=1=0.1"]
    problems = [psrl.import_problem("m/m.tra", goal="x=2", unsafe="x=3", start=start, p=0) for start in starts]
    assert [psrl.solve(problem).cost for problem in problems] == approx([1.5, 1, 1.9]) and "equally" in caplog.text


def test_storms_rewards_and_prisms_one_file_with_states_and_rewards():
    shutil.copytree(CASES / "storm-explicit", "m")
    write("m/m.fuel.state.rew", "0 1\n1 1\n"), write("m/m.fuel.trans.rew", "0 0 1 1\n")
    sections = "\n# States\n(x)\n0:(0)\n1:(1)\n2:(2)\n3:(3)\n"
    sections += '\n# Reward structure "fuel"\n# State rewards\n4 2\n0 1\n1 1\n'
    sections += '\n# Reward structure "fuel"\n# Transition rewards\n4 5 1\n0 0 1 1\n'
    Path("all.pexp.xz").write_bytes(lzma.compress(((CASES / "prism-language/m.pexp").read_text() + sections).encode()))
    for file in ("m/m.tra", "all.pexp.xz"):
        assert psrl.solve(psrl.import_problem(file, cost="fuel", **HOME)).cost == approx(2.5)


@pytest.mark.parametrize(
    ("file", "goal", "unsafe", "constants"),
    [
        ("mdp/coin2.nm", '"finished" & !"all_coins_equal_1"', '"finished" & "all_coins_equal_1"', {"K": 2}),
        ("mdp/two_dice.nm", '"done" & !"seven"', '"seven"', {}),
        ("mdp/csma2-2.nm", '"all_delivered"', '"collision_max_backoff"', {}),
        ("mdp/die_selection.nm", "s=7 & d>1 | s=6", "s=7 & d=1", {}),
        ("dtmc/die.jani", "s=7 & d>2", "s=7 & d<=2", {}),
    ],
)
def test_storms_own_examples_have_the_least_risk_that_storm_finds(file, goal, unsafe, constants):
    stormpy = pytest.importorskip("stormpy")
    path = Path(stormpy.__file__).parent / "examples" / "files" / file
    source = stormpy.parse_jani_model(path)[0] if file.endswith("jani") else stormpy.parse_prism_program(path)
    source = stormpy.instantiate_constants(source, constants)[0] if constants else source
    query = stormpy.parse_properties(f"Pmin=? [!({goal}) U ({unsafe})]", source)
    model, environment = stormpy.build_model(source, query), stormpy.Environment()
    environment.solver().force_soundness = True
    least = stormpy.model_checking(model, query[0], environment=environment).get_value(model.initial_states[0])
    problem = psrl.import_problem(path, goal=goal, unsafe=unsafe, constants=constants, p=1)
    assert psrl.check(problem).least_risk == approx(least, rel=1e-5) and 0 < least < 1


def test_storms_refusals_name_their_cause(monkeypatch):
    examples = Path(pytest.importorskip("stormpy").__file__).parent / "examples" / "files"
    for file, cause in (("mdp/coin2.nm", 'constants={"K"'), ("pomdp/maze_2.prism", "POMDP")):
        with pytest.raises(psrl.InputError, match=cause):
            psrl.import_problem(examples / file, **HOME)
    monkeypatch.setattr(storm, "find_spec", lambda name: None)
    with pytest.raises(psrl.InputError, match="PRISM language.*pip install stormpy"):
        psrl.import_problem(CASES / "prism-language/m.nm", **HOME)


@pytest.mark.parametrize(
    ("expression", "picked"),
    [
        ("x=1 | x>2 & on", [1, 3]),
        ("!x=1 & !on", [0, 2]),
        ("x+1>=2*2", [3]),
        ("a-b", [0]),
        ("0, 2", [0, 2]),
        ("x>-1 => on", [1, 3]),
        ("0<x<3", [1, 2]),
        ("3>=x>1>0", [2, 3]),
        ("x<2=true", [0, 1]),
        ("(x=1)|(3)", [1, 3]),
    ],
)
def test_expressions(expression, picked):
    known = {"x": np.arange(4.0), "on": np.arange(4) % 2 == 1, "a-b": np.arange(4) == 0}
    assert np.flatnonzero(states_satisfying(expression, known, 4)).tolist() == picked


@pytest.mark.safety
@pytest.mark.parametrize("expression", ["x=2,3", "x=2|3", "(x=2,3)"])
def test_a_list_of_values_is_not_taken_for_states_numbers(expression):
    with pytest.raises(psrl.InputError, match="Compare each value"):
        states_satisfying(expression, {"x": np.arange(4.0)[::-1]}, 4)


def test_a_table_of_transitions_is_a_model_and_never_a_log():
    assert psrl.solve(CASES / "tables/ids.toml").cost == approx(2.5)
    frame, ends = pd.read_csv(CASES / "tables/ids.csv"), {"goal": 1, "unsafe": 2, "p": 0.05}
    for table in (
        CASES / "tables/ids.csv",
        frame,
        pd.concat([frame, frame]).assign(probability=lambda t: t.probability / 2),
    ):
        assert psrl.solve(problem := psrl.import_problem(table, **ends)).cost == approx(2.5)
    assert psrl.solve({"start": 0, "goal": [1], "unsafe": [2], "p": 0.05, "transitions": frame}).cost == approx(2.5)
    with pytest.raises(psrl.InputError, match="not a log"):
        psrl.plan(problem, frame)


def test_bare_rows_with_their_actions_probabilities_are_a_log_only_if_the_user_says_so():
    log = write("log.csv", "state,action,next_state,probability\n" + "a,go,g,0.5\n" * 30 + "a,go,u,0.5\n")
    with pytest.raises(psrl.InputError, match="add up to 15. If this is a log"):
        psrl.import_problem(log, goal="g", unsafe="u")
    for cure in ({"columns": {"probability": ""}}, {"ignore": "probability"}):
        assert psrl.import_problem(log, goal="g", unsafe="u", **cure).dynamics is None


def test_arrays_as_pymdptoolbox_and_quantecon_have_them():
    by_action = np.array([[row, [0, 1, 0], [0, 0, 1]] for row in ([0, 0, 1], [0, 0.2, 0.8])])
    rewards, boxed = np.array([[-3, -1], [0, 0], [0, 0]]), np.empty(2, dtype=object)
    boxed[:] = list(map(scipy.sparse.csr_matrix, by_action))
    by_move = np.zeros((2, 3, 3))
    by_move[0, 0, 2], by_move[1, 0, 1] = -3, -5
    forbidden = np.concatenate([by_action, by_action[:1]]).transpose(1, 0, 2), np.c_[rewards, [-np.inf] * 3]
    pairs = {"state_indices": [0, 0, 1, 2], "action_indices": [1, 0, 0, 0], "rewards": [-1, -3, 0, 0]}
    for transitions, keys in (
        (by_action, {"rewards": rewards}),
        (boxed, {"rewards": by_move}),
        (forbidden[0], {"rewards": forbidden[1]}),
        ([[0, 0.2, 0.8], [0, 0, 1], [0, 1, 0], [0, 0, 1]], pairs),
    ):
        problem = psrl.problem_from_arrays(transitions, start=0, unsafe=[1], goal=[2], p=0.05, **keys)
        assert psrl.solve(problem).cost == approx(2.5) and problem.task.space.n_pairs == 2
    assert psrl.solve(psrl.problem_from_arrays(by_action, [4, 0, 0], start=0, unsafe=[1], goal=[2], p=0.05)).cost == 4


@pytest.mark.parametrize(
    ("file", "keys", "rows"),
    [
        ("silent.txt", {}, ("S..H", "H..G")),
        ("spaces.txt", {}, ("#######", "#S...G#", "#..H..#", "#######")),
        ("track.txt", {}, ("HHHHHH", "HS..GH", "HHHHHH")),
        ("bench.map", {"start": "r0c0", "goal": "(0, 3)", "unsafe": "r1c0"}, ("S.#G", "H...")),
    ],
)
def test_maps(file, keys, rows):
    assert psrl.import_problem(f"grid:{CASES / 'grid-formats' / file}", **keys).grid == rows


@pytest.mark.parametrize("space", ["Dict", "Box"])
def test_dict_and_integer_box_observations(space, cli):
    code = (CASES / "dict-observation/env.py").read_text()
    if space == "Box":
        code += "\nimport numpy as np\ndef Flat(): return gym.wrappers.TransformObservation(Door(), "
        code += (
            "lambda seen: np.array([*seen.values()]), gym.spaces.Box(np.array([0, 0]), np.array([1, 2]), dtype=int))"
        )
    source = f"gymnasium:{write(f'door_{space}.py', code)}:{'Door' if space == 'Dict' else 'Flat'}"
    assert cli("import", source, "--goal", "(0, 2)", "--unsafe", "0_1", "--p", "5%", "--out", "o.json")["states"] == 6
    problem = psrl.load_problem("o.json")
    careful = psrl.Policy.from_tables(problem.task.space, {state: {1: 1} for state in ((0, 0), "[1 0]", "1_1", "1_2")})
    assert (
        problem.task.p == 0.05
        and psrl.learn(problem, "baseline", baseline=careful, episodes=5).summary["mean_cost"] == 1
    )


def test_many_starts_come_from_a_table_or_a_vector():
    log, ends = write("log.csv", "state,action,next_state\n0,go,2\n1,go,3\n"), {"goal": 2, "unsafe": 3}
    for start in (write("starts.csv", "state,probability\n0,0.25\n1,0.75\n"), np.array([0.25, 0.75, 0, 0])):
        assert psrl.import_problem(log, start=start, **ends).task.start[:2].tolist() == [0.25, 0.75]


def test_a_baseline_is_made_for_a_problem_that_exists(cli):
    bare = write("bare.json", shipped("ledge", baseline=None, baseline_risk=None, safe_actions=None, proxy=None, p=0.2))
    for source in (bare, "courier"):
        assert cli("import", source, "--make-baseline", "--out", "made.json", "--force")["has_baseline"]
        assert (
            cli("evaluate", "made.json", "baseline")["safe"] and psrl.solve("made.json").cost == psrl.solve(source).cost
        )


@pytest.mark.parametrize(
    ("name", "content", "kind"),
    [
        ("log.pkl", pickle.dumps([1]), "a pickle"),
        ("m.mdp", (DATA / "cases" / "cassandra-mdp" / "m.mdp").read_bytes(), "an MDP in Cassandra's format"),
        ("m.rddl", b"domain d {}", "RDDL"),
        ("m.sm", b"ctmc", "continuous time"),
        ("m.lab", b'0="init"', "Import its .tra"),
    ],
)
def test_a_file_of_another_kind_is_told_so_by_name(name, content, kind, cli):
    Path(name).write_bytes(content)
    for command in (["solve", name], ["plan", "paper", "--log", name], ["import", name, "--out", "o.json"]):
        assert kind in cli(*command, status=2)["error"]


def test_a_model_given_as_a_problem_is_sent_to_import(cli):
    for file in (
        CASES / "prism-language/m.nm",
        CASES / "drn-variables/m.drn",
        write("m.jani", json.dumps({"jani-version": 1})),
    ):
        assert "psrl import" in cli("solve", file, status=2)["error"]


def test_a_policy_fits_a_problem_with_the_same_names_in_any_order():
    rows = [("s", "a", "t", 1), ("s", "b", "u", 1), ("t", "a", "g", 0.9), ("t", "a", "u", 0.1)]
    policy = psrl.solve(small(rows, [("s", "a", 1)])).policy
    assert psrl.evaluate(small(rows[::-1]), policy).risk == approx(0.1)
    with pytest.raises(psrl.InputError, match="another problem"):
        psrl.evaluate(small(rows, goal=["u"], unsafe=["g"]), policy)


def test_thirteenths_sum_to_one_and_a_range_is_still_checked():
    pytest.importorskip("stormpy")
    draws = " + ".join(f"1/13:(x'={value})" for value in range(1, 14))
    model = "mdp\nmodule m\nx:[0..13];\n[] x=0 -> DRAWS;\n[] x>0 -> (x'=x+STEP);\nendmodule\n".replace("DRAWS", draws)
    Path("m.nm").write_text(model.replace("STEP", "0"))
    assert psrl.solve(psrl.import_problem("m.nm", goal="x>1", unsafe="x=1", p=1)).risk == approx(1 / 13)
    Path("m.nm").write_text(model.replace("STEP", "1"))
    with pytest.raises(psrl.InputError, match="out of its range"):
        psrl.import_problem("m.nm", goal="x>1", unsafe="x=1", p=1)
