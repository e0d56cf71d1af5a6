"""Limits on a failure probability, from k failures in n episodes, that hold however often one looks.

The ratio of the likelihood averaged over θ in (0, r) to the likelihood at r is a supermartingale that starts at 1,
if each episode fails with probability r or more. By Ville's inequality it ever reaches 1/δ with probability at most δ.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import betainc, betaincc, betaln, xlog1py, xlogy

from psrl_pyomo.numerics.arrays import Floats, Mask

from psrl_pyomo.safety.intervals.limits import EPS


def _log_ratio(failures: Any, episodes: Any, r: float) -> Floats:
    """The logarithm of that ratio, rounded down."""
    k, n = np.asarray(failures, dtype=float), np.asarray(episodes, dtype=float)
    with np.errstate(divide="ignore"):
        mixture = betaln(k + 1, n - k + 1) + np.log(betainc(k + 1, n - k + 1, r)) - np.log(r)
    # Far more than the rounding of these terms, which are at most about n log n.
    return mixture - xlogy(k, r) - xlog1py(n - k, -r) - (1e-9 + 64 * EPS * n * np.log(n + 2))


def refutes(failures: Any, episodes: Any, p: float, delta: float) -> Mask:
    """Whether the episodes show a risk above p. It is the same test on the successes, at 1 − p."""
    if p >= 1 or not np.any(failures):
        return np.zeros(np.shape(failures), dtype=bool)
    return _log_ratio(np.subtract(episodes, failures), episodes, 1 - p) >= -np.log(delta)


def sequence_holds(failures: int, episodes: int, r: float, delta: float) -> bool:
    """Whether r bounds the risk. The ratio grows with r, so any r may be tried."""
    return r >= 1 or (r > 0 and failures < episodes and bool(_log_ratio(failures, episodes, r) >= -np.log(delta)))


def eager_proves(failures: Any, episodes: Any, r: float, delta: float) -> Mask:
    """The same test with half of the weight on θ = 0, which nearly halves the episodes needed if none fails."""
    if not 0 < r < 1:
        return np.full(np.shape(failures), r >= 1)
    at_zero = np.where(np.equal(failures, 0), -xlog1py(episodes, -r) * (1 - 1e-12), -np.inf)
    return np.logaddexp(at_zero, _log_ratio(failures, episodes, r)) >= np.log(2 / delta) + 1e-12


def eager_holds(failures: int, episodes: int, r: float, delta: float) -> bool:
    return r >= 1 or (failures < episodes and bool(eager_proves(failures, episodes, r, delta)))


def fixed_holds(failures: int, episodes: int, r: float, delta: float) -> bool:
    """The same by Clopper and Pearson's limit, which is tighter but needs the number of episodes fixed beforehand."""
    if r >= 1 or not (r > 0 and failures < episodes):
        return r >= 1
    return bool(betaincc(failures + 1, episodes - failures, r) <= delta * (1 - 1e-6))


def least_bound(holds: Callable[[int, int, float, float], bool], failures: int, episodes: int, delta: float) -> float:
    """The least r that a test passes, to a relative 1e-7. Only a value that has passed it is returned."""
    low, high = max(failures, 1e-3) / max(episodes, 1e-3), 1.0
    while high > low * (1 + 1e-7):
        middle = math.sqrt(low * high)
        low, high = (low, middle) if holds(failures, episodes, middle, delta) else (middle, high)
    return high
