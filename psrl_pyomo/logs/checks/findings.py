"""A failed check, and how unlikely a sign must be to count as one."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln

from psrl_pyomo.numerics.arrays import Floats
from psrl_pyomo.safety.assumptions import BY_IGNORING, CHECKS

PLAIN_EXCESS = 3  # Within this many standard deviations an excess is never rare enough, and its chance is given as 1.
FALSE_ALARM = 1e-4  # For each statistical check and each column, so that about 1 sound log in 1,000 is refused.


@dataclass(frozen=True)
class Finding:
    """`check` is its name for `--assume`, and `rows` has the first places that show it."""

    check: str
    cause: str
    rows: list[str]
    cure: str
    loses_episodes: bool = False  # If so, counting episodes cannot take them as failures, and must heed it.

    def __str__(self) -> str:
        places = f" See {'; '.join(self.rows)}." if self.rows else ""
        return f"{self.cause}.{places} {self.cure}"

    def refusal(self) -> str:
        if self.check in BY_IGNORING:
            return str(self)
        return (
            f'{self} Only if you know better, `assume="{self.check}"` goes on, and the certificate then says that '
            f"you vouch for this: {CHECKS[self.check]}"
        )


def _log_choose(n: Floats, k: Floats) -> Floats:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


def excess_chance(hits: ArrayLike, drawn: ArrayLike, all_hits: ArrayLike, total: ArrayLike) -> Floats:
    """At least the chance of so many hits among `drawn` of `total` visits, if their order does not matter.

    This is Fisher's exact test, which holds for rare outcomes too. The hypergeometric tail is log-concave, so it is
    below a geometric series from its first term.
    """
    k, n, good, size = (np.asarray(part, dtype=float) for part in np.broadcast_arrays(hits, drawn, all_hits, total))
    share, chance = good / np.maximum(size, 1), np.ones(k.shape)
    above = k - n * share > PLAIN_EXCESS * np.sqrt(n * share * (1 - share) * (1 - n / np.maximum(size, 1))) + 1e-6
    k, n, good, size = k[above], n[above], good[above], size[above]
    ratio = (good - k) * (n - k) / ((k + 1) * (size - good - n + k + 1))
    first = np.exp(_log_choose(good, k) + _log_choose(size - good, n - k) - _log_choose(size, n))
    chance[above] = np.minimum(first / (1 - ratio), 1.0)
    return chance
