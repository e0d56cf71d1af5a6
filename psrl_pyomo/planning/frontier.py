"""Trace the trade-off between cost and risk, by minimising cost + λ · risk: policy iteration, or backward induction.

It gives the least risk, a check on any solver's optimum, and a basis from which simplex has little to do.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from psrl_pyomo.errors import InputError, listing, progress
from psrl_pyomo.mdp.chain import Chain, distances
from psrl_pyomo.mdp.horizon import Steps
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
