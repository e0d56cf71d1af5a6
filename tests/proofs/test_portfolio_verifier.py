"""With no failure in n episodes, r is proved if (1 − (1 − r)^(n+1)) / ((n + 1) r (1 − r)^n) ≥ 1 / δ.

For n = 1,000 that is 2,300 at r = 0.01 and 1,500 at r = 0.0095. The first arm needs 1,100 with all of δ = 0.01,
and 2,200 with half.
"""

from dataclasses import replace

import pytest
from helpers import COIN

import psrl_pyomo as psrl
from psrl_pyomo.proofs.portfolio import ArmProof, PortfolioCertificate

pytestmark = pytest.mark.safety
COUNTED = ArmProof(0.01, joined=0, episodes=1000)


def verdict(*proofs, bound=0.05, uses_intervals=False):
    task = psrl.load_problem(COIN).task
    arms = (psrl.Policy.from_tables(task.space, {}),) * len(proofs)
    portfolio = psrl.Portfolio(tuple("abc"[: len(arms)]), arms, (1 / len(arms),) * len(arms))
    counts = psrl.Counts.from_rows(task.space, [])
    return psrl.verify(
        PortfolioCertificate(task, counts, portfolio, bound, proofs=proofs, uses_intervals=uses_intervals)
    )


def test_the_intervals_take_half_of_delta_from_the_arms():
    tight = replace(COUNTED, bound=0.0095)
    assert verdict(tight).holds and verdict(COUNTED, uses_intervals=True).holds
    assert not verdict(tight, uses_intervals=True).holds


def test_two_arms_may_not_spend_one_share():
    assert verdict(COUNTED, replace(COUNTED, joined=1)).holds
    assert "same share" in verdict(COUNTED, COUNTED).reason


def test_an_arm_with_no_episodes_has_no_bound_below_one():
    assert "nothing proves" in verdict(COUNTED, ArmProof(0.01)).reason


def test_a_proved_bound_above_p_does_not_hold():
    assert "above p" in verdict(COUNTED, bound=0.11).reason
