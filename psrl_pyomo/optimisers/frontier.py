"""The trade-off between cost and risk, by policy iteration on cost + λ · risk.

It gives the least risk, a check on any solver's optimum, and a basis from which simplex has little to do.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from psrl_pyomo.errors import InputError, listing
from psrl_pyomo.mdp.chain import Chain
from psrl_pyomo.numerics.arrays import Floats, Ints, Mask, sum_by
from psrl_pyomo.numerics.graphs import distances
from psrl_pyomo.optimisers.endings import ending_choices, ends_from, reachable_choices, towards_end
from psrl_pyomo.optimisers.policy_iteration import LARGE, NOISE, improve
from psrl_pyomo.optimisers.tradeoff import Corner, Tradeoff

SLOW_GAIN = 1e-9  # Relative: a smaller fall in an exactly evaluated risk is not worth a much longer episode.


class _ToGo(NamedTuple):
    """A corner's cost and risk from each node on."""

    corner: Corner
    cost: Floats
    risk: Floats


class Frontier(Tradeoff):
    """The least cost for each risk, over the policies that end."""

    def __init__(self, chain: Chain, costs: Floats, precision: float = 10 * NOISE) -> None:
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
        occupation = self.chain.occupation(
            self.chain.phases.pure(chosen), self._nodes if evaluated and self._large else None
        )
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
        """The policy with every gain that `improve` took for noise. Round a slow loop, such gains add up."""
        chain, node = self.chain, self.chain.phases.choice_node
        nodes = self._nodes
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
        """On a large model, the better corner's choice at each node, which is at least as good as either."""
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
        """The choices of an optimal vertex: one at each node, and one more if the limit binds."""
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
            few, many = (few, middle) if self.corner(hybrid(middle)).risk <= p else (middle, many)
        return phases.pure(hybrid(few)) + phases.pure(hybrid(many)) > 0
