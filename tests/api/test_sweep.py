import itertools

import oracles
from helpers import PUBLIC, needs_public, shipped, small
from pytest import approx

import psrl_pyomo as psrl
from psrl_pyomo.solvers.highs import HighsSolver
from psrl_pyomo.solvers.matrices import Answer
from psrl_pyomo.solvers.outcome import Outcome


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


def test_a_failure_at_the_least_risk_loses_no_point(monkeypatch):
    solve, calls = HighsSolver.solve, itertools.count()
    monkeypatch.setattr(
        HighsSolver, "solve", lambda *given: solve(*given) if next(calls) > 2 else Answer(Outcome.FAILED, "x")
    )
    for point in psrl.sweep("frozenlake", points=3):
        assert point.cost == approx(oracles.optimum(shipped("frozenlake"), point.p + 1e-12), rel=1e-6)


@needs_public
def test_the_bridge_is_swept_from_its_least_risk():
    assert len(psrl.sweep(PUBLIC / "bridge.json", points=3)) == 3
