"""Find the cheapest mixture of pure policies that meets the requirements, or say how they conflict.

Under the risk limit alone it mixes two corners of the frontier. With further limits or budgets, a small LP weights the
pure policies found so far, and policy iteration at its prices finds the next. That is independent of the Pyomo model
and of the user's solver, so it checks both.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from psrl_pyomo.errors import SolverError
from psrl_pyomo.mdp.phases import Phases, Requirements, within_limit
from psrl_pyomo.mdp.space import Floats, Ints, sum_by
from psrl_pyomo.planning.frontier import Corner, Tradeoff
from psrl_pyomo.planning.policy_iteration import MAX_ROUNDS

NO_INTERIOR = 1e-7  # Solvers' usual feasibility tolerance.
TOLERANCE = 1e-10  # The least that HiGHS takes.
NUDGE = 1e-7  # Relative. At a kink the price is that of a little more, so each is read just above its limit.
KEPT_CORNERS = 60


@dataclass(frozen=True)
class Mixture:
    """Some corners, the safest first, each with its share of the episodes."""

    corners: list[Corner]
    weights: Floats

    @cached_property
    def occupation(self) -> Floats:
        return self.weights @ np.array([corner.occupation for corner in self.corners])


@dataclass(frozen=True)
class Optimum:
    """The cheapest mixture. `prices` has the cost saved for each unit more of each requirement.

    `anchor` has room to spare under each requirement, unless the problem is `cramped`.
    """

    cost: float
    mixture: Mixture
    prices: Floats
    anchor: Mixture
    cramped: bool

    @property
    def corners(self) -> list[Corner]:
        return self.mixture.corners

    @property
    def occupation(self) -> Floats:
        return self.mixture.occupation


def single_optimum(frontier: Tradeoff, p: float) -> Optimum | None:
    """Find the cheapest mixture under the risk limit alone. None if no policy has risk at most p."""
    if frontier.cheapest.risk > p and not within_limit(frontier.safest.risk, p):
        return None
    safe, bold, price = frontier.bracket(p)
    share = 0.0 if safe is bold else max(p - safe.risk, 0.0) / (bold.risk - safe.risk)
    anchor = safe if safe.risk < p * (1 - 1e-6) else frontier.safest
    return Optimum(
        safe.cost + share * (bold.cost - safe.cost),
        Mixture([safe, bold], np.array([1 - share, share])),
        np.array([price]),
        Mixture([anchor], np.ones(1)),
        p <= anchor.risk + NO_INTERIOR and p <= frontier.safest.risk + NO_INTERIOR,
    )


@dataclass(frozen=True)
class Conflict:
    """One of the requirements that cannot be met together.

    Attributes:
        limit: Its limit as given.
        least: The least that it can be while the others hold. None if they cannot hold whatever it is.
        excess: By how much it must give if it alone does: `least` − `limit`.
        shared: By how much it must give if all in the conflict give the same share of their size. A budget's size
            is its limit, or its largest amount if that is more.
    """

    limit: float
    least: float | None
    excess: float | None
    shared: float | None


@dataclass(frozen=True)
class _PricedMixture(Mixture):
    """A mixture with its LP's duals. `given` is the share of their scales by which the bounds gave way."""

    prices: Floats
    given: float


class CornerMixer:
    """Mixes corners under several requirements, and keeps the corners that it finds for the next p."""

    def __init__(self, frontier: Tradeoff, requirements: Requirements) -> None:
        self._frontier = frontier
        self._requirements = requirements
        self._rows = frontier.widened(requirements.rows)
        self._first = [frontier.safest, frontier.cheapest]
        self._first += [frontier.optimum(row, frontier.cheapest.chosen) for row in self._rows[1:]]
        self.corners = list(self._first)

    def optimum(self, p: float) -> Optimum | None:
        """Find the cheapest mixture. None if the requirements conflict."""
        bounds, scales = self._requirements.bounds(p), self._requirements.scales(p)
        self.corners = [*self._first, *self.corners[len(self._first) :][-KEPT_CORNERS:]]
        if (best := self._least(self._frontier.costs, bounds, scales)) is None:
            return None
        prices = best.prices.copy()
        for row in np.flatnonzero(prices > 0):
            nudged = self._mix(self._frontier.costs, bounds + NUDGE * scales * (np.arange(len(bounds)) == row), scales)
            prices[row] = (nudged or best).prices[row]
        possible = (bounds > 0) | (np.arange(len(bounds)) >= self._requirements.n_chances)
        inner = self._mix(None, bounds, scales, possible.astype(float)) or best
        cost = float(best.occupation @ self._frontier.costs)
        cramped = -inner.given * scales[possible].min(initial=1) <= NO_INTERIOR
        return Optimum(cost, best, prices, inner, bool(cramped))

    def nearest(self, bounds: Floats, scales: Floats) -> tuple[Floats, list[Corner]]:
        """Return the bounds raised just enough to be met, and the corners of the cheapest mixture under them."""
        closest = self._shortfall(bounds, scales)
        bounds = np.maximum(bounds, self._rows @ closest.occupation + 10 * NUDGE * scales)
        return bounds, (self._mix(self._frontier.costs, bounds, scales) or closest).corners

    def least(self, row: int, p: float) -> float | None:
        """Find the least that one requirement's value can be while the others hold."""
        bounds = self._requirements.bounds(p)
        bounds[row] = np.inf
        found = self._least(self._rows[row], bounds, self._requirements.scales(p))
        return None if found is None else float(self._rows[row] @ found.occupation)

    def conflicts(self, p: float) -> dict[str, Conflict]:
        bounds, scales, found = self._requirements.bounds(p), self._requirements.scales(p), {}
        involved = np.zeros(len(bounds), dtype=bool)
        while (rest := self._shortfall(np.where(involved, np.inf, bounds), scales)).given > TOLERANCE:
            involved |= rest.prices * scales > TOLERANCE
        even = self._mix(None, bounds, scales, involved.astype(float))
        for row in np.flatnonzero(involved).tolist():
            least, limit = self.least(row, p), float(bounds[row])
            shared = None if even is None else max(float(self._rows[row] @ even.occupation) - limit, 0.0)
            excess = None if least is None else least - limit
            found[self._requirements.names[row]] = Conflict(limit, least, excess, shared)
        return found

    def _shortfall(self, bounds: Floats, scales: Floats) -> _PricedMixture:
        if (found := self._mix(None, bounds, scales, np.ones(len(bounds)))) is None:
            raise SolverError("the limits and budgets differ too much in size to be weighed together. Rescale them.")
        return found

    def _least(self, charges: Floats, bounds: Floats, scales: Floats) -> _PricedMixture | None:
        if (given := self._shortfall(bounds, scales).given) > TOLERANCE:
            return None
        return self._mix(charges, bounds + max(given, 0.0) * scales, scales)

    def _mix(
        self, charges: Floats | None, bounds: Floats, scales: Floats, giving: Floats | None = None
    ) -> _PricedMixture | None:
        """Minimise the total of some charges, or else the share of its scale that each `giving` bound gives."""
        from scipy.optimize import linprog  # Slow to import, and seldom needed.

        aim = np.zeros(self._rows.shape[1]) if charges is None else charges
        give = np.zeros(len(bounds)) if giving is None else giving
        kept = np.isfinite(bounds)
        rows = self._rows[kept] / scales[kept, None]
        columns = [np.r_[aim @ corner.occupation, rows @ corner.occupation] for corner in self.corners]
        for _ in range(MAX_ROUNDS):
            table, size = np.transpose(columns), len(columns)
            unit = float(np.median(np.abs(table[0])) or np.abs(table[0]).max() or 1.0)
            answer = linprog(
                np.r_[table[0] / unit, giving is not None],
                A_ub=np.c_[table[1:], -give[kept]],
                b_ub=(bounds / scales)[kept],
                A_eq=[np.r_[np.ones(size), 0]],
                b_eq=[1],
                bounds=[(0, None)] * size + [(-1, None) if giving is not None else (0, 0)],
                method="highs-ds",
                options={"primal_feasibility_tolerance": TOLERANCE, "dual_feasibility_tolerance": TOLERANCE},
            )
            if not answer.success:
                return None
            duals = np.maximum(-answer.ineqlin.marginals, 0) * unit
            worth = np.r_[1, duals] @ table
            found = self._frontier.optimum(aim + duals @ rows, self.corners[worth.argmin()].chosen)
            column = np.r_[aim @ found.occupation, rows @ found.occupation]
            if np.r_[1, duals] @ column >= worth.min() - TOLERANCE / 10 * (unit + np.r_[1, duals] @ np.abs(column)):
                break
            self.corners.append(found)
            columns.append(column)
        weights, prices = np.where(answer.x[:size] > 1e-14, answer.x[:size], 0.0), np.zeros(len(bounds))
        prices[kept] = duals / scales[kept]
        used = sorted(np.flatnonzero(weights).tolist(), key=lambda at: self.corners[at].risk)
        return _PricedMixture(
            [self.corners[at] for at in used], weights[used] / weights.sum(), prices, float(answer.x[-1])
        )


def roundings(phases: Phases, occupation: Floats, elsewhere: Ints, noise: float) -> Iterator[Ints]:
    """Yield the nearest pure policy, and then the next. Under one limit, those are all that a vertex mixes."""
    reached = sum_by(phases.choice_node, occupation, phases.n_nodes) > noise
    first = np.where(reached, phases.best(-occupation), elsewhere)
    yield first
    if (rest := occupation * (1 - phases.pure(first))).max() > noise:
        yield np.where(np.arange(phases.n_nodes) == phases.choice_node[rest.argmax()], rest.argmax(), first)
