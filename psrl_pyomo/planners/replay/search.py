"""Choosing among the candidates. This may use all of the data, as each candidate has its own share of δ."""

import math
from dataclasses import dataclass, replace

from psrl_pyomo.errors import InputError, progress
from psrl_pyomo.formulations.formulation import Edits, Formulation, Values
from psrl_pyomo.logs.history import StepHistory
from psrl_pyomo.numerics.arrays import Floats
from psrl_pyomo.planners.certified.estimate import Estimate
from psrl_pyomo.planners.replay.by_lp import ByLp
from psrl_pyomo.planners.replay.forecast import WALKER_SHARES, Forecast
from psrl_pyomo.planners.replay.proposer import LEVELS, ReplayProposer
from psrl_pyomo.planners.settings import Settings
from psrl_pyomo.safety.episodes.limits import least_bound
from psrl_pyomo.safety.shares import delta_of_each
from psrl_pyomo.safety.splits import (
    FIRST_SPLIT,
    FLAWLESS_LIST,
    GRADED_SHARES,
    LONG_LIST,
    SHORT_LIST,
    Split,
    bound_test,
    proposing_steps,
)
from psrl_pyomo.safety.walking import Trial, try_flawless, try_policy

CAUTION = 0.9  # A probe aims this far towards p, as one that passes is worth more than one that fails.
CLOSE_SHARE = 0.01  # With less of p than this to spare, another level gains next to nothing.
FIRST_PROBES, LAST_PROBES = 1, 6  # Levels to try at each size, and then at the size that looks cheapest.


@dataclass(frozen=True)
class Passed:
    trial: Trial
    size: int
    cost: float
    occupation: Floats


class ReplaySearch:
    """`safest` is the trial of least bound, and `cheapest` the one that meets p at the least estimated cost."""

    def __init__(
        self, history: StepHistory, whole: Estimate, delta: float, settings: Settings, edits: Edits, margin: float = 1.0
    ) -> None:
        self.missed = False  # Whether some policy met p, but not a further limit or a budget.
        self.task, self._whole, self._steps = replace(history.task, delta=delta), whole, len(history)
        self._proposing = _proposing_steps(history)
        self.proposer = ReplayProposer(*history.first_part(self._proposing), settings, edits, margin)
        self.stacks = history.stacks(self._proposing)
        # By size and level: the failure expected, and the bound as on the long list.
        self._tried: dict[int, dict[int, tuple[float, float]]] = {}
        self.safest: Trial | None = None
        self.cheapest: Passed | None = None
        self.least_failure = 1.0
        for size in range(len(WALKER_SHARES)):
            if self._try(size, 0) <= self.task.p:
                self._refine(size, FIRST_PROBES)
            if self.cheapest is not None and self.cheapest.size < size:  # Still fewer walkers seldom do better.
                break
        if self.cheapest is not None:
            self._refine(self.cheapest.size, LAST_PROBES)

    def _split(self, entries: int) -> Split:
        added = len(self.stacks.targets) + self._proposing - self._steps
        return Split(self._steps, self._proposing, entries * self.proposer.lists, added, GRADED_SHARES)

    def _try(self, size: int, level: int) -> float:
        progress.info("replaying policy %d", 1 + sum(map(len, self._tried.values())))
        if (proposal := self.proposer.propose(size, level)) is None:
            self._tried.setdefault(size, {})[level] = 1.0, 1.0
            return math.inf
        split = self._split(LONG_LIST if level else SHORT_LIST)
        trial = try_policy(self.task, proposal.policy, self.stacks, split, proposal.walkers)
        holds, delta = bound_test(self._split(LONG_LIST), delta_of_each(self.task))
        self._tried.setdefault(size, {})[level] = (
            proposal.failure,
            least_bound(holds, trial.failures, trial.walkers, delta),
        )
        if level == 0 and not self.task.limits:
            trial = try_flawless(self.task, self.stacks, self._split(FLAWLESS_LIST), trial)
        self.least_failure = min(self.least_failure, max(proposal.failure, 0.0))
        if level == 0 and (self.safest is None or trial.bound < self.safest.bound):
            self.safest = trial
        if trial.bound <= self.task.p:
            self._offer(trial, size)
        return trial.bound

    def _offer(self, trial: Trial, size: int) -> None:
        whole = self._whole
        weights = whole.phases.weights(trial.policy)
        if not whole.chain.classify(weights > 0).stuck.any():
            occupation = whole.chain.occupation(weights)
            cost = whole.choosing_cost(occupation)
            totals = zip(whole.further_values(occupation)[len(self.task.limits) :], self.task.budgets, strict=True)
            if trial.over_limits(self.task) or any(total > budget.limit for total, budget in totals):
                self.missed = True
            elif self.cheapest is None or cost < self.cheapest.cost:
                self.cheapest = Passed(trial, size, cost, occupation)

    def _refine(self, size: int, probes: int) -> None:
        """Look for the highest level that passes, by interpolating between the nearest on either side."""
        aims, tried, p = self.proposer.aims(size), self._tried[size], self.task.p
        for _ in range(probes):
            low = max(level for level, (_, bound) in tried.items() if bound <= p or not level)
            high = min((level for level in tried if level > low), default=LEVELS + 1)
            failure, bound = tried[low]
            if bound > (1 - CLOSE_SHARE) * p:
                return
            if high - low < 2 or (low > 1 and failure < aims[low - 2]):  # No level is between, or the limit is slack.
                return
            slope = 1.0 if high > LEVELS else max((tried[high][0] - failure) / (tried[high][1] - bound), 0.0)
            level = int(aims.searchsorted(failure + CAUTION * slope * (p - bound), side="right"))
            self._try(size, min(max(level, low + 1), high - 1))


def _proposing_steps(history: StepHistory) -> int:
    if (steps := proposing_steps(len(history))) is None:
        raise InputError(f'replay needs a log of at least {2 ** (FIRST_SPLIT + 1)} steps. Use `evidence="intervals"`.')
    return steps


def replay_model(history: StepHistory, settings: Settings, edits: Edits) -> tuple[Formulation, Values]:
    """The proposer's LP for a middle number of walkers, aimed at p."""
    model = ByLp(Forecast(*history.first_part(_proposing_steps(history))), edits, 1.0, settings.session)
    return model.formulation, model.values(len(WALKER_SHARES) // 2, history.task.p)
