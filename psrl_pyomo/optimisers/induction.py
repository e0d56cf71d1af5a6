"""The trade-off between cost and risk under a horizon, by backward induction. It keeps one step's moves in memory."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from psrl_pyomo.mdp.horizon import Steps
from psrl_pyomo.numerics.arrays import Floats, Ints
from psrl_pyomo.optimisers.tradeoff import Corner, Tradeoff


class Induction(Tradeoff):
    """An occupation has each choice's plays, and then the same again with each play discounted.

    A corner's `chosen` has a row for each step, with the number of each node's action.
    """

    def __init__(self, steps: Steps, step_costs: Floats, accident_cost: float, precision: float) -> None:
        self._steps, self._phases, hazard = steps, steps.chain.phases, steps.chain.hazard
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
        totals = self._steps.totals(lambda step: self.weights(chosen, step))
        occupation = np.r_[totals.plain, totals.discounted]
        return Corner(chosen, occupation, float(occupation @ self.costs), float(occupation @ self.hazard))

    def backwards(self, charges: Floats) -> tuple[Ints, float]:
        """The policy of least total charge, and that total. No policy of any kind has less."""
        steps, phases, (plain, discounted) = self._steps, self._phases, np.split(charges, 2)
        numbers = np.min_scalar_type(phases.space.action_count.max())
        chosen, values = np.empty((steps.horizon, phases.n_nodes), numbers), np.zeros(phases.n_nodes)
        for step in reversed(range(steps.horizon)):
            offered = plain + steps.discount**step * discounted
            outlook = offered + steps.chain.matrix @ values
            best = phases.best(outlook)
            chosen[step], values = best - phases.first_choice, steps.with_passing(outlook[best], offered)
        return chosen, float(steps.chain.start @ values)

    def weights(self, chosen: Ints, step: int) -> Floats:
        return self._phases.pure(self._phases.first_choice + chosen[step])

    def plays(self, corner: Corner) -> Iterator[Floats]:
        """Each choice's plays, step by step."""
        return (played for played, _ in self._steps.played(lambda step: self.weights(corner.chosen, step)))
