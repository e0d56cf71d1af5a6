import math
from fractions import Fraction

import numpy as np
import pytest
from helpers import COIN, STEP_HEADER, unsealed, write

import psrl_pyomo as psrl
from psrl_pyomo.proofs.failures import fixed_holds, least_bound, refutes, sequence_holds

pytestmark = pytest.mark.safety


def test_a_risk_at_p_is_seldom_refuted_however_often_one_looks_and_a_doubled_one_is():
    random, episodes = np.random.default_rng(0), np.arange(1, 1001)
    alarms = [
        refutes((random.random((300, 1000)) < risk).cumsum(axis=1), episodes, 0.1, 0.2).any(axis=1).mean()
        for risk in (0.1, 0.2)
    ]
    assert 0.05 < alarms[0] <= 0.2 and alarms[1] == 1


@pytest.mark.parametrize(("k", "n"), [(0, 1), (0, 40), (3, 40), (39, 40), (60, 300)])
def test_both_limits_are_tight_and_rounded_outwards_in_exact_arithmetic(k, n):
    def mixture_ratio(r):
        integral = sum(math.comb(n - k, j) * (-1) ** j * r ** (k + j + 1) / (k + j + 1) for j in range(n - k + 1))
        return integral / r / (r**k * (1 - r) ** (n - k))

    def tail(r):
        return sum(math.comb(n, j) * r**j * (1 - r) ** (n - j) for j in range(k + 1))

    sequence, fixed = (Fraction(least_bound(holds, k, n, 0.01)) for holds in (sequence_holds, fixed_holds))
    assert 1 <= mixture_ratio(sequence) / 100 < 1.01 and 0.99 < tail(fixed) * 100 <= 1


def test_no_success_proves_nothing():
    assert [least_bound(holds, n, n, 0.01) for holds in (sequence_holds, fixed_holds) for n in (0, 5)] == [1] * 4
    assert not any(holds(0, 10, r, 0.01) for holds in (sequence_holds, fixed_holds) for r in (0, -1, math.nan))


def test_an_episodes_certificate_proves_only_what_its_counts_do():
    log = write("log.csv", STEP_HEADER + "".join(f"{n},0,s,go,{'g' if n % 50 else 'u'}\n" for n in range(1000)))
    psrl.save_certificate(psrl.certify(COIN, "logged", log, evidence="episodes").certificate, "c.json")
    document = unsealed("c.json")
    assert (document["episodes"], document["failures"]) == (1000, 20) and psrl.verify("c.json", COIN).holds
    for change in ({"failures": 21}, {"failures": -1}, {"episodes": 999}, {"delta": 0.009}, {"p": 0.03}):
        assert not psrl.verify(write("changed.json", document | change)).holds
