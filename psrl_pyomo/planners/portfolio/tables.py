"""Proposing arms on a problem with a list of states, from its counts."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from psrl_pyomo.errors import InputError, logger
from psrl_pyomo.mdp import Counts, Playable, Policy, Portfolio, TableTask, uniform_table
from psrl_pyomo.mdp.chain import choice_costs
from psrl_pyomo.mdp.horizon import Unrolled
from psrl_pyomo.mdp.phases import Phases
from psrl_pyomo.mdp.requirements import further_names, further_rows
from psrl_pyomo.numerics.arrays import Floats
from psrl_pyomo.planners.certified.estimate import Estimate
from psrl_pyomo.planners.certified.needs import risk_to_go
from psrl_pyomo.planners.portfolio.arms import Arm, Suggestion
from psrl_pyomo.planners.portfolio.proposing import AIMS, MIXED_AIMS, ArmProposer, PurePolicies
from psrl_pyomo.planners.settings import Settings
from psrl_pyomo.planners.solve_log import SolveLog

MODEL_EPISODES = 100  # The counts hold an arm's own steps, so the model's word weighs as those episodes and this many.
FULL_GAIN = 0.1  # With this share of an episode's worth to hope for, exploration runs in full.
TRUSTED_VISITS = 4  # At a state with fewer, the estimate says little, and an explorer leans on the baseline.
WAY_OUT_SHARE = 0.25  # An explorer plays the best known action this often, so that its episodes stay short.
MAX_PROPOSAL_PAIRS = 60_000  # Pairs times steps. Beyond this, each proposal would take many seconds.


class _Expected(NamedTuple):
    """What the estimate says of a policy."""

    cost: float
    risk: float
    occupation: Floats
    further: list[float]


class TableProposer(ArmProposer):
    name, serves = "tables", TableTask
    growth, evidence, optimism = 1.2, MODEL_EPISODES, 0.0  # The explorer does the hoping.

    def __init__(self, task: TableTask, settings: Settings, solves: SolveLog) -> None:
        self._unrolled = None
        if task.horizon is not None and task.horizon * task.space.n_pairs <= MAX_PROPOSAL_PAIRS:
            self._unrolled = Unrolled(task)
        elif task.horizon is not None:
            logger.warning("the problem is too large for arms that depend on the step, so its arms ignore the step.")
        super().__init__(task if self._unrolled is None else self._unrolled.task, settings, solves)

    def _counts(self, counts: Counts) -> Counts:
        return counts if self._unrolled is None else self._unrolled.counts(counts)

    def _arm(self, table: Policy) -> Playable:
        return table if self._unrolled is None else self._unrolled.by_step(table)

    def _usual(self, phases: Phases) -> Floats:
        return phases.weights(cast(Policy, self._task.baseline_table))

    def propose(self, counts: Counts, arms: Sequence[Arm]) -> list[Suggestion]:
        counts = self._counts(counts)
        estimate = Estimate(self._task, counts)
        aims = MIXED_AIMS if further_names(self._task) else AIMS
        pure = PurePolicies(self._task, estimate.kernel, estimate.costs, self._settings, self._solves, aims)
        self.formulation, phases, known = pure.formulation, estimate.phases, []
        for arm in arms:
            table = arm.policy if self._unrolled is None else self._unrolled.table(arm.policy)
            if not isinstance(table, Policy) or isinstance(arm.policy, Portfolio):
                continue
            weights = phases.weights(table)
            known.append(weights)
            if (found := _in_model(estimate, weights, self.failure_floor)) is not None:
                arm.cost, arm.risk, arm.further = found.cost, found.risk, found.further
                arm.evidence = arm.episodes + MODEL_EPISODES
        suggestions = []
        for proposed in (*map(phases.pure, pure.found), *pure.mixed):
            chosen = phases.best(-proposed)
            untried = (counts.visits[phases.choice_pair[chosen]] == 0)[phases.choice_node]
            weights = estimate.ending(np.where(untried, self._usual(phases), proposed))
            found = _in_model(estimate, weights, self.failure_floor)
            if found is None or any(found.occupation @ np.abs(weights - old) < 1e-4 for old in known):
                continue
            policy = self._arm(phases.policy(weights, phases.pure_policy(chosen)))
            suggestions.append(Suggestion(policy, found.cost, found.risk, further=found.further))
        return suggestions

    def explorer(self, counts: Counts, prices: Sequence[float]) -> tuple[Playable, float] | None:
        task, counts, price = self._task, self._counts(counts), prices[0]
        if any(prices[1:]):
            charges = np.array(prices[1:]) @ further_rows(task, counts.frequencies)
            counts = replace(counts, cost_sum=counts.cost_sum + charges * counts.cost_visits)
            task = task if task.costs is None else replace(task, costs=task.costs + charges)
        estimate = Estimate(task, counts)
        phases, start = estimate.phases, estimate.chain.start
        if self.failure_floor > -math.inf:
            # Arms pay for failing. Unless it does too, one early crash leaves it nothing to hope for, and it stops.
            price += max(self.failure_floor - float(start @ estimate.cheapest(0.0)[1]), 0.0)
        greedy, known = estimate.cheapest(price)
        estimate.make_optimistic(price, self._settings.learning.bonus_scale)
        hopeful, hoped = estimate.cheapest(price)
        space, pairs = self._task.space, phases.choice_pair
        visits = space.state_totals(counts.visits)[space.pair_state[pairs]]
        aimed = (1 - WAY_OUT_SHARE) * phases.pure(hopeful) + WAY_OUT_SHARE * phases.pure(greedy)
        blind = (1 - WAY_OUT_SHARE) * self._usual(phases) + WAY_OUT_SHARE * uniform_table(space)[pairs]
        weights = estimate.ending(blind + (aimed - blind) * visits / (visits + TRUSTED_VISITS))
        gain, scale = float(start @ (known - hoped)), abs(float(start @ known)) + price
        worth = min(max(gain / (scale or 1.0), 0.0) / FULL_GAIN, 1.0)
        return self._arm(phases.policy(weights, phases.pure_policy(greedy))), worth


def _further(estimate: Estimate, occupation: Floats, lost: float) -> list[float]:
    values, limits = estimate.further_values(occupation), len(estimate.task.limits)
    return [*np.minimum(values[:limits] + lost, 1.0).tolist(), *values[limits:].tolist()]


def _in_model(estimate: Estimate, weights: Floats, failure_floor: float) -> _Expected | None:
    """None unless it ends. A step into the unknown counts as a failure."""
    chain, pairs = estimate.chain, estimate.phases.choice_pair
    if chain.classify(weights > 0).stuck.any():
        return None
    try:
        occupation = chain.occupation(weights)
    except InputError:
        return None
    lost = float(occupation @ (estimate.counts.visits[pairs] == 0))
    costs = choice_costs(estimate.task, chain, estimate.plain_costs)
    cost, risk = float(occupation @ costs), float(occupation @ chain.hazard)
    if risk and failure_floor > -math.inf:
        failing = estimate.kernel.expect(risk_to_go(estimate, weights) + estimate.task.space.unsafe)[pairs]
        failing[estimate.phases.n_before :] = 1.0
        cost += max(risk * failure_floor - float((occupation * costs) @ failing), 0.0)
    return _Expected(
        cost / max(1 - lost, 1e-3), min(risk + lost, 1.0), occupation, _further(estimate, occupation, lost)
    )
