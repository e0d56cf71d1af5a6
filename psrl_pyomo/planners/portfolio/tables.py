"""Proposing arms on a problem with a list of states, from its counts."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from psrl_pyomo.errors import InputError
from psrl_pyomo.mdp.counts import Counts, Episodes
from psrl_pyomo.mdp.phases import Phases
from psrl_pyomo.mdp.policy import Policy, uniform_table
from psrl_pyomo.mdp.portfolio import ArmPolicy
from psrl_pyomo.mdp.space import Floats
from psrl_pyomo.mdp.task import Task
from psrl_pyomo.planners.certified.estimate import Estimate
from psrl_pyomo.planners.portfolio.arms import Arm
from psrl_pyomo.planners.portfolio.proposing import ArmProposer, PurePolicies, Suggestion
from psrl_pyomo.planners.settings import Settings
from psrl_pyomo.planners.solve_log import SolveLog

MODEL_EPISODES = 100  # The counts hold an arm's own steps, so the model's word weighs as those episodes and this many.
FULL_GAIN = 0.1  # With this share of an episode's worth to hope for, exploration runs in full.
TRUSTED_VISITS = 4  # At a state with fewer, the estimate says little, and an explorer leans on the baseline.
WAY_OUT_SHARE = 0.25  # An explorer plays the best known action this often, so that its episodes stay short.


class TableProposer(ArmProposer):
    growth, evidence, optimism = 1.2, MODEL_EPISODES, 0.0  # The explorer does the hoping.

    def __init__(self, task: Task, settings: Settings, solves: SolveLog) -> None:
        self._task, self._settings, self._solves = task, settings, solves

    def observe(self, batch: Episodes, names: Sequence[str]) -> None:
        """The counts are all that it needs."""

    def _usual(self, phases: Phases) -> Floats:
        return phases.weights(cast(Policy, self._task.baseline))

    def propose(self, counts: Counts, arms: Sequence[Arm]) -> list[Suggestion]:
        estimate = Estimate(self._task, counts)
        pure = PurePolicies(self._task, estimate.kernel, estimate.costs, self._settings, self._solves)
        self.formulation, phases, known = pure.formulation, estimate.phases, []
        for arm in arms:
            weights = phases.weights(cast(Policy, arm.policy))
            known.append(weights)
            if (found := _in_model(estimate, weights)) is not None:
                arm.cost, arm.risk, arm.evidence = *found[:2], arm.episodes + MODEL_EPISODES
        suggestions = []
        for chosen in pure.found:
            untried = (counts.visits[phases.choice_pair[chosen]] == 0)[phases.choice_node]
            weights = estimate.ending(np.where(untried, self._usual(phases), phases.pure(chosen)))
            if (found := _in_model(estimate, weights)) and not any(
                found[2] @ np.abs(weights - old) < 1e-4 for old in known
            ):
                suggestions.append(Suggestion(phases.policy(weights, phases.pure_policy(chosen)), *found[:2]))
        return suggestions

    def explorer(self, counts: Counts, price: float) -> tuple[ArmPolicy, float] | None:
        estimate = Estimate(self._task, counts)
        phases, start = estimate.phases, estimate.chain.start
        greedy, known = estimate.cheapest(price)
        estimate.make_optimistic(price, self._settings.learning.bonus_scale)
        hopeful, hoped = estimate.cheapest(price)
        space, pairs = self._task.space, phases.choice_pair
        visits = space.state_totals(counts.visits)[space.pair_state[pairs]]
        aimed = (1 - WAY_OUT_SHARE) * phases.pure(hopeful) + WAY_OUT_SHARE * phases.pure(greedy)
        blind = (1 - WAY_OUT_SHARE) * self._usual(phases) + WAY_OUT_SHARE * uniform_table(space)[pairs]
        weights = estimate.ending(blind + (aimed - blind) * visits / (visits + TRUSTED_VISITS))
        gain, scale = float(start @ (known - hoped)), abs(float(start @ known)) + price
        return phases.policy(weights, phases.pure_policy(greedy)), min(max(gain / (scale or 1.0), 0.0) / FULL_GAIN, 1.0)


def _in_model(estimate: Estimate, weights: Floats) -> tuple[float, float, Floats] | None:
    """Cost, risk and occupation, if it ends. A step into the unknown counts as a failure."""
    chain, pairs = estimate.chain, estimate.phases.choice_pair
    if chain.classify(weights > 0).stuck.any():
        return None
    try:
        occupation = chain.occupation(weights)
    except InputError:
        return None
    lost = float(occupation @ (estimate.counts.visits[pairs] == 0))
    cost = float(occupation @ estimate.plain_costs[pairs]) / max(1 - lost, 1e-3)
    return cost, min(float(occupation @ chain.hazard) + lost, 1.0), occupation
