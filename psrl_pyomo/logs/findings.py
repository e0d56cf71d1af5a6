"""Describe a failed check, and run the statistical tests that the checks share."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import gammaln

from psrl_pyomo.mdp.arrays import grouped
from psrl_pyomo.mdp.space import Floats, Ints, Mask
from psrl_pyomo.proofs.assumptions import BY_IGNORING, CHECKS

PLAIN_EXCESS = 3  # Within this many standard deviations an excess is never rare enough, and its chance is given as 1.
FALSE_ALARM = 1e-4  # For each statistical check and each column, so that about 1 sound log in 1,000 is refused.

HALVINGS = 8  # Each end of a range is looked at down to 1/256 of it, as wear often shows only at the last.
EDGES = np.unique(np.r_[0, 0.5 ** np.arange(1, HALVINGS + 1), 1 - 0.5 ** np.arange(1, HALVINGS + 1), 1])
LEVELS = len(EDGES) - 1
# Windows of levels: from the first, up to the last, and the two middle quarters.
WINDOWS = [(0, end) for end in range(1, LEVELS)] + [(begin, LEVELS) for begin in range(1, LEVELS)]
WINDOWS += [(HALVINGS - 1, HALVINGS), (HALVINGS, HALVINGS + 1), (HALVINGS - 1, HALVINGS + 1)]
MIN_VISITS = 12  # With fewer, no table of a stratum can be unlikely enough to count.
Windows = Sequence[tuple[int, int]]


@dataclass(frozen=True)
class Finding:
    """A failed check. `check` is its name for `--assume`, and `rows` has the first places that show it."""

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
    """Bound the chance of so many hits among `drawn` of `total` visits, if their order does not matter.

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


@dataclass(frozen=True)
class Excess:
    """An outcome that comes too often: the strata that show it, its chance in each, and the rows that show it best."""

    strata: Ints
    chances: Floats
    rows: Mask


def _tally(keys: NDArray, weights: NDArray | None = None) -> tuple[Ints, Floats, NDArray]:
    """Give the different keys in order, how often each comes, and each key's place among them."""
    if keys.max(initial=0) > 4 * len(keys):
        seen, place = np.unique(keys, return_inverse=True)
        return seen, np.bincount(place, weights).astype(float), place
    hits = np.bincount(keys, weights)
    return np.flatnonzero(hits), hits[hits > 0].astype(float), (np.cumsum(hits > 0, dtype=np.int32) - 1)[keys]


class Strata:
    """Rows by stratum and outcome, which together make a *move*. Each test errs with at most the chance `alarm`."""

    def __init__(self, stratum: NDArray, outcome: NDArray, weights: NDArray | None = None) -> None:
        width, self._weights = int(outcome.max(initial=0)) + 1, weights
        moves, self._hits, self._move = _tally(stratum.astype(np.int64) * width + outcome, weights)
        self._stratum, self._outcome = np.divmod(moves, width)
        self._visits = np.bincount(self._stratum, self._hits)[self._stratum]  # These three go by move.
        self._outcomes = np.bincount(self._stratum)[self._stratum]
        self._testable = (self._visits >= MIN_VISITS) & (self._outcomes > 1)

    def _cells(self, level: NDArray, width: int) -> tuple[Ints, Ints, Floats]:
        """Count the rows of each move at each level. Give the moves, the levels and the counts that are not 0."""
        keys = self._move.astype(np.int64) * width + level
        if len(self._hits) * width > len(keys):
            cells, hits, _ = _tally(keys, self._weights)
        else:
            cells = np.flatnonzero(counted := np.bincount(keys, self._weights))
            hits = counted[cells].astype(float)
        return *np.divmod(cells, width), hits

    def _table(self, level: NDArray, windows: Windows, moves: Mask) -> tuple[Floats, Floats]:
        """Count, for some moves and up to each level, the move's rows and its stratum's."""
        width = max(end for _, end in windows)
        move, at, hits = self._cells(level, width)
        table, kept = np.zeros((moves.sum(), width + 1)), moves[move]
        table[(np.cumsum(moves) - 1)[move[kept]], at[kept] + 1] = hits[kept]
        strata = grouped(self._stratum[moves])[1]
        totals = np.add.reduceat(table := table.cumsum(axis=1), np.flatnonzero(np.diff(strata, prepend=-1)))
        return table, totals[strata]

    def in_windows(self, level: NDArray, windows: Windows, alarm: float) -> Excess | None:
        """Hold each outcome's share in a window of levels against its share in its stratum, by Fisher's test."""
        if not len(moves := np.flatnonzero(self._testable)):
            return None
        own, drawn = self._table(level, windows, self._testable)
        hits, visits = self._hits[moves], self._visits[moves]
        least, best = np.ones(len(moves)), np.zeros(len(moves), dtype=np.int64)
        for number, (begin, end) in enumerate(windows):
            chance = excess_chance(own[:, end] - own[:, begin], drawn[:, end] - drawn[:, begin], hits, visits)
            best[chance < least] = number
            least = np.minimum(least, chance)
        if not (failing := (least < alarm / len(windows) / len(moves)) & (hits > 1)).any():
            return None
        worst = int(np.argmin(np.where(failing, hits, np.inf)))  # The rarest outcome shows it best.
        begin, end = windows[best[worst]]
        rows = (self._move == moves[worst]) & (begin <= level) & (level < end)
        return Excess(self._stratum[moves[failing]], least[failing], rows)

    def pooled(self, level: NDArray, windows: Windows, alarm: float, adaptive: bool = False) -> Excess | None:
        """Add up each outcome's excess in a window over the strata, where none has enough alone.

        With `adaptive` the levels are times. A logger that drops an action after an accident puts that accident late
        among the action's visits, and that much is allowed for.
        """
        if not len(moves := np.flatnonzero(mixed := self._outcomes > 1)):
            return None
        own, totals = self._table(level, windows, mixed)
        visits, (outcomes, outcome) = self._visits[moves], grouped(self._outcome[moves])
        rate = self._hits[moves] / visits
        for begin, end in windows:
            drawn = totals[:, end] - totals[:, begin]
            excess = own[:, end] - own[:, begin] - drawn * rate
            variance = np.bincount(outcome, drawn * rate * (1 - rate) * (visits - drawn) / (visits - 1))
            slack = np.bincount(outcome, np.abs(drawn / visits - (EDGES[end] - EDGES[begin]))) if adaptive else 0
            gap = np.maximum(np.bincount(outcome, excess) - slack, 1e-9)
            chance = np.exp(-(gap**2) / (2 * (variance + gap / 3)))  # Bernstein's inequality.
            if chance.min() < alarm / len(windows) / len(outcomes):
                blamed = moves[np.argmax(excess * (outcome == chance.argmin()), keepdims=True)]
                rows = (self._outcome == self._outcome[blamed])[self._move] & (begin <= level) & (level < end)
                return Excess(self._stratum[blamed], chance.min(keepdims=True), rows)
        return None

    def in_contexts(self, context: NDArray, groupings: Sequence[Ints], alarm: float) -> Excess | None:
        """Hold each outcome's share in a context against its share in its stratum. A grouping merges contexts."""
        width = max(max(len(grouping), int(grouping.max()) + 1) for grouping in groupings)
        moves, contexts, all_hits = self._cells(context, width)
        kept = self._testable[moves]
        for grouping in groupings:
            cells, place = grouped(moves[kept] * width + grouping[contexts[kept]])
            hits, (move, group) = np.bincount(place, all_hits[kept]), np.divmod(cells, width)
            row = grouped(self._stratum[move] * width + group)[1]
            chance = excess_chance(hits, np.bincount(row, hits)[row], self._hits[move], self._visits[move])
            tests = max(float(np.sum(self._outcomes[move] / np.bincount(row)[row])), 1)
            if (failing := chance < alarm / len(groupings) / tests).any():
                worst = int(np.argmin(np.where(failing, self._hits[move], np.inf)))
                rows = (self._move == move[worst]) & (grouping == group[worst])[context]
                return Excess(self._stratum[move[failing]], chance[failing], rows)
        return None
