"""Keeping the certified learner from costing more than its baseline would. Nothing here bears on safety."""

import math

from psrl_pyomo.errors import InputError
from psrl_pyomo.mdp.counts import Counts
from psrl_pyomo.mdp.policy import Policy
from psrl_pyomo.mdp.task import Task
from psrl_pyomo.planners.certified.estimate import Estimate

ALLOWANCE = 1.0  # Exploring may overspend by this many episodes' cost, times the square root of the episodes.


class Thrift:
    """Compares, under the plain estimate, what was spent with what the baseline would have spent."""

    def __init__(self, task: Task, counts: Counts) -> None:
        self._estimate = estimate = Estimate(task, counts)
        self._usual = math.inf if task.baseline is None else self._cost(task.baseline)
        spent, episodes = float(counts.visits @ estimate.plain_costs), counts.endings
        allowed = episodes * self._usual + ALLOWANCE * abs(self._usual) * math.sqrt(episodes)
        self.overspent = math.isfinite(self._usual) and spent > allowed

    def _cost(self, policy: Policy) -> float:
        chain, phases = self._estimate.chain, self._estimate.phases
        if chain.classify((weights := phases.weights(policy)) > 0).stuck.any():
            return math.inf
        try:
            return float(chain.occupation(weights) @ self._estimate.plain_costs[phases.choice_pair])
        except InputError:
            return math.inf

    def affords(self, policy: Policy) -> bool:
        return not self.overspent or self._cost(policy) < self._usual
