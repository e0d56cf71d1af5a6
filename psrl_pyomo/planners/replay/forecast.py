"""What the first part of a log foretells of the stacks. It is given counts, and so cannot depend on the stacks."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from psrl_pyomo.mdp import Counts, Kernel, Policy, Space, TableTask, proportional, uniform_table
from psrl_pyomo.numerics.arrays import Floats, Mask
from psrl_pyomo.planners.certified.estimate import Estimate
from psrl_pyomo.planners.certified.needs import risk_to_go
from psrl_pyomo.planners.solve_log import SolveLog

STACK_RATIO = 1.7  # The stacks hold from 1 to 3 times the steps of the first part. This is about the geometric middle.
# A stack's variance for each entry: that of the first part's count, of its own length, and of the walkers' demand.
DISPERSION = STACK_RATIO + 2
# Of the stacks' episodes, by size. More walkers give a tighter bound, but less choice.
WALKER_SHARES = (0.8, 0.4, 0.2, 0.1, 0.05, 0.025)
FEW_VISITS, RARE_SHARE = 6, 0.25  # A pair with fewer visits, and under this share of its state's most, is left out.
TIE_BREAK = 1e-4  # The weight of cost beside risk in the safest policy, for an episode of typical cost.


@dataclass(frozen=True)
class Flow:
    """Each choice's plays by one walker, and the share of the walkers that are expected to fail."""

    occupation: Floats
    failure: float


class Flows(Protocol):
    """What solves a forecast. An answer is the same whatever was asked before it."""

    solves: SolveLog

    def flow(self, size: int, aim: float | None) -> Flow | None:
        """The cheapest whose failure is at most the aim, or with None the safest."""


class Forecast:
    """`entries` has the expected length of the stack of each pair in `stacked`. Only `usable` pairs may be played."""

    def __init__(self, task: TableTask, counts: Counts) -> None:
        estimate = Estimate(replace(task, p=1.0), counts)
        self.task, self.estimate = task, estimate
        space, visits = task.space, counts.visits
        self._episodes = STACK_RATIO * max(counts.endings, float(visits.sum()) / estimate.length_limit, 1)
        self.usable = _worth_playing(space, visits)
        self._surprise, self._luck = self._surprises()
        self.stacked = space.living_pairs[(self.usable & (visits > 0))[space.living_pairs]]
        # Pairs that were seen once are mostly rarer than they look.
        self.entries = STACK_RATIO * (visits[self.stacked] - 0.5)
        per_episode = visits * STACK_RATIO / self._episodes
        self.cost_scale = float(per_episode @ np.abs(estimate.plain_costs)) or 1.0
        self.length_limit = max(estimate.length_limit, 2 * float(per_episode.sum()))

    def _surprises(self) -> tuple[Floats, Floats]:
        """How far each pair's outlook is above its state's mean, and the share of that which sampling explains."""
        estimate, space, visits = self.estimate, self.task.space, self.estimate.counts.visits
        table = proportional(space, visits, uniform_table(space))
        worth = risk_to_go(estimate, estimate.phases.weights(Policy(space, table, table))) + space.unsafe
        outlook = estimate.frequencies.expect(worth)
        mean = space.state_totals(table * outlook)[space.pair_state]
        square = space.state_totals(table * estimate.frequencies.expect(worth**2))[space.pair_state]
        noise, state_visits = np.maximum(square - mean**2, 0), space.state_totals(visits)[space.pair_state]
        seen = (visits > 0) & space.living[space.pair_state]
        surplus = (visits * (outlook - mean) ** 2 - noise * (1 - table))[seen].sum()
        spread = max(float(surplus / max((visits * (1 - visits / np.maximum(state_visits, 1)))[seen].sum(), 1)), 1e-12)
        return outlook - mean, noise / (noise + spread * np.maximum(visits, 1))

    def hazard(self, kernel: Kernel, pooled: Floats | float = 0.0) -> Floats:
        """κ̂, less the luck in each pair's outlook. Otherwise a policy picks the pairs whose few visits went well.

        A kernel that has a share `pooled` from each pair's state has lost that much of the luck already.
        """
        steadied = kernel.hazard - self._surprise * np.maximum(self._luck - pooled, 0)
        return np.where(self.estimate.counts.visits > 0, steadied, 1.0)

    def walkers(self, size: int) -> float:
        return max(self._episodes * WALKER_SHARES[size], 1.0)


def _worth_playing(space: Space, visits: Floats) -> Mask:
    """The pairs that a proposal may use. At a state that was never visited, that is any."""
    most = np.zeros(space.n_states)
    np.maximum.at(most, space.pair_state, visits)
    return visits >= np.minimum(FEW_VISITS, RARE_SHARE * most[space.pair_state])
