"""Proposing for replay with no LP: policy iteration, with the chance of an empty stack as a toll on each pair."""

import numpy as np
from scipy.optimize import brentq

from psrl_pyomo.mdp import proportional, uniform_table
from psrl_pyomo.mdp.chain import Chain, choice_costs
from psrl_pyomo.numerics.arrays import Floats, sum_by
from psrl_pyomo.optimisers.congestion import Congestion, Tolls
from psrl_pyomo.planners.replay.forecast import DISPERSION, TIE_BREAK, Flow, Forecast
from psrl_pyomo.planners.replay.pooling import pooled
from psrl_pyomo.planners.solve_log import SolveLog

NO_STACK = 1e30  # The length of one that never runs out. Walkers stop at an accident, so no later step needs any.
COST_WEIGHTS = np.geomspace(TIE_BREAK, 100, 32)  # Beside risk, for an episode of typical cost.
PRECISION = 2e-3  # The forecast itself errs by more.
LEFT_OVER = 1e-3  # A smaller share of a node's visits is what remains of the first policy.


class ByPrices:
    """An aim is met by mixing the answers for two neighbouring weights of cost, which bisection finds."""

    def __init__(self, forecast: Forecast) -> None:
        self._forecast, self.solves = forecast, SolveLog()
        estimate, space, usable = forecast.estimate, forecast.task.space, forecast.usable
        kernel, shared = pooled(estimate.frequencies, estimate.counts, usable)
        chain, self._phases, pair = Chain(kernel, forecast.task.start), estimate.phases, estimate.phases.choice_pair
        first = proportional(space, estimate.counts.visits * usable, uniform_table(space))[pair]
        ending = chain.can_end(first > 0)
        trapped = chain.matrix @ (1.0 - ending)
        self._hazard = forecast.hazard(kernel, shared)[pair] * (np.arange(len(pair)) < self._phases.n_before) + trapped
        lost = trapped + estimate.unknown[pair]  # It counts as a whole episode's cost, or it would be a cheap way out.
        self._costs = choice_costs(forecast.task, chain, estimate.plain_costs) / forecast.cost_scale + lost
        self._congestion = Congestion(chain, usable[pair], first, ending, forecast.length_limit)
        self._entries = np.full(len(pair), NO_STACK)
        self._entries[space.living_pairs.searchsorted(forecast.stacked)] = forecast.entries
        self._found: dict[tuple[int, int], Floats] = {}

    def flow(self, size: int, aim: float | None) -> Flow | None:
        if not self._congestion.first.any():
            return None
        walkers = self._forecast.walkers(size)
        tolls = Tolls(np.sqrt(self._entries / walkers), np.sqrt(DISPERSION / walkers) / 2)

        def failure(occupation: Floats) -> float:
            return float(self._hazard @ occupation) + tolls.total(occupation)

        def answer(place: int, near: Floats) -> Floats:
            """Bisection comes to each place by one path, so `near` is always the same."""
            if (size, place) not in self._found:
                charges = self._hazard + COST_WEIGHTS[place] * self._costs
                self._found[size, place] = self._congestion.least(charges, tolls, near, PRECISION)
            return self._found[size, place]

        within = latest = answer(0, self._congestion.first)
        low, high, beyond = 0, len(COST_WEIGHTS), None
        while aim is not None and failure(within) < aim and high - low > 1:
            middle = (low + high) // 2
            latest = answer(middle, latest)
            if failure(latest) <= aim:
                low, within = middle, latest
            else:
                high, beyond = middle, latest
        if aim is not None and beyond is not None:
            change = beyond - within
            within = within + change * brentq(lambda share: failure(within + share * change) - aim, 0, 1, xtol=1e-6)
        node = self._phases.choice_node
        visits = sum_by(node, within, self._phases.n_nodes)[node]
        return Flow(np.where(within > LEFT_OVER * visits, within, 0.0), failure(within))
