"""Keeping the certified learner from costing more than its baseline would. Nothing here bears on safety."""

import math
from functools import partial

import numpy as np

from psrl_pyomo.errors import InputError
from psrl_pyomo.mdp import Counts, Playable, TableTask, mean_table
from psrl_pyomo.mdp.chain import Chain, choice_costs
from psrl_pyomo.numerics.arrays import Floats

ALLOWANCE = 1.0  # Exploring may overspend by this many episodes' cost, times the square root of the episodes.
LASTING = 0.01  # A policy plays for at least about this share of the episodes so far.
AMPLE = 0.05  # Savings of this share of the baseline's cost so far pay for any plan.


def known_or_observed_costs(task: TableTask, counts: Counts) -> Floats:
    return np.nan_to_num(counts.mean_costs) if task.costs is None else task.costs


def observed_cost(task: TableTask, counts: Counts, policy: Playable) -> float:
    """A policy's expected cost under the observed frequencies. It is infinite if they show no end to it."""
    chain = Chain(counts.frequencies, task.start)
    weights = chain.phases.weights(mean_table(policy))
    if chain.classify(weights > 0).stuck.any():
        return math.inf
    try:
        return float(chain.occupation(weights) @ choice_costs(task, chain, known_or_observed_costs(task, counts)))
    except InputError:
        return math.inf


class Thrift:
    """Compares, under the observed frequencies, what was spent with what the baseline would have spent."""

    def __init__(self, task: TableTask, baseline: Playable, counts: Counts) -> None:
        self._cost, self._episodes = partial(observed_cost, task, counts), counts.endings
        self._usual, spent = self._cost(baseline), float(counts.visits @ known_or_observed_costs(task, counts))
        spent += (task.accident_cost or 0.0) * min(counts.hits[task.space.unsafe[counts.target]].sum(), counts.endings)
        self._spare = self._episodes * self._usual + ALLOWANCE * abs(self._usual) * math.sqrt(self._episodes) - spent

    def affords(self, policy: Playable) -> bool:
        if not math.isfinite(self._usual) or self._spare > self._episodes * abs(self._usual) * AMPLE:
            return True
        return (self._cost(policy) - self._usual) * LASTING * self._episodes <= max(self._spare, 0)
