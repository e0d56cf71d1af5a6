"""What stands between a proposed policy and its being called safe."""

from dataclasses import replace

import numpy as np
import oracles
import pytest
from pytest import approx

import psrl_pyomo as psrl
from psrl_pyomo.learners.gates import certified_plan
from psrl_pyomo.planning.planner import Reason
from psrl_pyomo.proofs.assumptions import UNSEEN
from psrl_pyomo.proofs.certificate import IntervalCertificate, Verdict
from psrl_pyomo.proofs.intervals import ByIntervals
from psrl_pyomo.proofs.registry import EVIDENCE, assumptions, verify_certificate
from psrl_pyomo.proofs.worst_case import WorstCase

pytestmark = pytest.mark.safety
RISK = oracles.interval(10, 100, 0.01 / 2)[1]  # The worst chance of u in `coin`, about 0.25.


@pytest.fixture
def coin(make_task):
    """The false claim that one toss, which failed 10 times in 100, has risk at most 0.05."""
    task = make_task({"s": ["a"]}, [("s", "a", "u"), ("s", "a", "g")], p=0.1)
    counts = psrl.Counts.from_rows(task.space, [("s", "a", "u", 10), ("s", "a", "g", 90)])
    return IntervalCertificate(task, counts, psrl.Policy.from_tables(task.space, {}), 0.05, np.array([0.04]))


def test_a_w_that_fails_verification_is_found_again(coin):
    found = WorstCase(coin.task, coin.counts).certificate(coin.policy, coin.w)
    assert RISK <= found.risk_bound == approx(RISK, abs=1e-6)
    assert found.task.p == 0.1


def test_a_search_that_never_passes_verification_gives_a_bound_of_1(coin, monkeypatch):
    monkeypatch.setattr(WorstCase, "values", lambda *_: coin.w)
    found = WorstCase(coin.task, coin.counts).certificate(coin.policy)
    assert (found.risk_bound, found.w.tolist(), found.task.p) == (1, [1], 0.1)


def test_a_bound_of_exactly_p_is_played(coin):
    plan = certified_plan(replace(coin, risk_bound=0.1))
    assert (plan.policy, plan.risk_bound) == (coin.policy, 0.1)


@pytest.mark.parametrize("bound", [np.nextafter(0.1, 1), 1.0, np.nan])
def test_a_bound_above_p_or_of_nan_is_not_played(bound, coin):
    plan = certified_plan(replace(coin, risk_bound=bound))
    assert (plan.policy, plan.certificate, plan.reason) == (None, None, Reason.UNCERTIFIED)


def test_a_certificate_goes_to_the_verifier_of_its_own_kind(coin, monkeypatch):
    assert verify_certificate(coin).state == "s"

    class Other(ByIntervals):
        def verify(self, certificate):
            return Verdict(False, 1, "its own")

        def assumptions(self, certificate):
            return ["its own"]

    monkeypatch.setitem(EVIDENCE, "other", Other())
    monkeypatch.setattr(type(coin), "evidence", "other")
    assert (verify_certificate(coin).reason, assumptions(coin)) == ("its own", ["its own", *UNSEEN])


def test_a_certificate_states_all_that_it_assumes(coin):
    def stated(**changes):
        return " ".join(assumptions(replace(coin, task=replace(coin.task, **changes))))

    for words in ("Markov", "complete", "window", "logged twice", "unlogged", "fresh randomness", "are exact"):
        assert words in stated()
    assert "draw their start independently" in stated(start_episodes=10)
    assert "came from the log itself" in stated(states_from_log=True)
