"""Find a policy that a log proves safe, by intervals or by replay.

Replay's lists of candidates come from the first part of a log, and so cannot depend on the stacks. Nor do they depend
on p or on the log's length, so looking again with more data or another limit tries the same lists. They do depend on
any further limits and budgets. The choice among them may use all of the data, as each has its own share of δ.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from psrl_pyomo.errors import InputError, progress
from psrl_pyomo.logs.history import StepHistory
from psrl_pyomo.mdp.arrays import argmin_by
from psrl_pyomo.mdp.phases import further_names
from psrl_pyomo.mdp.space import Counts, Floats, Space
from psrl_pyomo.mdp.table_policies import Policy
from psrl_pyomo.mdp.task import TableTask
from psrl_pyomo.models.portals import Edits, Formulation, Values
from psrl_pyomo.planning.estimate import Estimate
from psrl_pyomo.planning.planner import Planner, Reason
from psrl_pyomo.planning.replay_proposals import WALKER_SHARES, ByLp, Forecast
from psrl_pyomo.planning.settings import Settings
from psrl_pyomo.proofs.certificate import Attempt, growth_by_bound, growth_needed
from psrl_pyomo.proofs.failures import least_bound
from psrl_pyomo.proofs.registry import verified
from psrl_pyomo.proofs.replay import Trial, try_flawless, try_policy
from psrl_pyomo.proofs.shares import (
    FIRST_SPLIT,
    FLAWLESS_LIST,
    GRADED_SHARES,
    LIMIT_AIMS,
    LONG_LIST,
    SHORT_LIST,
    Split,
    bound_test,
    delta_of_each,
    proposing_steps,
)

WALKER_FACTORS = (0.6, 0.8, 1.05, 1.4, 1.85)  # Each policy is tried with these times its walkers, as stacks vary.
LEVELS = 64  # Aimed risks, from the least to that of the cheapest policy.
MIN_RISK = 1e-4  # The levels are geometric, and this is about the least bound that a long log gives.
# How much of the room that its walkers leave under each further limit a policy aims to use.
MARGINS = (1.0, 0.85, 0.65, 0.4)

CAUTION = 0.9  # A probe aims this far towards p, as one that passes is worth more than one that fails.
CLOSE_SHARE = 0.01  # With less of p than this to spare, another level gains next to nothing.
FIRST_PROBES, LAST_PROBES = 1, 6  # Levels to try at each size, and then at the size that looks cheapest.

# δ is shared among lists of these lengths, so the search may try no more.
assert len(MARGINS) == LIMIT_AIMS and len(WALKER_SHARES) <= FLAWLESS_LIST
assert len(WALKER_SHARES) * len(WALKER_FACTORS) <= min(SHORT_LIST, LONG_LIST // LEVELS)


@dataclass(frozen=True)
class Search(Attempt):
    """An attempt that had to find its policy too. Its certificate is verified."""

    occupation: Floats | None = None  # Under the estimate from the whole log.
    reason: Reason = Reason.UNCERTIFIED
    failure: str = ""  # The solver's, if that is the reason.


def plan_by_intervals(planner: Planner, counts: Counts) -> Search:
    found = planner.plan(counts)
    growth = partial(growth_needed, planner.could_plan, counts) if found.reason.lacks_data else lambda: None
    search = Search("intervals", found.least_p, growth, found.certificate, occupation=found.occupation)
    return replace(search, reason=found.reason, failure=planner.solves.last_failure)


def plan_by_replay(history: StepHistory, whole: Estimate, delta: float, settings: Settings, edits: Edits) -> Search:
    """Search by replay. While a policy meets p but misses a further limit or budget, aim further inside those."""
    searches = [ReplaySearch(history, whole, delta, settings, edits)]
    for margin in MARGINS[1:]:
        if searches[-1].missed:
            searches.append(ReplaySearch(history, whole, delta, settings, edits, margin))
    search = min(searches, key=lambda one: math.inf if one.cheapest is None else one.cheapest.cost)
    task, safest, solves = search.task, search.safest, search.proposer.solves
    if safest is None:
        if solves.failures:
            reason = Reason.SOLVER_FAILED
        elif edits:
            reason = Reason.BREAKS_CONSTRAINTS
        elif further_names(task):
            reason = Reason.BREAKS_LIMITS
        else:
            reason = Reason.NEVER_ENDS
        return Search("replay", None, lambda: None, reason=reason, failure=solves.last_failure)
    floor = min(search.least_failure, max(safest.failures - int(safest.ran_out.sum()), 0) / safest.walkers)
    attempt = Search(
        "replay",
        safest.bound,
        partial(growth_by_bound, safest.bound, floor, task.p),
        ran_out=safest.shortages(task.space),
    )
    if (cheapest := search.cheapest) is None:
        if search.missed:
            return Search("replay", None, lambda: None, reason=Reason.BREAKS_LIMITS, ran_out=attempt.ran_out)
        return replace(attempt, reason=Reason.NEVER_ENDS) if safest.bound <= task.p else attempt
    certificate = verified(cheapest.trial.certificate(task, search.stacks))
    return replace(attempt, certificate=certificate, occupation=cheapest.occupation)


def replay_model(history: StepHistory, settings: Settings, edits: Edits) -> tuple[Formulation, Values]:
    """Build the proposer's LP for a middle number of walkers, aimed at p."""
    model = ByLp(Forecast(*history.first_part(_proposing_steps(history))), edits, 1.0, settings.session)
    return model.formulation, model.values(len(WALKER_SHARES) // 2, history.task.p)


@dataclass(frozen=True)
class Passed:
    trial: Trial
    size: int
    cost: float
    occupation: Floats


class ReplaySearch:
    """Replays proposals, by number of walkers (size) and by aimed risk (level).

    `safest` is the trial of least bound, and `cheapest` the one that meets p at the least estimated cost.
    """

    def __init__(
        self, history: StepHistory, whole: Estimate, delta: float, settings: Settings, edits: Edits, margin: float = 1.0
    ) -> None:
        self.missed = False  # Whether some policy met p, but not a further limit or a budget.
        self.task = replace(history.task, delta=delta)
        self._whole = whole
        self._steps = len(history)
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
        """Replay one proposal, and return its bound."""
        progress.info("replaying policy %d", 1 + sum(map(len, self._tried.values())))
        if (proposal := self.proposer.propose(size, level)) is None:
            self._tried.setdefault(size, {})[level] = 1.0, 1.0
            return math.inf
        split = self._split(LONG_LIST if level else SHORT_LIST)
        trial = try_policy(self.task, proposal.policy, self.stacks, split, proposal.walkers)
        holds, delta = bound_test(self._split(LONG_LIST), delta_of_each(self.task))
        bound = least_bound(holds, trial.failures, trial.walkers, delta)
        self._tried.setdefault(size, {})[level] = proposal.failure, bound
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


@dataclass(frozen=True)
class Proposal:
    """A policy, the numbers of walkers to try it with, and what the first part says of it."""

    policy: Policy
    walkers: list[int]
    failure: float


class ReplayProposer:
    """Proposes the policies of the lists. Each is solved when asked for, and is the same whatever was asked before."""

    def __init__(self, task: TableTask, counts: Counts, settings: Settings, edits: Edits, margin: float = 1.0) -> None:
        self.lists = LIMIT_AIMS if task.limits or task.budgets else 1
        self._forecast = Forecast(task, counts)
        self._fallback = _usual_policy(task.space, counts)
        settings = settings.routed("replay", task, bool(edits))
        self._flows = settings.route.replay_flows(self._forecast, edits, margin, settings.solvers)
        self.solves = self._flows.solves

    def aims(self, size: int) -> Floats:
        """Return the aimed risk of each level from 1 on."""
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
    """Pick the logged action whose stack is likeliest to hold something, for states that a proposal never reaches."""
    actions = np.unique(space.pair_action, return_inverse=True)[1]
    overall = np.bincount(actions, counts.visits)[actions] / (counts.visits.sum() + 1)
    table = np.zeros(space.n_pairs)
    first, state = space.first_pair[:-1][space.acting], np.cumsum(space.acting)[space.pair_state] - 1
    table[argmin_by(first, state, -counts.visits - overall)] = 1.0
    return Policy(space, table, table)


def _proposing_steps(history: StepHistory) -> int:
    if (steps := proposing_steps(len(history))) is None:
        raise InputError(f'replay needs a log of at least {2 ** (FIRST_SPLIT + 1)} steps. Use `evidence="intervals"`.')
    return steps
