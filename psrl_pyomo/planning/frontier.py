"""Trace the trade-off between cost and risk, and find the cheapest mixture of pure policies within the limits.

Policy iteration, or backward induction under a horizon, finds the corner of least cost + λ · risk. Under the risk limit
alone the optimum mixes two corners. Under more, a small LP weights the corners found so far, and its prices find the
next. None of this uses the Pyomo model or the user's solver, so it checks both. It also gives simplex a basis.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from psrl_pyomo.errors import InputError, SolverError, listing, progress
from psrl_pyomo.mdp.evaluation import Chain, Steps
from psrl_pyomo.mdp.graphs import distances
from psrl_pyomo.mdp.phases import Phases, Requirements, within_limit
from psrl_pyomo.mdp.space import Floats, Ints, Mask, sum_by
from psrl_pyomo.planning.policy_iteration import (
    LARGE,
    MAX_ROUNDS,
    NOISE,
    ending_choices,
    ends_from,
    improve,
    reachable_choices,
    towards_end,
)

PRECISION = 10 * NOISE  # Relative, in the cost. The search for corners ends at a smaller gain.
SLOW_GAIN = 1e-9  # Relative: a smaller fall in an exactly evaluated risk is not worth a much longer episode.
NO_INTERIOR = 1e-7  # Solvers' usual feasibility tolerance.
TOLERANCE = 1e-10  # The least that HiGHS takes.
NUDGE = 1e-7  # Relative. At a kink the price is that of a little more, so each is read just above its limit.
KEPT_CORNERS = 60


@dataclass(frozen=True)
class Corner:
    """A pure policy, with its exact occupation, cost and risk."""

    chosen: Ints
    occupation: Floats
    cost: float
    risk: float


class Tradeoff(ABC):
    """The least cost for each risk. `costs` and `hazard` have what each entry of an occupation adds to those."""

    def __init__(self, costs: Floats, hazard: Floats, precision: float) -> None:
        self.costs = costs
        self.hazard = hazard
        self._precision = precision
        self._corners: list[Corner] = []

    @abstractmethod
    def optimum(self, charges: Floats, chosen: Ints) -> Corner:
        """Find the corner of least total charge. The search may begin at `chosen`."""

    @cached_property
    @abstractmethod
    def cheapest(self) -> Corner: ...

    @cached_property
    @abstractmethod
    def safest(self) -> Corner: ...

    def widened(self, rows: Floats) -> Floats:
        """Turn rows over the choices into rows over the entries of an occupation."""
        return rows

    def _between(self, price: float, safe: Corner, bold: Corner) -> Corner:
        """Find the best corner at the price at which these two are equally good."""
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
        """Find the optimal corners on either side of risk p, the safer first, and the price of risk between them."""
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


class _ToGo(NamedTuple):
    """A corner's cost and risk from each node on."""

    corner: Corner
    cost: Floats
    risk: Floats


class Frontier(Tradeoff):
    """The least cost for each risk, over the policies that end."""

    def __init__(self, chain: Chain, costs: Floats, precision: float = PRECISION) -> None:
        super().__init__(costs, chain.hazard, precision)
        self.chain = chain
        self._large = chain.phases.n_nodes >= LARGE
        self._bracketing: list[_ToGo] = []  # Of the last two corners, the safer first.
        self.dual: tuple[float, Floats] | None = None  # The last price that `bracket` tried, and the values at it.
        ending, self._ending_policy = ending_choices(chain)
        self.usable = reachable_choices(chain, ending)
        self._nodes = chain.nodes_with(self.usable)
        if (trapped := (chain.start > 0) & ~self._nodes).any():
            names = chain.phases.space.names(chain.phases.node_state[trapped])
            raise InputError(
                f"no policy is sure to end from start state {listing(names)}. Give every state a way to a "
                "goal, and give no actions to an unsafe state that ends the episode."
            )

    def corner(self, chosen: Ints, evaluated: bool = False) -> Corner:
        nodes = self._nodes if evaluated and self._large else None
        occupation = self.chain.occupation(self.chain.phases.pure(chosen), nodes)
        return Corner(chosen, occupation, float(occupation @ self.costs), float(occupation @ self.chain.hazard))

    def optimum(self, charges: Floats, chosen: Ints) -> Corner:
        return self.corner(improve(self.chain, charges, self.usable, chosen)[0], evaluated=True)

    @cached_property
    def cheapest(self) -> Corner:
        return self.optimum(self.costs, self._ending_policy)

    @cached_property
    def safest(self) -> Corner:
        chain, chosen = self.chain, self.cheapest.chosen
        if self._large:  # On a long path, policy iteration would find the harmless way one step at a time.
            harmless, found = towards_end(chain, self.usable & (chain.hazard <= 0))
            chosen = np.where(found, harmless, chosen)
        corner = self.optimum(chain.hazard, chosen)
        while corner.risk > 0 and (safer := self._by_slow_exits(corner)).risk < corner.risk * (1 - SLOW_GAIN):
            corner = safer
        return corner

    def _by_slow_exits(self, corner: Corner) -> Corner:
        """Take every gain in risk that `improve` took for noise. Round a slow loop, such gains add up."""
        chain, node, nodes = self.chain, self.chain.phases.choice_node, self._nodes
        try:
            risk = chain.solver(chain.phases.pure(corner.chosen), nodes)(chain.hazard[corner.chosen] * nodes)
        except np.linalg.LinAlgError:
            return corner
        # Taken as differences, a step that stays put adds exactly nothing, however slow its exit.
        moved = np.where(chain.source == chain.target, 0.0, chain.probability)
        change = sum_by(chain.choice, moved * (risk[chain.target] - risk[chain.source]), len(node))
        change += chain.hazard - chain.ending * risk[node]
        rounding = 8 * np.finfo(float).eps * risk[node] * (chain.ending + sum_by(chain.choice, moved, len(node)))
        best = chain.phases.best(np.where(self.usable, change + rounding, np.inf))
        chosen = np.where(nodes & ((change + rounding)[best] < 0), best, corner.chosen)
        chosen = np.where(chain.can_end(chain.phases.pure(chosen) > 0), chosen, corner.chosen)
        if (chosen == corner.chosen).all() or not ends_from(chain, chosen, nodes):
            return corner
        try:
            return self.corner(chosen)
        except InputError:  # Too long to be evaluated.
            return corner

    def _between(self, price: float, safe: Corner, bold: Corner) -> Corner:
        charges = self.costs + price * self.chain.hazard
        chosen, values = improve(self.chain, charges, self.usable, *self._start(price, safe, bold))
        self.dual = price, values
        return self.corner(chosen, evaluated=True)

    def _start(self, price: float, safe: Corner, bold: Corner) -> tuple[Ints, Floats | None]:
        """Pick a policy to start from: on a large model, the better corner's choice at each node, with its value."""
        if not self._large:
            return safe.chosen, None
        try:
            self._bracketing = [self._to_go(safe), self._to_go(bold)]
        except np.linalg.LinAlgError:
            return safe.chosen, None
        careful, daring = (to_go.cost + price * to_go.risk for to_go in self._bracketing)
        chosen = np.where(daring < careful, bold.chosen, safe.chosen)
        if ends_from(self.chain, chosen, self._nodes):
            return chosen, np.minimum(careful, daring)
        return safe.chosen, careful

    def _to_go(self, corner: Corner) -> _ToGo:
        for known in self._bracketing:
            if known.corner is corner:
                return known
        nodes, cost_guess, risk_guess = self._nodes, None, None
        if self._bracketing:
            _, cost_guess, risk_guess = self._bracketing[0]
        solve = self.chain.solver(self.chain.phases.pure(corner.chosen), nodes)
        cost = solve(self.costs[corner.chosen] * nodes, cost_guess)
        risk = solve(self.chain.hazard[corner.chosen] * nodes, risk_guess)
        return _ToGo(corner, cost, risk)

    def basis(self, p: float, safe: Corner, bold: Corner, price: float) -> Mask:
        """Mark the choices of an optimal vertex: one at each node, and one more if the limit binds."""
        phases = self.chain.phases
        if safe is bold:
            return phases.pure(safe.chosen) > 0
        riskier, _ = improve(self.chain, self.costs + price * self.chain.hazard, self.usable, bold.chosen)
        # Switch to the safe corner's choices nearest an end first, so that each hybrid ends too.
        used = phases.pure(safe.chosen) > 0
        tails, heads = self.chain.edges(used)
        steps = distances(heads, tails, self.chain.nodes_with(used & (self.chain.ending > 0)))
        differing = np.flatnonzero(riskier != safe.chosen)
        differing = differing[np.argsort(steps[differing], kind="stable")]

        def hybrid(switched: int) -> Ints:
            chosen = riskier.copy()
            chosen[differing[:switched]] = safe.chosen[differing[:switched]]
            return chosen

        few, many = 0, len(differing)
        while many - few > 1:
            middle = (few + many) // 2
            if self.corner(hybrid(middle)).risk <= p:
                many = middle
            else:
                few = middle
        return phases.pure(hybrid(few)) + phases.pure(hybrid(many)) > 0


class Induction(Tradeoff):
    """The least cost for each risk under a horizon, by backward induction.

    An occupation has each choice's plays, and then the same again with each play discounted. A corner's `chosen` has a
    row for each step, with the number of each node's action.
    """

    def __init__(self, steps: Steps, step_costs: Floats, accident_cost: float, precision: float) -> None:
        self._steps = steps
        self._phases = steps.chain.phases
        hazard = steps.chain.hazard
        super().__init__(np.r_[accident_cost * hazard, step_costs], np.r_[hazard, 0 * hazard], precision)

    def widened(self, rows: Floats) -> Floats:
        return np.hstack([rows, 0 * rows])

    @cached_property
    def cheapest(self) -> Corner:
        return self.optimum(self.costs)

    @cached_property
    def safest(self) -> Corner:
        return self.optimum(self.hazard)

    def optimum(self, charges: Floats, chosen: Ints | None = None) -> Corner:
        chosen = self.backwards(charges)[0]
        totals = self._steps.totals(lambda step: self._weights(chosen, step))
        occupation = np.r_[totals.plain, totals.discounted]
        return Corner(chosen, occupation, float(occupation @ self.costs), float(occupation @ self.hazard))

    def backwards(self, charges: Floats) -> tuple[Ints, float]:
        """Find the policy of least total charge, and that total. No policy of any kind has less."""
        steps, phases = self._steps, self._phases
        plain, discounted = np.split(charges, 2)
        numbers = np.min_scalar_type(phases.space.action_count.max())
        chosen, values = np.empty((steps.horizon, phases.n_nodes), numbers), np.zeros(phases.n_nodes)
        for step in reversed(range(steps.horizon)):
            offered = plain + steps.discount**step * discounted
            outlook = offered + steps.chain.matrix @ values
            best = phases.best(outlook)
            chosen[step], values = best - phases.first_choice, steps.with_passing(outlook[best], offered)
        return chosen, float(steps.chain.start @ values)

    def _weights(self, chosen: Ints, step: int) -> Floats:
        return self._phases.pure(self._phases.first_choice + chosen[step])

    def plays(self, corner: Corner) -> Iterator[Floats]:
        """Yield each choice's plays, step by step."""
        return (played for played, _ in self._steps.played(lambda step: self._weights(corner.chosen, step)))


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
