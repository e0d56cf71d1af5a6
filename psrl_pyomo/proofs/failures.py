"""Bound a risk from k failures in n episodes. Logged episodes, trials, a portfolio's arms and replay all do so.

The ratio of the likelihood averaged over θ in (0, r) to the likelihood at r is a supermartingale that starts at 1,
if each episode fails with probability r or more. By Ville's inequality it ever reaches 1/δ with probability at most δ.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betainc, betaincc, betaln, xlog1py, xlogy

from psrl_pyomo import strict
from psrl_pyomo.mdp.space import Floats, Mask
from psrl_pyomo.mdp.task import Task
from psrl_pyomo.proofs.certificate import Certificate, Document, require_name
from psrl_pyomo.proofs.confidence import EPS

SEQUENCE, EAGER_SEQUENCE = "uniform-mixture", "half-at-zero-mixture"  # What files call those two tests.

Holds = Callable[[int, int, float, float], bool]  # Whether (failures, episodes) prove r, with the error δ.


class FailureTest(NamedTuple):
    """One of the tests below, with its share of δ."""

    holds: Holds
    delta: float

    def proves(self, failures: int, episodes: int, bound: float) -> bool:
        return 0 <= failures <= episodes and self.holds(failures, episodes, bound, self.delta)

    def bound(self, failures: int, episodes: int) -> float:
        return least_bound(self.holds, failures, episodes, self.delta)

    def episodes_to_prove(self, failures: int, bound: float, most: int) -> int | None:
        """Find the fewest episodes in all that would do, if no further one fails. None if `most` would not."""
        numbers = range(failures + 1, most + 1)
        place = bisect_left(numbers, True, key=lambda episodes: self.proves(failures, episodes, bound))
        return numbers[place] if place < len(numbers) else None

    def fault(self, certificate: Certificate, failures: Sequence[int], episodes: int) -> str | None:
        """Say which stated bound is not proved. `failures` are those of the risk, and then of each further limit."""
        for own, bound in zip(failures, (certificate.risk_bound, *certificate.limit_bounds), strict=True):
            if not self.proves(own, episodes, bound):
                return f"{own:,} failures in {episodes:,} episodes do not prove the bound {bound:.12g}"
        return None


def least_bound(holds: Holds, failures: int, episodes: int, delta: float) -> float:
    """Find the least r that a test passes, to a relative 1e-7. Only a value that has passed it is returned."""
    low, high = max(failures, 1e-3) / max(episodes, 1e-3), 1.0
    while high > low * (1 + 1e-7):
        middle = math.sqrt(low * high)
        low, high = (low, middle) if holds(failures, episodes, middle, delta) else (middle, high)
    return high


def sequence_holds(failures: int, episodes: int, r: float, delta: float) -> bool:
    """Test that r bounds the risk, however often one looks. The ratio grows with r, so any r may be tried."""
    return r >= 1 or (r > 0 and failures < episodes and bool(_log_ratio(failures, episodes, r) >= -np.log(delta)))


def eager_proves(failures: Any, episodes: Any, r: float, delta: float) -> Mask:
    """Test the same with half of the weight on θ = 0, which nearly halves the episodes needed if none fails."""
    if not 0 < r < 1:
        return np.full(np.shape(failures), r >= 1)
    at_zero = np.where(np.equal(failures, 0), -xlog1py(episodes, -r) * (1 - 1e-12), -np.inf)
    return np.logaddexp(at_zero, _log_ratio(failures, episodes, r)) >= np.log(2 / delta) + 1e-12


def eager_holds(failures: int, episodes: int, r: float, delta: float) -> bool:
    return r >= 1 or (failures < episodes and bool(eager_proves(failures, episodes, r, delta)))


def fixed_holds(failures: int, episodes: int, r: float, delta: float) -> bool:
    """Test by Clopper and Pearson's limit, which is tighter but needs the number of episodes fixed beforehand."""
    if r >= 1 or not (r > 0 and failures < episodes):
        return r >= 1
    return bool(betaincc(failures + 1, episodes - failures, r) <= delta * (1 - 1e-6))


def refutes(failures: Any, episodes: Any, p: float, delta: float) -> Mask:
    """Test that the risk is above p, by the mixture test on the successes, at 1 − p."""
    if p >= 1 or not np.any(failures):
        return np.zeros(np.shape(failures), dtype=bool)
    return _log_ratio(np.subtract(episodes, failures), episodes, 1 - p) >= -np.log(delta)


def _log_ratio(failures: Any, episodes: Any, r: float) -> Floats:
    """Compute the logarithm of the mixture's likelihood ratio, rounded down."""
    k, n = np.asarray(failures, dtype=float), np.asarray(episodes, dtype=float)
    with np.errstate(divide="ignore"):
        mixture = betaln(k + 1, n - k + 1) + np.log(betainc(k + 1, n - k + 1, r)) - np.log(r)
    # Far more than the rounding of these terms, which are at most about n log n.
    return mixture - xlogy(k, r) - xlog1py(n - k, -r) - (1e-9 + 64 * EPS * n * np.log(n + 2))


def read_failures(document: Document, task: Task, sequence: str) -> tuple[int, tuple[int, ...]]:
    """Read a certificate's episodes, and its failures of the risk and of each further limit that it counts."""
    require_name(document, "sequence", sequence)
    episodes, failures = (strict.whole(key, document[key]) for key in ("episodes", "failures"))
    names = [limit.name for limit in task.limits] if "limit_failures" in document else []
    by_limit = strict.keys("`limit_failures`", document.get("limit_failures", {}), names)
    return episodes, (failures, *(strict.whole("limit_failures", by_limit[name]) for name in names))


def failures_document(certificate: Certificate, sequence: str, failures: Sequence[int], episodes: int) -> Document:
    by_limit = {limit.name: own for limit, own in zip(certificate.task.limits, failures[1:], strict=False)}
    return {"sequence": sequence, "episodes": episodes, "failures": failures[0], "limit_failures": by_limit}
