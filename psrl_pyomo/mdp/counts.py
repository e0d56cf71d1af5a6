"""What has been observed: transition counts and costs."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from psrl_pyomo.display import Listing, Tabular
from psrl_pyomo.errors import InputError
from psrl_pyomo.mdp.space import Floats, Ints, Kernel, Space, distinct, name_moves, sum_by

MAX_VISITS = 10**15  # Below 2^53, so that counts stay exact as floats.


@dataclass(frozen=True, eq=False, repr=False)
class Counts(Tabular):
    """N(x,a,y), stored only where positive, and the sum and number of the costs seen at each pair."""

    space: Space
    keys: Ints
    hits: Ints
    cost_sum: Floats
    cost_visits: Floats
    recorded: bool = False  # Whether a learner counted them itself, so that no step can have been lost unseen.

    @classmethod
    def empty(cls, space: Space) -> "Counts":
        nothing = np.zeros(0, dtype=np.int64)
        return cls(space, nothing, nothing, np.zeros(space.n_pairs), np.zeros(space.n_pairs))

    @classmethod
    def from_rows(cls, space: Space, rows: Iterable[Sequence[Any]]) -> "Counts":
        """Build counts from a table of observed moves.

        Args:
            space: The states and actions: a problem's `task.space`.
            rows: Rows `(state, action, next_state, count)`. Rows for the same move add up.

        Returns:
            The `Counts`, with no observed costs.

        Raises:
            InputError: A row does not have four items, names an unknown state or action, or has a count that is not a
                whole number from 0 to 10^15; or a pair's total is above that.
        """
        entries = []
        for row in rows:
            if len(row) != 4:
                raise InputError(f"{row!r:.60} is not (state, action, next_state, count). Give all four.")
            state, action, target, count = row
            if isinstance(count, bool | str) or not 0 <= count <= MAX_VISITS or count != int(count):
                raise InputError(
                    f"the count of {(state, action, target)} is {count!r}. "
                    f"Give a whole number from 0 to {MAX_VISITS:.0e}."
                )
            entries.append(
                (
                    space.pair(space.state_name(state), space.action_name(action)),
                    space.state(space.state_name(target)),
                    int(count),
                )
            )
        pair, targets, hits = np.array(entries, dtype=np.int64).reshape(-1, 3).T
        return cls.empty(space).plus(pair, targets, hits)

    def plus(self, pair: Ints, target: Ints, hits: Ints | None = None) -> "Counts":
        """These counts and some more moves, each seen once unless `hits` says otherwise."""
        keys = pair * self.space.n_states + target
        if hits is not None:
            if (self.visits + sum_by(pair, hits, self.space.n_pairs)).max(initial=0) > MAX_VISITS:
                raise InputError(f"a pair has over {MAX_VISITS:.0e} visits, which is the limit.")
            keys, hits = keys[hits > 0], hits[hits > 0]
        else:
            keys.sort()  # Sorted keys are found far sooner.
        merged, totals = self.keys, self.hits
        place = merged.searchsorted(keys)
        if not len(merged) or (merged.take(place, mode="clip") != keys).any():
            merged = distinct(np.concatenate([self.keys, keys]))
            totals = np.zeros(len(merged), dtype=np.int64)
            totals[merged.searchsorted(self.keys)] = self.hits
            place = merged.searchsorted(keys)
        totals = totals + np.bincount(place, hits, len(merged)).astype(np.int64, copy=False)
        return Counts(self.space, merged, totals, self.cost_sum, self.cost_visits)

    def plus_costs(self, pair: Ints, costs: Floats, hits: Ints | int = 1) -> "Counts":
        """These counts with some more observed costs. NaN stands for a cost that was not observed."""
        seen = ~np.isnan(costs) * hits
        size = self.space.n_pairs
        return replace(
            self,
            cost_sum=self.cost_sum + sum_by(pair, np.nan_to_num(costs) * seen, size),
            cost_visits=self.cost_visits + sum_by(pair, seen, size),
        )

    def together(self, other: "Counts") -> "Counts":
        """These counts and another set of the same problem."""
        moves = self.plus(other.pair, other.target, other.hits)
        return replace(moves, cost_sum=self.cost_sum + other.cost_sum, cost_visits=self.cost_visits + other.cost_visits)

    def scaled(self, factor: float | Floats) -> "Counts":
        """Imagined counts with the same frequencies, for estimates of how much more data would do."""
        return replace(self, hits=np.ceil(self.hits * factor).astype(np.int64))

    @property
    def pair(self) -> Ints:
        return self.keys // self.space.n_states

    @property
    def target(self) -> Ints:
        return self.keys % self.space.n_states

    @cached_property
    def visits(self) -> Floats:
        """N(x,a): how often each (state, action) pair was played, in the order of `space.pairs`."""
        return sum_by(self.pair, self.hits, self.space.n_pairs)

    @property
    def endings(self) -> int:
        """The steps that ended an episode."""
        return int(self.hits[~self.space.acting[self.target]].sum())

    @property
    def mean_costs(self) -> Floats:
        """The mean observed cost of each pair, and NaN where none was observed."""
        unknown = np.full(self.space.n_pairs, np.nan)
        return np.divide(self.cost_sum, self.cost_visits, out=unknown, where=self.cost_visits > 0)

    @cached_property
    def frequencies(self) -> Kernel:
        """P̂. An untried pair has no entry."""
        return Kernel(self.space, self.pair, self.target, self.hits / self.visits[self.pair])

    def matrix(self) -> Floats:
        """Lay the counts out in full.

        Returns:
            A new array of N(x,a,y), with a row for each of `space.pairs` and a column for each of `space.states`.
        """
        return sum_by(self.keys, self.hits, self.space.n_pairs * self.space.n_states).reshape(self.space.n_pairs, -1)

    def rows(self) -> list[tuple[str, str, str, int]]:
        """List the observed moves, in the form that `from_rows` takes.

        Returns:
            A row `(state, action, next_state, count)` for each move seen at least once.
        """
        moves = name_moves(self.space, self.pair, self.target)
        return [(*move, hits) for move, hits in zip(moves, self.hits.tolist(), strict=True)]

    def _facts(self) -> dict[str, Any]:
        return {"steps": int(self.visits.sum()), "pairs": self.space.n_pairs, "tried": int((self.visits > 0).sum())}

    def _table(self) -> Listing:
        return ["state", "action", "next_state", "count"], self.rows()
