"""Weighting the arms. A solver's answer is only a proposal: the weights are repaired until their bound is at most p."""

import numpy as np

from psrl_pyomo.formulations.formulation import Values
from psrl_pyomo.formulations.portals import weights_formulation
from psrl_pyomo.mdp.space import Floats
from psrl_pyomo.planners.settings import Settings
from psrl_pyomo.planners.solve_log import SolveLog
from psrl_pyomo.safety.portfolio import mixture_bound
from psrl_pyomo.solvers.outcome import Solution
from psrl_pyomo.solvers.session import Session

MIN_WEIGHT = 1e-6  # Below this a weight is a solver's noise.


class Weighting:
    def __init__(self, places: int, p: float, settings: Settings) -> None:
        self._places, self._p = places, p
        self.session = Session(weights_formulation(places, p), settings.solvers, settings.learning.route)

    def values(self, scores: Floats, bounds: Floats, floor: Floats | None = None, pinned: bool = False) -> Values:
        """With `pinned`, the last arm's weight is its floor."""
        floor, ceiling = np.zeros(len(scores)) if floor is None else floor, np.ones(len(scores))
        if pinned:
            ceiling[-1] = floor[-1]
        columns = {"score": scores - scores.min(), "bound": bounds, "floor": floor, "ceiling": ceiling}
        return {name: np.pad(column, (0, self._places - len(column))) for name, column in columns.items()}

    def solve(self, values: Values, solves: SolveLog | None) -> Solution:
        self.session.basis = None  # So that a plan depends on the saved state alone.
        return self.session.solve(values) if solves is None else solves.solve(self.session, values)

    def safe_weights(self, solution: Solution, bounds: Floats) -> Floats:
        """Some arm's bound must be under p. All of the weight goes to the safest if the solver gave nothing."""
        safest = np.arange(len(bounds)) == bounds.argmin()
        if solution.occupation is None:
            return safest.astype(float)
        weights = np.where(solution.occupation > MIN_WEIGHT, solution.occupation, 0.0)[: len(bounds)]
        weights /= weights.sum()
        if (excess := float(weights @ bounds) - self._p * (1 - 1e-10)) > 0:
            weights += min(excess / max(weights @ bounds - bounds.min(), 1e-300), 1.0) * (safest - weights)
        return weights if mixture_bound(weights.tolist(), bounds.tolist()) <= self._p else safest.astype(float)
