"""Policy iteration where each choice grows dearer the more it is played, as traffic is routed over crowded roads.

The total charge is convex in the occupation. Each round prices the choices at their present load, shares each node's
visits among its choices so that they are equally dear, and moves as far towards that policy as pays.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import brentq
from scipy.sparse import csr_array
from scipy.special import ndtr, ndtri

from psrl_pyomo.mdp.chain import DENSE_NODES, Chain
from psrl_pyomo.numerics.arrays import Floats, Mask, sum_by
from psrl_pyomo.numerics.linear_systems import iterate

MAX_ROUNDS = 40
KEPT = (0.02, 0.2, 0.5, 0.8, 0.95)  # Of the old policy in each new one, which therefore ends wherever the old one did.
LONGER = 2  # More is kept until an episode grows by no more than this factor.
TOLERANCE = 1e-5  # Of each linear system. That takes a third of the steps that an exact answer would.
LEAST_VISITS = 1e-100  # A node with none shares them as if it had these.
LEAST_GAP, HALVINGS = 1e-9, 12  # For the level at each node, above its cheapest choice.


@dataclass(frozen=True)
class Tolls:
    """The toll on one more play of a choice is the chance that its capacity is used up.

    The capacity's square root is normal, as a count's nearly is, with the mean `middle` and the deviation `width`.
    """

    middle: Floats
    width: float

    def marginal(self, plays: Floats) -> Floats:
        return np.asarray(ndtr((np.sqrt(plays) - self.middle) / self.width))

    def total(self, plays: Floats) -> float:
        return float(np.sum(self._integral(np.sqrt(plays)) - self._integral_at_zero))

    @cached_property
    def _integral_at_zero(self) -> Floats:
        return self._integral(np.zeros_like(self.middle))

    def _integral(self, root: Floats) -> Floats:
        score = (root - self.middle) / self.width
        density = np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)
        squares = root**2 - self.middle**2 - self.width**2
        return np.asarray(squares * ndtr(score) + self.width * (root + self.middle) * density)

    def plays_at(self, toll: Floats) -> Floats:
        return np.asarray(np.maximum(self.middle + self.width * ndtri(toll.clip(0, 1)), 0) ** 2)


class Congestion:
    """`first` is a policy that ends from every node of `ending`. An episode that comes to another node stops there."""

    def __init__(self, chain: Chain, usable: Mask, first: Floats, ending: Mask, length_limit: float) -> None:
        self._chain, self._phases, self._first, self._ending = chain, chain.phases, first, ending
        self._node, self._length_limit = chain.phases.choice_node, length_limit
        self._barred = np.where(usable, 0.0, np.inf)
        self._layout = np.arange(len(first)), np.r_[chain.phases.first_choice, len(first)]  # Of nodes by choices.
        self._iterates = chain.phases.n_nodes > DENSE_NODES
        self.first = self._occupation(first, None)

    def least(self, charges: Floats, tolls: Tolls, occupation: Floats, precision: float) -> Floats:
        """From an occupation, a better one, until a round gains less than that share of what is paid."""
        self._iterates = self._phases.n_nodes > DENSE_NODES  # Afresh, or an answer would depend on earlier ones.
        values, total = None, charges @ occupation + tolls.total(occupation)
        for _ in range(MAX_ROUNDS):
            visits = self._by_node(occupation)
            weights = np.divide(occupation, visits[self._node], out=self._first.copy(), where=visits[self._node] > 0)
            paid = self._by_node(weights * (charges + tolls.marginal(occupation))) * self._ending
            values = self._solved(weights, paid, values, transposed=False)
            outlook = charges + self._chain.matrix @ values + self._barred
            change = self._towards(self._shared(outlook, tolls, visits), weights, visits) - occupation
            occupation = occupation + self._stride(charges, tolls, occupation, change) * change
            in_tolls = tolls.total(occupation)
            before, total = total, charges @ occupation + in_tolls
            if not before - total > precision * (np.abs(charges) @ occupation + in_tolls):
                break
        return occupation

    def _towards(self, better: Floats, weights: Floats, visits: Floats) -> Floats:
        """The occupation of a mixture of two policies. One that dawdles would swamp the gain with rounding."""
        for kept in KEPT:
            occupation = self._occupation((1 - kept) * better + kept * weights, visits)
            if occupation.sum() <= LONGER * visits.sum():
                break
        return occupation

    def _by_node(self, per_choice: Floats) -> Floats:
        return sum_by(self._node, per_choice, self._phases.n_nodes)

    def _solved(self, weights: Floats, right: Floats, guess: Floats | None, *, transposed: bool) -> Floats:
        """Iteration is quick where episodes are short. Once it has failed, the chain's own solver takes over."""
        if self._iterates:
            moves = csr_array((weights * self._ending[self._node], *self._layout)) @ self._chain.matrix
            moves = moves.T if transposed else moves
            found, self._iterates = iterate(lambda x: x - moves @ x, right, lambda x: x, guess, TOLERANCE)
        return found if self._iterates else self._chain.solver(weights, self._ending, transposed=transposed)(right)

    def _occupation(self, weights: Floats, guess: Floats | None) -> Floats:
        visits = self._solved(weights, self._chain.start, guess, transposed=True)
        return np.asarray(np.abs(visits * self._ending)[self._node] * weights)

    def _shared(self, outlook: Floats, tolls: Tolls, visits: Floats) -> Floats:
        """The weights at which outlook + toll is one level over each node's played choices, and no less elsewhere."""
        above = outlook - outlook[self._phases.best(outlook)][self._node]
        visits = np.maximum(visits, LEAST_VISITS)

        def plays_at(level: Floats) -> Floats:
            return np.minimum(tolls.plays_at(level[self._node] - above), visits[self._node])

        low, high = np.full(len(visits), LEAST_GAP), np.full(len(visits), 2.0)
        for _ in range(HALVINGS):
            level = np.sqrt(low * high)
            short = self._by_node(plays_at(level)) < visits
            low, high = np.where(short, level, low), np.where(short, high, level)
        # A roomy choice jumps from no plays to many between the two levels, so the rest is shared by that jump.
        fewer = plays_at(np.where(low > LEAST_GAP, low, 0.0))
        jump, rest = plays_at(high) - fewer, visits - self._by_node(fewer)
        return fewer / visits[self._node] + jump * (rest / visits / self._by_node(jump))[self._node]

    def _stride(self, charges: Floats, tolls: Tolls, occupation: Floats, change: Floats) -> float:
        """The share of the change that costs least, within the limit on an episode's length."""

        def slope(share: float) -> float:
            return float(change @ (charges + tolls.marginal(occupation + share * change)))

        room, longer = max(self._length_limit - occupation.sum(), 0.0), change.sum()
        most = 1.0 if longer <= room else room / longer
        if not slope(0.0) < 0:
            return 0.0
        return most if slope(most) <= 0 else float(brentq(slope, 0.0, most, xtol=1e-3 * most))
