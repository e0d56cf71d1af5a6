"""The lists of candidates. They come from the first part of a log, and so cannot depend on the stacks.

Nor do they depend on p or on the log's length, so looking again with more data or another limit tries the same lists.
They do depend on any further limits and budgets.
"""

from dataclasses import dataclass

import numpy as np

from psrl_pyomo.formulations.formulation import Edits
from psrl_pyomo.mdp import Counts, Policy, Space, TableTask
from psrl_pyomo.numerics.arrays import Floats, argmin_by
from psrl_pyomo.planners.replay.forecast import WALKER_SHARES, Forecast
from psrl_pyomo.planners.settings import Settings
from psrl_pyomo.safety.splits import FLAWLESS_LIST, LIMIT_AIMS, LONG_LIST, SHORT_LIST

WALKER_FACTORS = (0.6, 0.8, 1.05, 1.4, 1.85)  # Each policy is tried with these times its walkers, as stacks vary.
LEVELS = 64  # Aimed risks, from the least to that of the cheapest policy.
MIN_RISK = 1e-4  # The levels are geometric, and this is about the least bound that a long log gives.
# How much of the room that its walkers leave under each further limit a policy aims to use.
MARGINS = (1.0, 0.85, 0.65, 0.4)

assert len(MARGINS) == LIMIT_AIMS and len(WALKER_SHARES) <= FLAWLESS_LIST
assert len(WALKER_SHARES) * len(WALKER_FACTORS) <= min(SHORT_LIST, LONG_LIST // LEVELS)


@dataclass(frozen=True)
class Proposal:
    """A policy, the numbers of walkers to try it with, and what the first part says of it."""

    policy: Policy
    walkers: list[int]
    failure: float


class ReplayProposer:
    """`propose(size, level)` is one policy of the lists. It is solved when asked for, whatever was asked before."""

    def __init__(self, task: TableTask, counts: Counts, settings: Settings, edits: Edits, margin: float = 1.0) -> None:
        self.lists = LIMIT_AIMS if task.limits or task.budgets else 1
        self._forecast, self._fallback = Forecast(task, counts), _usual_policy(task.space, counts)
        settings = settings.routed("replay", task, bool(edits))
        self._flows = settings.route.replay_flows(self._forecast, edits, margin, settings.solvers)
        self.solves = self._flows.solves

    def aims(self, size: int) -> Floats:
        """The aimed risk of each level from 1 on."""
        safest = self._flows.flow(size, None)
        least = max(1.0 if safest is None else safest.failure, MIN_RISK)
        return least + np.geomspace(least / 100, 1.0, LEVELS)

    def propose(self, size: int, level: int) -> Proposal | None:
        if (flow := self._flows.flow(size, float(self.aims(size)[level - 1]) if level else None)) is None:
            return None
        estimate, walkers = self._forecast.estimate, self._forecast.walkers(size)
        policy = estimate.phases.policy(flow.occupation, self._fallback)
        policy = estimate.phases.policy(estimate.ending(estimate.phases.weights(policy)), policy)
        return Proposal(policy, sorted({max(round(walkers * factor), 1) for factor in WALKER_FACTORS}), flow.failure)


def _usual_policy(space: Space, counts: Counts) -> Policy:
    """For states that a proposal never reaches: the logged action whose stack is likeliest to hold something."""
    actions = np.unique(space.pair_action, return_inverse=True)[1]
    overall = np.bincount(actions, counts.visits)[actions] / (counts.visits.sum() + 1)
    table = np.zeros(space.n_pairs)
    first, state = space.first_pair[:-1][space.acting], np.cumsum(space.acting)[space.pair_state] - 1
    table[argmin_by(first, state, -counts.visits - overall)] = 1.0
    return Policy(space, table, table)
