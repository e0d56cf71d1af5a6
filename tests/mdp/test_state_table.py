import dataclasses
import math
import pickle
from pathlib import Path

import modelling_oracles as oracle
import numpy as np
import pandas as pd
import pytest
from helpers import small, write
from matplotlib.image import imread
from pytest import approx

import psrl_pyomo as psrl
from psrl_pyomo.mdp.names import name_parts

TWO = small(
    [("s", "go", "t", 0.9), ("s", "go", "u", 0.1), ("t", "go", "t", 0.5), ("t", "go", "g", 0.4), ("t", "go", "u", 0.1)],
    [("s", "go", 1), ("t", "go", 2)],
    p=0.5,
)


def tank(levels=4, kinds=("dry", "wet"), **keys):
    """Level 0 is best left by "fill", and the others by "drain"."""
    names = [
        f"level={level}&month={month}&kind={kind}" for level in range(levels) for month in (1, 2) for kind in kinds
    ]
    moves = [(name, action, "g", 1) for name in names for action in ("fill", "drain")] + [(names[0], "jump", "u", 1)]
    costs = [(name, "drain" if name.startswith("level=0") else "fill", 1) for name in names] + [(names[0], "jump", 9)]
    return small(moves, costs, start=dict.fromkeys(names, 1 / len(names))) | keys


def test_the_figures_by_hand():
    frame = psrl.solve(TWO).to_frame().set_index("state")
    assert frame.visits.tolist() == approx([1, 1.8]) and frame.cost_to_go.tolist() == approx([4.6, 4])
    assert frame.risk_to_go.tolist() == approx([0.28, 0.2]) and frame.risk_share.tolist() == approx([10 / 28, 18 / 28])


def test_under_a_horizon_each_step_has_its_rows():
    frame = psrl.solve(TWO | {"horizon": 3, "discount": 0.5, "accident_cost": 10}).to_frame()
    assert frame[["state", "step"]].values.tolist() == [["s", 0], ["t", 1], ["t", 2]]
    assert frame.visits.tolist() == approx([1, 0.9, 0.45]) and frame.risk_to_go.tolist() == approx([0.235, 0.15, 0.1])
    assert frame.cost_to_go.tolist() == approx([1 + 0.45 * 2.5 + 2.35, 2.5 + 1.5, 2 + 1])


@pytest.mark.parametrize("seed", range(20))
def test_each_row_is_what_evaluate_gives_from_that_start(seed):
    document = oracle.limited_document(seed) | {"limits": [], "budgets": []} | ({"horizon": 4} if seed % 3 == 0 else {})
    found = psrl.solve(document)
    frame = found.to_frame()
    assert frame.visits.sum() == approx(psrl.evaluate(document, found.policy).length)
    assert frame.risk_share.sum() == approx(float(found.risk > 0))
    for row in frame.itertuples():
        if row.state not in document["unsafe"] and not getattr(row, "step", 0):
            there = psrl.evaluate(document | {"start": row.state}, found.policy)
            assert (row.cost_to_go, row.risk_to_go) == approx((there.cost, there.risk), rel=1e-7, abs=1e-12)


def test_after_an_unsafe_state_the_other_table_counts():
    moves = [("s", "a", "u", 0.5), ("s", "a", "g", 0.5), ("s", "b", "g", 1), ("u", "back", "s", 1)]
    policy = {"before": [["s", "b", 1]], "after": [["s", "a", 1], ["u", "back", 1]]}
    rows = psrl.evaluate(small(moves, [("s", "a", 1), ("s", "b", 5)]), policy).to_frame().set_index("state")
    assert rows.loc["s", ["action", "action_after", "cost_to_go", "cost_to_go_after"]].tolist() == ["b", "a", 5, 2]
    assert rows.risk_to_go.tolist() == [0, 1] and rows.visits_after.tolist() == [0, 0]


def test_a_policy_that_never_ends_keeps_its_risk():
    moves = [("s", "go", "t", 0.5), ("s", "go", "u", 0.5), ("t", "stay", "t", 1), ("t", "go", "g", 1)]
    frame = psrl.evaluate(small(moves), {"before": [["s", "go", 1], ["t", "stay", 1]]}).to_frame()
    assert frame.visits.tolist() == [1, math.inf] and frame.cost_to_go.tolist() == [math.inf] * 2
    assert frame.risk_to_go.tolist() == [0.5, 0] and frame.risk_share.tolist() == [1, 0]


def test_a_portfolios_arms_count_by_their_visits():
    run = psrl.learn("paper", algorithm="portfolio", episodes=600, seed=0)
    exact = psrl.evaluate("paper", run.policy)
    frame = exact.to_frame()
    assert len(run.policy.parts) > 1 and frame.visits.sum() == approx(exact.length)
    assert (frame.cost_to_go[0], frame.risk_to_go[0]) == approx((exact.cost, exact.risk))


def test_names_become_columns(cli):
    cli("solve", write("p.json", tank()), "--states", "s.csv", "--policy", "policy.json")
    cli("evaluate", "p.json", "policy.json", "--states", "e.csv")
    saved = pd.read_csv("s.csv")
    assert saved.equals(pd.read_csv("e.csv")) and saved.equals(psrl.solve("p.json").to_frame())
    assert (saved.action == "fill").equals(saved.level == 0) and set(saved.kind) == {"dry", "wet"}
    assert "already exists" in cli("solve", "p.json", "--states", "s.csv", status=2)["error"]
    assert "cannot be written as .xlsx" in cli("solve", "p.json", "--states", "s.xlsx", status=2)["error"]


def test_parts_keep_apart_what_the_names_keep_apart():
    parts = name_parts(["a=1&b=01&c=1.5", "a=-2&b=1&c=2", "end", "a=3&d=x=y"])
    assert parts == {
        "a": [1, -2, None, 3],
        "b": ["01", "1", None, None],
        "c": [1.5, 2, None, None],
        "d": [None] * 3 + ["x=y"],
    }
    clash = psrl.solve(small([("visits=7&b=1", "go", "g", 1), ("visits=7&b=1", "no", "u", 1)], start="visits=7&b=1"))
    assert clash.to_frame()[["state_visits", "visits"]].values.tolist() == [[7, 1]]


def test_a_result_is_still_plain_data():
    exact = psrl.evaluate(TWO, {"before": [["s", "go", 1], ["t", "go", 1]]})
    assert vars(exact) == dataclasses.asdict(exact) and pickle.loads(pickle.dumps(exact)) == exact
    with pytest.raises(psrl.InputError, match="no policy"):
        psrl.solve(TWO, p=0.1).to_frame()


def filled_share(path):
    """Of the coloured pixels, those of the first action."""
    pixels = np.round(imread(path)[..., :3] * 255)
    fill, drain = ((pixels == colour).all(axis=2).sum() for colour in ((0, 0x72, 0xB2), (0xD5, 0x5E, 0)))
    return fill / (fill + drain)


def test_draw_colours_each_state_by_its_action(cli):
    cli("solve", write("p.json", tank()), "--policy", "policy.json")
    cli("draw", "p.json", "policy.json", "--out", "all.png", "--x", "month", "--y", "level")
    cli("draw", "p.json", "policy.json", "--out", "low.png", "--where", "level=0")
    assert filled_share("all.png") == approx(0.25, abs=0.01) and filled_share("low.png") == 1


def test_draw_leaves_out_what_the_policy_never_reaches():
    document = tank(start={"level=0&month=1&kind=dry": 0.5, "level=3&month=1&kind=dry": 0.5}, horizon=2)
    psrl.draw_policy(document, psrl.solve(document), "a.png", step=0)
    assert filled_share("a.png") == approx(0.5, abs=0.01)


@pytest.mark.parametrize(
    ("document", "options", "said"),
    [
        (tank(), {"x": "depth"}, "no part 'depth'"),
        (tank(), {"x": "level", "y": "level"}, "two different parts"),
        (tank(), {"where": {"kind": "damp"}}, "'dry', 'wet'"),
        (tank(13), {"x": "month", "y": "kind"}, "13 panels"),
        (tank(horizon=2), {}, "`step=`"),
        (tank(horizon=2), {"step": 2}, "has no step 2"),
        (TWO, {}, "level=3&month=2"),
    ],
)
def test_draw_says_what_it_needs(document, options, said):
    with pytest.raises(psrl.InputError, match=said):
        psrl.draw_policy(document, psrl.solve(document), "a.png", **options)
    assert not Path("a.png").exists()
