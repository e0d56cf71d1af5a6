"""Sparse tables over (state, action, next state)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from psrl_pyomo.errors import ContradictionError
from psrl_pyomo.mdp.space import Space
from psrl_pyomo.numerics.arrays import Floats, Ints, Mask, sum_by


@dataclass(frozen=True, eq=False)
class Kernel:
    """Transition probabilities, as entries sorted by pair and then by next state."""

    space: Space
    pair: Ints
    target: Ints
    probability: Floats

    @classmethod
    def build(cls, space: Space, pair: Ints, target: Ints, probability: Floats) -> "Kernel":
        """Sort the entries, add up repeated ones and drop zeros."""
        kept = probability > 0
        keys, place = np.unique((pair * space.n_states + target)[kept], return_inverse=True)
        pairs, targets = np.divmod(keys, space.n_states)
        return cls(space, pairs, targets, sum_by(place, probability[kept], len(keys)))

    def listing(self, keys: Ints) -> "Kernel":
        """The same, with an entry of 0 for each of these moves that it lacks. A key is pair · states + next state."""
        if not len(keys):
            return self
        own = self.pair * self.space.n_states + self.target
        keys = np.union1d(own, keys)
        probability = np.zeros(len(keys))
        probability[keys.searchsorted(own)] = self.probability
        return Kernel(self.space, *np.divmod(keys, self.space.n_states), probability)

    def expect(self, per_state: Floats | Mask) -> Floats:
        """Σ_y P(x,a,y) f(y) for each pair."""
        return sum_by(self.pair, self.probability * per_state[self.target], self.space.n_pairs)

    @cached_property
    def hazard(self) -> Floats:
        """κ: the chance that each pair steps into an unsafe state."""
        return self.expect(self.space.unsafe)

    @cached_property
    def moves(self) -> list[tuple[str, str, str]]:
        return name_moves(self.space, self.pair, self.target)


def name_moves(space: Space, pair: Ints, target: Ints) -> list[tuple[str, str, str]]:
    pairs, states = space.pairs, space.states
    return [(*pairs[z], states[y]) for z, y in zip(pair.tolist(), target.tolist(), strict=True)]


@dataclass(frozen=True, eq=False)
class Support:
    """All that can happen at some pairs, on the user's word. Other pairs may lead anywhere."""

    space: Space
    pair: Ints
    target: Ints

    @classmethod
    def build(cls, space: Space, moves: list[tuple[int, int]]) -> "Support":
        entries = np.array(sorted(set(moves)), dtype=np.int64).reshape(-1, 2)
        return cls(space, entries[:, 0], entries[:, 1])

    @cached_property
    def named(self) -> Mask:
        """The pairs that the support restricts."""
        return np.bincount(self.pair, minlength=self.space.n_pairs) > 0

    @cached_property
    def keys(self) -> Ints:
        return self.pair * self.space.n_states + self.target

    @property
    def n_moves(self) -> int:
        """How many (state, action, next state) may happen."""
        return int((~self.named).sum()) * self.space.n_states + len(self.pair)

    def outside(self, pair: Ints, target: Ints) -> Mask:
        if not len(self.pair):
            return np.zeros(len(pair), dtype=bool)
        keys = pair.astype(np.int64) * self.space.n_states + target
        return self.named[pair] & (self.keys.take(self.keys.searchsorted(keys), mode="clip") != keys)

    def first_outside(self, pair: Ints, target: Ints) -> tuple[str, str, str] | None:
        outside = self.outside(pair, target)
        return name_moves(self.space, pair[outside], target[outside])[0] if outside.any() else None

    def require(self, pair: Ints, target: Ints) -> None:
        """Refuse a move outside the support: it could empty a confidence set and 'prove' a risk of 0."""
        if move := self.first_outside(pair, target):
            raise ContradictionError(
                f"the move {move} is outside `support`. Add it there, or take that pair out of `support`."
            )
