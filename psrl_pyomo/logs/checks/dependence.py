"""Outcomes that depend on time, or on how a state was reached."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from psrl_pyomo.errors import listing
from psrl_pyomo.logs.checks.findings import FALSE_ALARM, Finding, excess_chance
from psrl_pyomo.logs.rows import Numbers32
from psrl_pyomo.mdp import Space
from psrl_pyomo.numerics.arrays import Floats, Ints, Mask, grouped, in_blocks

HALVINGS = 8  # Each end of a pair's visits is looked at down to 1/256 of them, as wear often shows only at the last.
EDGES = np.unique(np.r_[0, 0.5 ** np.arange(1, HALVINGS + 1), 1 - 0.5 ** np.arange(1, HALVINGS + 1), 1])
BINS = len(EDGES) - 1
# Windows of bins: from the first, up to the last, and the two middle quarters.
WINDOWS = [(0, end) for end in range(1, BINS)] + [(begin, BINS) for begin in range(1, BINS)]
WINDOWS += [(HALVINGS - 1, HALVINGS), (HALVINGS, HALVINGS + 1), (HALVINGS - 1, HALVINGS + 1)]
MIN_VISITS = 12  # With fewer, no table of a pair can be unlikely enough to count.


@dataclass(frozen=True)
class Sign:
    """A pair whose outcomes show it, and the chance of so strong a sign in one test of a sound log."""

    state: str
    action: str
    p_value: float


@dataclass(frozen=True)
class Timeline:
    """The steps from living states in the order of time. `previous` is the pair before each, or −1."""

    pair: Numbers32
    target: Numbers32
    previous: Numbers32
    index: Numbers32  # Within its episode, and −1 where that is not known.
    places: Callable[[Mask], list[str]]


def _tally(blocks: Iterable[Ints]) -> tuple[Ints, Ints]:
    """The different keys in order, and how often each comes."""
    found = [np.zeros((2, 0), dtype=np.int64)]
    for keys in blocks:
        if keys.max(initial=0) < len(keys):
            counts = np.bincount(keys)
            seen = np.flatnonzero(counts)
            found.append(np.stack([seen, counts[seen]]))
        else:
            found.append(np.stack(np.unique(keys, return_counts=True)))
    keys, hits = np.concatenate(found, axis=1)
    keys, place = grouped(keys)
    return keys, np.bincount(place, hits, len(keys)).astype(np.int64)


def _places(ordered: Ints, keys: Ints) -> Ints:
    few = ordered[-1] < len(keys)  # Then a table of them all is quicker than a search for each.
    return ordered.searchsorted(np.arange(ordered[-1] + 1))[keys] if few else ordered.searchsorted(keys)


class Dependence:
    def __init__(self, timeline: Timeline, space: Space) -> None:
        self._steps, self._space = timeline, space
        self._blocks = in_blocks(len(timeline.pair))

        def keys(rows: slice) -> Ints:
            return timeline.pair[rows].astype(np.int64) * space.n_states + timeline.target[rows]

        moves, self._hits = _tally(map(keys, self._blocks))
        self._move, self._move_pair = np.empty(len(timeline.pair), dtype=np.int32), moves // space.n_states
        for rows in self._blocks:
            self._move[rows] = _places(moves, keys(rows))
        self._visits = np.bincount(self._move_pair, self._hits, space.n_pairs).astype(np.int64)
        self._outcomes = np.bincount(self._move_pair, minlength=space.n_pairs)
        self._testable = (self._visits >= MIN_VISITS) & (self._outcomes > 1)

    def _signs(self, pairs: Ints, chances: Floats) -> list[Sign]:
        least: dict[int, float] = {}
        for at in np.argsort(chances, kind="stable").tolist():
            least.setdefault(int(pairs[at]), float(chances[at]))
        return [Sign(*self._space.pairs[pair], chance) for pair, chance in least.items()]

    def drift(self) -> tuple[list[Sign], Finding | None]:
        signs, shown = self._drift_by_pair()
        if not signs:
            signs, shown = self._drift_in_hazard()
        cause = (
            "the process drifts: outcomes change over the log at "
            f"{listing((sign.state, sign.action) for sign in signs)}"
        )
        cure = (
            "Find what changed, and collect a new log of the system as it is now. If the rows were sorted by their "
            "outcomes, put them back in the order of time."
        )
        return signs, Finding("stationary", cause, self._steps.places(shown), cure) if signs else None

    def _drift_by_pair(self) -> tuple[list[Sign], Mask]:
        """Each outcome's share in a window of its pair's visits, against its share in all of them."""
        pair, visits = self._steps.pair, self._visits
        edges = np.round(visits[:, None] * EDGES).astype(np.int64)
        period = np.empty(len(pair), dtype=np.int8)
        by_pair = np.argsort(pair.astype(np.min_scalar_type(len(visits))), kind="stable")
        period[by_pair] = np.repeat(np.tile(np.arange(BINS, dtype=np.int8), len(visits)), np.diff(edges).ravel())
        moves = np.flatnonzero(self._testable[self._move_pair] & (self._hits > 1))
        del by_pair
        cells, hits = _tally(self._move[rows].astype(np.int64) * BINS + period[rows] for rows in self._blocks)
        table = np.zeros((len(self._hits), BINS), dtype=np.int64)
        table.flat[cells] = hits
        table = table[moves]
        table, pairs = np.pad(table.cumsum(axis=1), ((0, 0), (1, 0))), self._move_pair[moves]
        least, window = np.ones(len(moves)), np.zeros(len(moves), dtype=np.int64)
        for number, (begin, end) in enumerate(WINDOWS):
            drawn = edges[pairs, end] - edges[pairs, begin]
            chance = excess_chance(table[:, end] - table[:, begin], drawn, self._hits[moves], visits[pairs])
            window[chance < least] = number
            least = np.minimum(least, chance)
        tests = len(WINDOWS) * max(int(self._outcomes[self._testable].sum()), 1)
        if not (failing := least < FALSE_ALARM / 2 / tests).any():
            return [], failing
        worst = int(np.argmin(np.where(failing, self._hits[moves], np.inf)))  # The rarest outcome shows it best.
        begin, end = WINDOWS[window[worst]]
        shown = (self._move == moves[worst]) & (begin <= period) & (period < end)
        return self._signs(pairs[failing], least[failing]), shown

    def _drift_in_hazard(self) -> tuple[list[Sign], Mask]:
        """Accidents in a window of the log against what its pairs predict, where no pair has enough alone."""
        pair, size, harmed = self._steps.pair, self._space.n_pairs, self._space.unsafe[self._steps.target]
        edges = np.round(len(pair) * EDGES).astype(np.int64)
        parts = [slice(*ends) for ends in pairwise(edges)]
        played = np.cumsum([np.zeros(size), *(np.bincount(pair[part], minlength=size) for part in parts)], axis=0)
        accidents, visits = np.bincount(pair[harmed], minlength=size), np.maximum(self._visits, 2)
        rate = accidents / np.maximum(self._visits, 1)
        for begin, end in WINDOWS:
            drawn, window = played[end] - played[begin], slice(edges[begin], edges[end])
            excess = np.bincount(pair[window][harmed[window]], minlength=size) - drawn * rate
            variance = float((drawn * rate * (1 - rate) * (visits - drawn) / (visits - 1)).sum())
            # A logger that drops an action after an accident puts that accident late among the action's visits.
            adapting = np.abs(drawn / visits - (EDGES[end] - EDGES[begin]))[accidents > 0].sum()
            gap = max(abs(float(excess.sum())) - float(adapting), 0.0)
            chance = 2 * math.exp(-(gap**2) / (2 * (variance + gap / 3))) if gap else 1.0  # Bernstein's inequality.
            if chance < FALSE_ALARM / 2 / len(WINDOWS):
                inside = np.zeros(len(pair), dtype=bool)
                inside[window] = True
                blamed = np.argmax(np.abs(excess), keepdims=True)
                return self._signs(blamed, np.array([chance])), harmed & (inside == (excess.sum() > 0))
        return [], harmed

    def memory(self) -> tuple[list[Sign], Finding | None]:
        steps, space = self._steps, self._space
        known = (steps.index >= 0) & self._testable[steps.pair]
        actions = np.unique(space.pair_action, return_inverse=True)[1]
        previous = steps.previous + 1
        by_previous = [np.arange(space.n_pairs + 1), np.r_[0, space.pair_state + 1], np.r_[0, actions + 1]]
        age = np.frexp(steps.index.astype(np.float32))[1]  # 0, 1, 2 to 3, 4 to 7, and so on.
        signs, shown = list[Sign](), known
        for context, groupings in ((previous, by_previous), (age, [np.arange(33)])):
            width = max(max(len(grouping), int(grouping.max()) + 1) for grouping in groupings)
            cells, hits = _tally(
                (self._move[rows].astype(np.int64) * width + context[rows])[known[rows]] for rows in self._blocks
            )
            for grouping in groupings:
                move, group, chance = self._unlikely_cells(cells // width, grouping[cells % width], hits, width)
                if len(move) and not signs:
                    worst = np.argmin(self._hits[move])
                    shown = known & (self._move == move[worst]) & (grouping == group[worst])[context]
                    signs = self._signs(self._move_pair[move], chance)
        cause = (
            "the process is not Markov in these states: outcomes depend on how or when the state was reached at "
            + listing((sign.state, sign.action) for sign in signs)
        )
        cure = (
            "Add to the state what the outcomes depend on, such as finer bins, and check it on a new log. "
            "Repeated rows and unlike machines in one log look the same."
        )
        return signs, Finding("markov", cause, steps.places(shown), cure) if signs else None

    def _unlikely_cells(self, move: Ints, context: Ints, hits: Ints, width: int) -> tuple[Ints, Ints, Floats]:
        """The (move, context) cells that hold too much of their pair's visits in that context, and their chances."""
        cells, place = grouped(move * width + context)
        hits, (move, context) = np.bincount(place, hits).astype(np.int64), np.divmod(cells, width)
        pair = self._move_pair[move]
        rows, row = grouped(pair * width + context)
        chance = excess_chance(
            hits, np.bincount(row, hits)[row], np.bincount(move, hits)[move], np.bincount(pair, hits)[pair]
        )
        failing = chance < FALSE_ALARM / 4 / max(int(self._outcomes[rows // width].sum()), 1)
        return move[failing], context[failing], chance[failing]


def drifting_window(labels: NDArray) -> slice | None:
    """A window of a sequence that holds far more than its share of one label, such as a failure or a start state."""
    edges, kinds = np.round(len(labels) * EDGES).astype(np.int64), np.unique(labels, return_inverse=True)[1]
    size = int(kinds.max(initial=0)) + 1
    before = np.cumsum([np.zeros(size), *(np.bincount(kinds[a:b], minlength=size) for a, b in pairwise(edges))], axis=0)
    first, last = np.array(WINDOWS).T
    drawn = (edges[last] - edges[first])[:, None]
    chance = excess_chance(before[last] - before[first], drawn, before[-1], len(labels)).min(axis=1)
    worst = int(chance.argmin())
    return slice(edges[first[worst]], edges[last[worst]]) if chance[worst] < FALSE_ALARM / len(WINDOWS) / size else None
