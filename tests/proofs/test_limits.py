"""What goes into each interval, and each defence against rounding, one at a time."""

import math
from decimal import Decimal, localcontext

import numpy as np
import oracles
import pytest
from pytest import approx

import psrl_pyomo as psrl
from psrl_pyomo.proofs import confidence as module
from psrl_pyomo.proofs.confidence import confidence_intervals, limits

pytestmark = pytest.mark.safety
LEVEL = 1e-3


def assert_limits(intervals, hits, visits, level):
    expected = np.array([oracles.interval(k, visits, level) for k in hits])
    assert np.c_[intervals.lower, intervals.upper] == approx(expected, rel=1e-6)


def test_outcomes_are_pooled_and_the_support_is_listed_even_if_unseen(make_task):
    support = [("s", "a", target) for target in "sguv"]
    task = make_task({"u": ["back"], "s": ["a"]}, support, unsafe=("u", "v"))
    rows = [("s", "a", "u", 3), ("s", "a", "v", 4), ("s", "a", "g", 23), ("u", "back", "g", 500)]
    intervals = confidence_intervals(task, psrl.Counts.from_rows(task.space, rows))
    assert (intervals.outcome.tolist(), intervals.unseen.tolist()) == ([0, 1, 2], [0])
    assert_limits(intervals, [0, 3 + 4, 23], 30, 0.01 / 3)


def test_a_counted_start_is_one_more_row(make_task):
    # In floats 1 / 49 · 49 is below 1. M = (3 pairs + the start) · (3 living states + 2) = 20.
    task = make_task(dict.fromkeys("stm", ["a"]), start={"s": 48 / 49, "t": 1 / 49}, start_episodes=49)
    start = confidence_intervals(task, psrl.Counts.empty(task.space)).start
    assert_limits(start, [48, 1], 49, 0.01 / 20)
    assert start.unseen == approx([oracles.interval(0, 49, 0.01 / 20)[1]])


def test_the_counts_of_another_problem_are_refused(make_task):
    with pytest.raises(psrl.InputError, match="another problem"):
        confidence_intervals(make_task({"s": ["a", "b"]}), psrl.Counts.empty(make_task({"s": ["b", "a"]}).space))


def test_a_count_outside_the_support_is_refused(make_task):
    task = make_task({"s": ["a"]}, [("s", "a", "g")])
    with pytest.raises(psrl.InputError, match="outside `support`"):
        confidence_intervals(task, psrl.Counts.from_rows(task.space, [("s", "a", "u", 1)]))


def test_no_listed_upper_limit_is_below_that_of_an_unseen_outcome(make_task, monkeypatch):
    """The verifier's allowance for rounding takes their difference not to be negative."""
    monkeypatch.setattr(module, "limits", lambda hits, *_: (0 * hits, np.where(hits > 0, 0.5, 1.0)))
    task = make_task({"s": ["a"]})
    assert confidence_intervals(task, psrl.Counts.from_rows(task.space, [("s", "a", "g", 9)])).upper.tolist() == [1]


def test_leaving_logarithms_rounds_outwards(monkeypatch):
    logs = -np.r_[np.geomspace(1e-9, 30, 100), np.linspace(700, 745, 100)]  # Down to the least float.
    monkeypatch.setattr(module, "_log_lower_limit", lambda *_: np.tile(logs, 2))
    lower, upper = limits(np.ones(200), np.full(200, 2.0), math.log(LEVEL))
    with localcontext(prec=60):
        for log, low, high in zip(logs.tolist(), lower.tolist(), upper.tolist(), strict=True):
            assert Decimal(low) <= Decimal(log).exp()
            assert Decimal(high) >= 1 - Decimal(log).exp()


@pytest.fixture
def lower_limit_from(monkeypatch):
    """The lower limit, when the untrusted search starts at a given log θ."""

    def find(hits, visits, log_theta):
        with monkeypatch.context() as patch:
            patch.setattr(np, "fmax", lambda *_: log_theta - math.log(hits / visits))
            return limits(np.array([float(hits)]), np.array([float(visits)]), math.log(LEVEL))[0][0]

    return find


@pytest.mark.parametrize("theta", [0.4, 0.9], ids=["inside the interval", "above it"])
def test_a_search_that_goes_astray_gives_no_lower_limit(theta, lower_limit_from):
    assert lower_limit_from(50, 100, math.log(theta)) == 0


@pytest.mark.parametrize(
    ("n", "mixture", "doubtful", "clear"),
    [(1, 0.5, 5e-10, 1e-8), (1e12, (math.pi * 1e12) ** -0.5, 0.1, 1.0)],
    ids=["one visit", "huge counts"],
)
def test_an_end_within_rounding_of_the_interval_is_not_trusted(n, mixture, doubtful, clear, lower_limit_from):
    """With k = n, the exact end has n log θ = log(level · C(2n, n) / 4ⁿ). The log-likelihood must be clearly less.

    The ratio is ½ at n = 1, and 1 / sqrt(π n) to 13 digits at n = 10¹², where a term of size n log n has ulps of 0.004.
    """
    edge = math.log(LEVEL * mixture)
    assert lower_limit_from(n, n, (edge - doubtful) / n) == 0
    assert lower_limit_from(n, n, (edge - clear) / n) > 0
