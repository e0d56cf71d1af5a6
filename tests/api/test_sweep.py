import oracles
from helpers import shipped, small
from pytest import approx

import psrl_pyomo as psrl


def test_sweep_traces_the_frontier(cli, tmp_path):
    points = cli("sweep", "ledge", "--points", 6, "--out", "swept")["points"]
    assert points[0]["p"] == approx(0, abs=1e-12)
    for point in points:
        assert point["cost"] == approx(oracles.optimum(shipped("ledge"), point["p"] + 1e-12), rel=1e-6)
    assert points[-1]["cost"] == approx(oracles.optimum(shipped("ledge"), 1))
    assert oracles.optimum(shipped("ledge"), 0.99 * points[-1]["p"]) > points[-1]["cost"] + 1e-6
    assert {file.name for file in (tmp_path / "swept").iterdir()} == {"sweep.csv", "sweep.png", "sweep.pdf"}


def test_sweep_ends_at_the_safest_of_the_cheapest_policies():
    moves = [("s", "reckless", "u", 1), ("s", "bold", "u", 0.25), ("s", "bold", "g", 0.75), ("s", "safe", "g", 1)]
    assert [point.p for point in psrl.sweep(small(moves, [("s", "safe", 1)]), points=2)] == approx([0, 0.25])
