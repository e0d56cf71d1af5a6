"""What PRISM and JANI mean by their names and rewards. Answers are by hand, or Storm's own."""

import json
import shutil
import sys

import pytest
from helpers import DATA, PUBLIC, needs_public, write
from pytest import approx

import psrl_pyomo as psrl
from psrl_pyomo.importers import storm
from psrl_pyomo.importers.memory_limit import OUT_OF_MEMORY, run_limited

CASES = DATA / "cases"


@pytest.fixture
def stormpy():
    return pytest.importorskip("stormpy")


def solved(file, p=1, **options):
    result = psrl.solve(psrl.import_problem(CASES / file, p=p, **options))
    return result.cost, result.risk


@pytest.mark.parametrize("unsafe", ["wear=TOP", "broken", "wear+1>TOP & !done", "left=0"])
def test_constants_and_formulas_pick_states(unsafe, stormpy):
    text = (CASES / "prism-constants-formulas/m.prism").read_text() + "formula left = max(TOP - wear, 0);"
    problem = psrl.import_problem(write("m.prism", text), goal="done", unsafe=unsafe, cost="oil", p=0.3)
    assert (psrl.solve(problem).cost, psrl.solve(problem).risk) == approx((4.5, 0.25))


def test_each_step_may_cost_one_and_starts_that_are_goals_are_left_out(stormpy, caplog):
    for word in ("steps", "per-step"):
        assert solved("prism-constants-formulas/m.prism", goal="done", unsafe="wear=2", cost=word) == approx(
            (1.5, 0.25)
        )
    assert solved("initial-state-is-goal/m.prism", goal="s=2", unsafe="s=3") == approx((1, 0.1))
    assert "multiply them by 0.666667" in caplog.text


@pytest.mark.safety
def test_a_label_never_hides_a_variable(stormpy):
    def risk(unsafe):
        return solved("label-hides-variable/m.nm", goal="s=1", unsafe=unsafe)[1]

    assert (risk("crashed=true"), risk("true=crashed"), risk('"crashed"')) == approx((0.5, 0.5, 0.05))
    for unsafe in ("crashed", "s>0 & !crashed"):
        with pytest.raises(psrl.InputError, match="both a label and a variable"):
            risk(unsafe)


def jani(initial=0, in_location=None, on_edges=2, accumulate=("steps",)):
    model = json.loads((CASES / "jani-real-reward/m.jani").read_text())
    model["variables"][1]["initial-value"] = initial
    model["properties"][0]["expression"]["values"]["accumulate"] = list(accumulate)
    [automaton] = model["automata"]
    if in_location:
        automaton["locations"][0]["transient-values"] = [{"ref": "fuel", "value": in_location}]
    for destination in automaton["edges"][0]["destinations"][on_edges:]:
        del destination["assignments"][1]
    return model


def jani_cost(model, cost="fuel"):
    problem = psrl.import_problem(write("m.jani", model), goal="s=1", unsafe="s=2", cost=cost, p=1)
    assert problem.task.space.states == ("s=0", "s=1", "s=2")
    return psrl.solve(problem).cost


@pytest.mark.parametrize(
    ("changes", "by_hand"),
    [
        ({}, 2),
        ({"initial": 5}, 2),
        ({"initial": 5, "on_edges": 1}, 0.9 * 2 + 0.1 * 5),
        ({"initial": 5, "accumulate": ["exit"]}, 5),
        ({"in_location": 7}, 2),
        ({"in_location": 7, "accumulate": ["steps", "exit"]}, 9),
    ],
)
def test_a_jani_reward_is_what_the_files_property_adds_up(changes, by_hand, stormpy):
    source, [asked] = stormpy.parse_jani_model_from_string(json.dumps(jani(**changes)))
    by_storm = stormpy.model_checking(stormpy.build_model(source, [asked]), asked).get_value(0)
    assert jani_cost(jani(**changes)) == approx(by_storm) == approx(by_hand)


def test_with_no_property_a_reward_is_earned_where_it_is_set_and_two_that_differ_need_a_choice(stormpy):
    assert jani_cost(jani(initial=5) | {"properties": []}, None) == approx(2)
    assert jani_cost(jani(initial=5, in_location=7, on_edges=0) | {"properties": []}) == approx(7)
    model = jani(in_location=7)
    model["properties"].append(jani(accumulate=["exit"])["properties"][0] | {"name": "resting"})
    with pytest.raises(psrl.InputError, match="'fuel_used', 'resting'"):
        jani_cost(model)
    assert jani_cost(model, "resting") == approx(7)


def test_a_location_is_named_only_where_it_tells_states_apart(stormpy):
    model = jani()
    [automaton] = model["automata"]
    automaton["locations"].append({"name": "k"})
    automaton["edges"][0]["destinations"][1] |= {"location": "k", "assignments": [{"ref": "s", "value": 1}]}
    space = psrl.import_problem(write("m.jani", model), goal="s=1", unsafe="a.location=1").task.space
    assert space.names(space.unsafe) == ["s=1&a.location=1"]


def test_a_list_of_goals_may_have_any_length():
    rows = "".join(f"0 {state} 0.0005\n" for state in range(1, 2001))
    write("m.tra", f"2001 2000\n{rows}"), write("m.lab", '0="init"\n0: 0\n')
    for goal in (list(range(2, 2001)), ",".join(map(str, range(2, 2001)))):
        assert psrl.solve(psrl.import_problem("m.tra", goal=goal, unsafe="1")).risk == approx(0.0005)


def test_rewards_in_the_rows_layout_join_their_structure():
    write("m.tra", "3 4\n0 0.9:1 0.1:2\n1 1:1\n2 1:2\n"), write("m.lab", '0="init"\n0: 0\n')
    write("m1.srew", '# Reward structure "r"\n3 1\n0 1\n'), write("m1.trew", "3 2\n0 2:1 12:2\n1\n2\n")
    write("m2.trew", "3 0\n0\n1\n2\n")
    assert psrl.solve(psrl.import_problem("m.tra", goal="1", unsafe="2", cost="r", p=1)).cost == approx(1 + 1.8 + 1.2)


@needs_public
def test_prisms_own_files_in_the_rows_layout():
    folder = shutil.copytree(PUBLIC / "prism-rows", "rows")
    dice = psrl.import_problem(f"{folder}/dice.pm.rows.tra", goal="end & !six", unsafe="six", cost="r", p=1)
    assert psrl.solve(dice).cost == approx(11 / 3)
    robot = psrl.import_problem(f"{folder}/robot.prism.rows.tra", goal="goal2", unsafe="hazard", cost="move", p=1)
    assert set(robot.task.costs.tolist()) == {1}


def test_a_vast_model_is_refused_at_the_limit_on_states_or_memory(stormpy, monkeypatch):
    for name, value, cause in (("MAX_STATES", 5000, "over 5,000 states"), ("MEMORY_SHARE", 1e-4, "free memory")):
        with monkeypatch.context() as patch, pytest.raises(psrl.InputError, match=cause):
            patch.setattr(storm, name, value)
            psrl.import_problem(CASES / "prism-vast/big.nm", goal="x0=99", unsafe="x1=99")


def test_a_limited_program_gives_its_words_and_is_stopped_at_its_memory():
    assert run_limited([sys.executable, "-c", "print('built'); exit(3)"], 10**9) == (3, "built\n")
    assert (
        run_limited([sys.executable, "-c", "import time; held = b'x' * 10**8; time.sleep(60)"], 10**7)[0]
        == OUT_OF_MEMORY
    )


def test_a_property_that_maximises_is_maximised(stormpy):
    keys = {"goal": "s=1", "unsafe": "s=2", "cost": "best_profit", "p": 0.1}
    text = (CASES / "jani-max-property" / "m.jani").read_text()
    for model in (text, text.replace('"profit"', '"best_profit"')):
        assert psrl.solve(psrl.import_problem(write("m.jani", model), **keys)).cost == approx(-5)
    least = write("m.jani", text.replace("Emax", "Emin").replace('"profit"', '"time_at_max"'))
    assert psrl.solve(psrl.import_problem(least, **keys)).cost == approx(1)
