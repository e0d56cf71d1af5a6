import oracles
import pytest
from pytest import approx

import psrl_pyomo as psrl
from psrl_pyomo.files.families import FAMILIES, family_member


def row(name, state, action):
    return {y: chance for x, a, y, chance in family_member(name)["transitions"] if (x, a) == (state, action)}


def test_streaming_by_hand():
    # Slow: a packet comes one time in ten, and one is played eight times in ten. One step in ten ends the clip.
    assert row("streaming", "1", "slow") == approx({"played": 0.1, "2": 0.018, "stalled": 0.648, "1": 0.234})
    assert row("streaming:20", "20", "fast") == approx({"played": 0.05, "19": 0.076, "20": 0.874})


def test_inventory_by_hand():
    # Three on the shelf sell 0.2 + 0.4 + 3 · 0.3 = 1.5 for 12. The order of two costs 4 + 4, and holding 3.
    after = {"3": 0.3, "2": 0.2, "1": 0.2, "0": 0.2, "sold-out": 0.1}
    assert row("inventory", "1", "2") == approx({"closed": 1 / 7} | {y: chance * 6 / 7 for y, chance in after.items()})
    assert ["1", "2", approx(-1)] in family_member("inventory")["costs"]
    assert row("inventory:11", "0", "0") == approx({"closed": 1 / 7, "0": 0.15 * 6 / 7, "sold-out": 0.85 * 6 / 7})


@pytest.mark.parametrize("family", FAMILIES)
def test_at_each_size_the_baseline_is_safe_and_short_and_the_limit_binds(family):
    for size in FAMILIES[family].sizes[:12]:
        problem = psrl.load_problem(name := f"{family}:{size}")
        usual, best = psrl.evaluate(problem, "baseline"), psrl.solve(problem)
        assert usual.risk < 0.5 * problem.task.p and usual.length <= problem.task.t_max * (1 + 1e-12)
        assert best.cost == approx(oracles.optimum(family_member(name), best.p)) and best.cost < usual.cost
        assert best.risk == approx(best.p)


@pytest.mark.parametrize("name", ["streaming:", "streaming:5", "streaming:ten", "inventory:1000", "inventory:2.5"])
def test_a_wrong_size_is_named(name):
    with pytest.raises(psrl.InputError, match="give a size from"):
        psrl.load_problem(name)


def test_one_can_be_written_out_to_be_changed(cli):
    assert cli("import", "streaming:12", "--out", "mine.json")["states"] == 14
    assert cli("solve", "mine.json")["cost"] == cli("solve", "streaming:12")["cost"]
