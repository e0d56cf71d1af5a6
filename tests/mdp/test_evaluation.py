import pytest
from helpers import small
from pytest import approx

import psrl_pyomo as psrl
from psrl_pyomo.mdp import evaluation


def pulled_walk(reach):
    """By symmetry its risk is ½, however long it takes."""
    name = {0: "s", reach: "g", -reach: "u"}
    moves = []
    for x in range(1 - reach, reach):
        up = 0.5 if x == 0 else 0.3 if x > 0 else 0.7
        moves += [(name.get(x, x), "go", name.get(x + step, x + step), q) for step, q in ((1, up), (-1, 1 - up))]
    return small(moves, baseline=[["s", "go", 1]])


@pytest.mark.safety
@pytest.mark.parametrize("reach", [20, 40, 50, 100, 300])
def test_very_long_episodes_are_still_evaluated_exactly(reach):
    assert psrl.evaluate(pulled_walk(reach), "baseline").risk == approx(0.5, abs=1e-10)
    assert psrl.solve(pulled_walk(reach), p=0.49).least_risk == approx(0.5, abs=1e-10)


@pytest.mark.safety
def test_what_cannot_be_evaluated_is_refused(monkeypatch):
    monkeypatch.setattr(evaluation, "MAX_ELIMINATED_NODES", 10)
    with pytest.raises(psrl.InputError, match="floating point"):
        psrl.evaluate(pulled_walk(100), "baseline")
