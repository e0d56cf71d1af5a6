"""The trade-off between cost and risk, by policy iteration on cost + λ · risk.

It gives the least risk, a check on any solver's optimum, and a basis from which simplex has little to do.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from psrl_pyomo.errors import InputError, listing
from psrl_pyomo.mdp.chain import Chain
from psrl_pyomo.mdp.endings import ending_choices, reachable_choices
from psrl_pyomo.mdp.graphs import distances
from psrl_pyomo.mdp.space import Floats, Ints, Mask, sum_by

NOISE = 1e-12  # Relative gains below this are rounding, and following them could close a loop.
SLOW_GAIN = 1e-9  # Relative: a smaller fall in an exactly evaluated risk is not worth a much longer episode.
MAX_ROUNDS = 1000


def improve(chain: Chain, charges: Floats, allowed: Mask, chosen: Ints) -> tuple[Ints, Floats]:
    """From a pure policy that ends, the one of least total charge that ends, and its value at each node."""
    phases = chain.phases
    nodes = chain.nodes_with(allowed)
    offered = np.where(allowed, charges, np.inf)
    values = np.zeros(phases.n_nodes)
    for round_number in range(MAX_ROUNDS):
        try:
            values = chain.solver(phases.pure(chosen), nodes)(charges[chosen] * nodes)
        except np.linalg.LinAlgError:
            break
        noise = NOISE * (np.abs(values) + 1e-3 * np.abs(values).max())
        # Sweeps between evaluations carry a gain many steps back, for much less than a factorisation.
        lowered, changed = values, chosen
        for _ in range(min(2 + 8 * round_number, 40)):
            outlook = offered + chain.matrix @ lowered
            least = np.full(phases.n_nodes, np.inf)
            np.minimum.at(least, phases.choice_node, outlook)
            gains = least < lowered - noise
            if not gains.any():
                break
            lowered = np.where(gains, least, lowered)
            switching = gains & (outlook[changed] > least)
            if switching.any():
                winners = np.flatnonzero(switching[phases.choice_node] & (outlook == least[phases.choice_node]))
                changed = changed.copy()
                changed[phases.choice_node[winners]] = winners
        if changed is chosen or not chain.can_end(phases.pure(changed) > 0)[nodes].all():
            break
        chosen = changed
    return chosen, values


@dataclass(frozen=True)
class Corner:
    """A pure policy, with its exact occupation, cost and risk."""

    chosen: Ints
    occupation: Floats
    cost: float
    risk: float


class Frontier:
    """The least cost for each risk, over the policies that end."""

    def __init__(self, chain: Chain, costs: Floats) -> None:
        self.chain, self.costs = chain, costs
        ending, self._ending_policy = ending_choices(chain)
        self.usable = reachable_choices(chain, ending)
        if (trapped := (chain.start > 0) & ~chain.nodes_with(self.usable)).any():
            names = chain.phases.space.names(chain.phases.node_state[trapped])
            raise InputError(
                f"no policy is sure to end from start state {listing(names)}. Give every state a way to a "
                "goal, and give no actions to an unsafe state that ends the episode."
            )
        self._corners: list[Corner] = []

    def corner(self, chosen: Ints) -> Corner:
        occupation = self.chain.occupation(self.chain.phases.pure(chosen))
        return Corner(chosen, occupation, float(occupation @ self.costs), float(occupation @ self.chain.hazard))

    def optimum(self, charges: Floats, chosen: Ints) -> Corner:
        return self.corner(improve(self.chain, charges, self.usable, chosen)[0])

    @cached_property
    def cheapest(self) -> Corner:
        return self.optimum(self.costs, self._ending_policy)

    @cached_property
    def safest(self) -> Corner:
        corner = self.optimum(self.chain.hazard, self.cheapest.chosen)
        while corner.risk > 0 and (safer := self._by_slow_exits(corner)).risk < corner.risk * (1 - SLOW_GAIN):
            corner = safer
        return corner

    def _by_slow_exits(self, corner: Corner) -> Corner:
        """The policy with every gain that `improve` took for noise. Round a slow loop, such gains add up."""
        chain, node = self.chain, self.chain.phases.choice_node
        nodes = chain.nodes_with(self.usable)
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
        if (chosen == corner.chosen).all() or not chain.can_end(chain.phases.pure(chosen) > 0)[nodes].all():
            return corner
        try:
            return self.corner(chosen)
        except InputError:  # Too long to be evaluated.
            return corner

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
            found = self.optimum(self.costs + price * self.chain.hazard, safe.chosen)
            gain = safe.cost - found.cost + price * (safe.risk - found.risk)
            if gain <= 10 * NOISE * (abs(safe.cost) + abs(bold.cost)):
                break
            self._corners = [*self._corners[-30:], found]
            safe, bold = (found, bold) if found.risk <= p else (safe, found)
        return (found if found.risk <= p else safe), bold, price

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
