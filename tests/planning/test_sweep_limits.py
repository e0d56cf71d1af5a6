import pytest
from helpers import small, write
from pytest import approx

import psrl_pyomo as psrl

# The least risk is 0.1, and up to 0.3 the cost is 4 − 10 p.
CHOICE = small(
    [("s", "slow", "g", 0.9), ("s", "slow", "u", 0.1), ("s", "fast", "g", 0.7), ("s", "fast", "u", 0.3)],
    [("s", "slow", 3), ("s", "fast", 1)],
)


def test_it_takes_the_users_limits_in_any_order(cli):
    found = cli("sweep", write("p.json", CHOICE), "--p", "0.5, 15%,0.05,1/5,0.2")
    assert [(at["p"], at["cost"]) for at in found["points"]] == [(0.15, approx(2.5)), (0.2, approx(2)), (0.5, 1)]
    assert found["infeasible"] == [0.05] and "p = 0.05" in found.stderr and "least risk is 0.1" in found.stderr
    assert psrl.sweep(CHOICE, p=0.25)[0].cost == approx(1.5)


@pytest.mark.parametrize(("limits", "said"), [([0.01, 0.02], "least risk is 0.1"), ([], "empty"), ([5], "p")])
def test_limits_that_give_nothing_are_refused(limits, said):
    with pytest.raises(psrl.InputError, match=said):
        psrl.sweep(CHOICE, p=limits)
