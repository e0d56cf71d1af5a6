"""The best kernel within each pair's radii, for given values of the states."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from psrl_pyomo.formulations.extended_portals import Columns
from psrl_pyomo.mdp import Kernel, Space
from psrl_pyomo.numerics.arrays import Floats, Ints
from psrl_pyomo.safety.intervals.adversary import Response, respond
from psrl_pyomo.safety.intervals.limits import Intervals
from psrl_pyomo.safety.paper.radii import Radii
from psrl_pyomo.solvers.outcome import Duals

ROUNDING = 1e-14  # A share of a kernel below this is what a subtraction left over.


@dataclass(frozen=True)
class Batch:
    """The columns that one order of the states gives some pairs. Unlike their numbers, it outlasts the radii."""

    after: bool
    order: Ints
    pairs: Ints
    centred: bool = False  # Whether a tried pair takes its estimate, and so needs no order.

    def document(self) -> list[Any]:
        return [self.after, self.order.tolist(), self.pairs.tolist(), self.centred]

    @classmethod
    def read(cls, document: list[Any]) -> "Batch":
        after, order, pairs, centred = document
        return cls(after, np.array(order, dtype=np.int64), np.array(pairs, dtype=np.int64), centred)


@dataclass(frozen=True)
class Prices:
    """One phase's duals: what a step into each state costs, and what a visit to each pair is worth."""

    after: bool
    arrival: Floats
    visit: Floats


def phase_prices(space: Space, duals: Duals) -> list[Prices]:
    rows = duals.by_constraint()

    def by(name: str, keys: Any) -> Floats:
        found = rows.get(name, {})
        return np.array([found.get(key, 0.0) for key in keys])

    later = by("flow_after", space.states)
    first = by("flow_before", space.states) + space.unsafe * (later + by("accident_row", [None]))
    prices = [Prices(False, first, by("gamma_split", space.pairs))]
    return [*prices, Prices(True, later, by("beta_split", space.pairs))] if space.recoverable else prices


class Kernels:
    """Those within some radii."""

    def __init__(self, radii: Radii) -> None:
        moves = radii.moves
        self.space = space = moves.task.space
        lower, upper = np.maximum(radii.estimate - radii.radius, 0), radii.estimate + radii.radius
        self._box = Intervals(space, moves.pair, moves.target, lower, upper, radii.unseen, space.pair_state, 0)
        tried = moves.total(radii.estimate) > 0
        self._centre = replace(
            self._box,
            lower=radii.estimate,
            upper=np.where(tried[moves.pair], radii.estimate, upper),
            unseen=radii.unseen * ~tried,
        )

    def first_batches(self) -> list[Batch]:
        order = np.argsort(self.space.unsafe.astype(int) - self.space.goal, kind="stable")
        every = np.arange(self.space.n_pairs)
        phases = (False, True) if self.space.recoverable else (False,)
        return [Batch(after, order, every, centred=True) for after in phases]

    def best_batch(self, prices: Prices) -> Batch:
        return Batch(prices.after, np.argsort(prices.arrival, kind="stable"), np.arange(self.space.n_pairs))

    def reduced_costs(self, batch: Batch, prices: Prices) -> Floats:
        """By pair, and infinite where the batch has no column."""
        costs, pairs = np.full(self.space.n_pairs, np.inf), self._pairs(batch)
        costs[pairs] = (self._response(batch).expect(prices.arrival) + prices.visit)[pairs]
        return costs

    def columns(self, batch: Batch) -> Columns:
        response, pairs = self._response(batch), self._pairs(batch)
        box, kept = response.intervals, np.isin(self._box.row, pairs)
        shares = np.r_[response.extra[kept], response.rest[pairs]]
        entries = np.r_[box.row[kept], pairs], np.r_[box.outcome[kept], batch.order[response.cut[pairs]]]
        kernel = Kernel.build(self.space, *entries, shares * (shares > ROUNDING))
        return Columns(batch.after, batch.order, pairs, kernel, box.unseen[pairs], response.cut[pairs])

    def _pairs(self, batch: Batch) -> Ints:
        return batch.pairs if batch.after else batch.pairs[self.space.living[self.space.pair_state[batch.pairs]]]

    def _response(self, batch: Batch) -> Response:
        return respond(self._centre if batch.centred else self._box, -np.argsort(batch.order).astype(float))
