"""The trade-off between cost and risk. Its corners are the pure policies of least cost + λ · risk."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from psrl_pyomo.errors import progress
from psrl_pyomo.numerics.arrays import Floats, Ints
from psrl_pyomo.optimisers.policy_iteration import MAX_ROUNDS, NOISE


@dataclass(frozen=True)
class Corner:
    """A pure policy, with its exact occupation, cost and risk."""

    chosen: Ints
    occupation: Floats
    cost: float
    risk: float


@dataclass(frozen=True)
class Mixture:
    """Some corners, the safest first, each with its share of the episodes."""

    corners: list[Corner]
    weights: Floats

    @cached_property
    def occupation(self) -> Floats:
        return self.weights @ np.array([corner.occupation for corner in self.corners])


class Tradeoff(ABC):
    """The least cost for each risk. `costs` and `hazard` have what each entry of an occupation adds to those."""

    def __init__(self, costs: Floats, hazard: Floats, precision: float) -> None:
        self.costs, self.hazard, self._precision = costs, hazard, precision
        self._corners: list[Corner] = []

    @abstractmethod
    def optimum(self, charges: Floats, chosen: Ints) -> Corner:
        """The corner of least total charge. The search may begin at `chosen`."""

    @cached_property
    @abstractmethod
    def cheapest(self) -> Corner: ...

    @cached_property
    @abstractmethod
    def safest(self) -> Corner: ...

    def widened(self, rows: Floats) -> Floats:
        """Rows over the choices, as rows over the entries of an occupation."""
        return rows

    def _between(self, price: float, safe: Corner, bold: Corner) -> Corner:
        """The best corner at the price at which these two are equally good."""
        return self.optimum(self.costs + price * self.hazard, safe.chosen)

    @cached_property
    def unbinding(self) -> Corner:
        """The safest of the cheapest policies: at its risk the limit stops binding."""
        corner = self.cheapest
        while corner.risk > self.safest.risk * (1 + 1e-6) + 1e-15:
            safer = self.bracket(corner.risk * (1 - 1e-7))[0]
            if safer.risk >= corner.risk or safer.cost > self.cheapest.cost + 1e-10 * abs(self.cheapest.cost):
                break
            corner = safer
        return corner

    def bracket(self, p: float) -> tuple[Corner, Corner, float]:
        """The optimal corners on either side of risk p, the safer first, and the price of risk between them."""
        if self.cheapest.risk <= max(p, self.safest.risk * (1 + NOISE)):
            return self.cheapest, self.cheapest, 0.0
        p = max(p, self.safest.risk * (1 + NOISE))
        known = [self.safest, self.cheapest, *self._corners]
        safe = min((corner for corner in known if corner.risk <= p), key=lambda corner: corner.cost)
        bold = min((corner for corner in known if corner.risk > p), key=lambda corner: corner.risk)
        for _ in range(MAX_ROUNDS):
            price = max((safe.cost - bold.cost) / (bold.risk - safe.risk), 0.0)
            progress.info("seeking the cheapest policy between the risks %.6g and %.6g", safe.risk, bold.risk)
            found = self._between(price, safe, bold)
            gain = safe.cost - found.cost + price * (safe.risk - found.risk)
            if gain <= self._precision * (abs(safe.cost) + abs(bold.cost)):
                break
            self._corners = [*self._corners[-30:], found]
            safe, bold = (found, bold) if found.risk <= p else (safe, found)
        return (found if found.risk <= p else safe), bold, price
