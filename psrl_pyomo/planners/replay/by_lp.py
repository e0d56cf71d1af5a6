"""The replay LP, which is the reference for proposing. It takes further limits, budgets and a user's changes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from psrl_pyomo.formulations.formulation import Edits, Formulation, Values
from psrl_pyomo.formulations.portals import Caps, replay_formulation
from psrl_pyomo.mdp.phases import phases_of
from psrl_pyomo.mdp.requirements import further_rows
from psrl_pyomo.numerics.arrays import Floats, sum_by
from psrl_pyomo.planners.certified.mixing import trimmed
from psrl_pyomo.planners.replay.forecast import DISPERSION, TIE_BREAK, Flow, Forecast
from psrl_pyomo.planners.solve_log import SolveLog
from psrl_pyomo.planners.thinning import thinned
from psrl_pyomo.safety.shares import delta_of_each
from psrl_pyomo.safety.splits import FIRST_SPLIT, LIMIT_AIMS, LONG_LIST, candidate_delta
from psrl_pyomo.solvers.session import Session

# Caps in standard deviations from a stack's expected length, and about the normal chance of running out beyond each.
TIER_SCORES, TIER_SHORTFALL = np.array([-2.0, -1.0, 0.1]), np.array([0.07, 0.35, 1.0])
NO_LIMIT = 1e6  # Above any sum of hazards and overflows.
BUDGET_MARGIN = 0.1  # A budget is known better than a chance, so its aim falls by this share as much.


class ByLp:
    """`margin` is how much of the room that its walkers leave under each further limit a policy aims to use."""

    def __init__(
        self, forecast: Forecast, edits: Edits, margin: float, session: Callable[[Formulation], Session]
    ) -> None:
        self._forecast, self._margin = forecast, margin
        task, estimate = forecast.task, forecast.estimate
        seen, visits = estimate.frequencies, estimate.counts.visits
        shares = np.where(visits > 0, further_rows(task, seen)[: len(task.limits)], 1.0)
        failing = np.vstack([forecast.hazard(seen), shares])
        self._model = model = thinned(task, seen, estimate.costs, failing, forecast.usable, visits)
        entries = np.maximum(forecast.entries + TIER_SCORES[:, None] * np.sqrt(DISPERSION * forecast.entries), 0)
        self._caps = Caps(forecast.stacked, entries, TIER_SHORTFALL)
        choices = model.usable[phases_of(model.task.space).choice_pair]
        length = 2 * forecast.length_limit  # A step through the hub counts twice.
        self.formulation = replay_formulation(
            model.task, model.kernel, model.costs, model.failing, choices, self._caps, length, edits
        )
        self._session = session(self.formulation)
        self.solves = SolveLog(self._session)
        self._safest: dict[int, tuple[Flow | None, Any]] = {}  # With the solver's basis.

    def values(self, size: int, aim: float | None) -> Values:
        """The LP's data for the cheapest policy under an aimed risk, or with None for the safest."""
        walkers = self._forecast.walkers(size)
        weights = (TIE_BREAK / self._forecast.cost_scale, 1.0) if aim is None else (1.0, 0.0)
        scalars = {"p": NO_LIMIT if aim is None else aim, "per_walker": 1 / walkers}
        scalars |= {"cost_weight": weights[0], "risk_weight": weights[1]}
        totals = np.array([budget.limit for budget in self._forecast.task.budgets])
        return {name: np.array([value]) for name, value in scalars.items()} | {
            "limit_p": self._margin * self._provable(walkers),
            "budget_total": totals - BUDGET_MARGIN * (1 - self._margin) * np.abs(totals),
        }

    def _provable(self, walkers: float) -> Floats:
        """For each further limit, about the largest share of failures that would still prove it."""
        task = self._forecast.task
        limits = np.array([limit.p for limit in task.limits])
        delta = candidate_delta(delta_of_each(task), 2**FIRST_SPLIT, LONG_LIST * LIMIT_AIMS)
        return np.maximum(limits - np.sqrt(-2 * np.log(delta) * limits * (1 - limits) / walkers), 0.05 * limits)

    def flow(self, size: int, aim: float | None) -> Flow | None:
        if size not in self._safest:
            self._session.basis = None
            self._safest[size] = self._solve(size, None), self._session.basis
        safest, self._session.basis = self._safest[size]
        return safest if aim is None else self._solve(size, aim)

    def _solve(self, size: int, aim: float | None) -> Flow | None:
        occupation = self.solves.solve(self._session, self.values(size, aim)).occupation
        if occupation is None:
            return None
        space, walkers = self._forecast.task.space, self._forecast.walkers(size)
        occupation = occupation[self._model.choices]
        gamma = sum_by(space.living_pairs, occupation[: len(space.living_pairs)], space.n_pairs)
        failure = float(gamma @ self._model.failing[0, : len(gamma)]) + self._caps.failures(gamma * walkers) / walkers
        return Flow(trimmed(occupation), failure)
