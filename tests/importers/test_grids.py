from pathlib import Path

from helpers import write
from pytest import approx

import psrl_pyomo as psrl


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
