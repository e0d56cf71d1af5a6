"""Each further limit as a risk of its own, so that the intervals and their verifier prove it as they stand.

The chance of ending in a limit's states is the risk in a task whose unsafe states are just those, and whose goals are
all other ends. Where accidents can be recovered from, an episode may get there under either of a policy's tables. That
task then has each state twice, before and after the first accident, and both copies have the state's counts.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from psrl_pyomo.mdp import Counts, Playable, Policy, Portfolio, Space, StepPolicy, Support, TableTask
from psrl_pyomo.mdp.phases import END, phases_of
from psrl_pyomo.numerics.arrays import Ints
from psrl_pyomo.safety.shares import delta_of_each


class LimitTask:
    """`task` has the nodes of the phases as its living states, and after them the limit's end and the other ends."""

    def __init__(self, whole: TableTask, number: int) -> None:
        self._phases, self._limit = phases_of(whole.space), whole.limits[number]
        phases, kinds = self._phases, np.arange(self._phases.n_nodes + 2) - self._phases.n_nodes
        names = [*whole.space.names(phases.node_state[: phases.n_before_nodes])]
        names += [f"{name} after an accident" for name in whole.space.names(phases.node_state[len(names) :])]
        actions = tuple(whole.space.pair_action[pair] for pair in phases.choice_pair)
        space = Space((*names, "limit's end", "other end"), kinds == 1, kinds == 0, phases.choice_node, actions)
        _, choice, target = self._lifted(whole.support.pair, whole.support.target)
        self.task = TableTask(
            name=whole.name,
            p=self._limit.p,
            space=space,
            start=np.r_[phases.start(whole.start), 0, 0],
            support=Support.build(space, list(zip(choice.tolist(), target.tolist(), strict=True))),
            delta=delta_of_each(whole),
            horizon=whole.horizon,
            start_episodes=whole.start_episodes,
            unknown_starts=whole.unknown_starts,
        )

    def _lifted(self, pair: Ints, target: Ints) -> tuple[Ints, Ints, Ints]:
        """Give each move in each phase: its place among those given, its pair here, and the state that it leads to."""
        entry, choice, node = self._phases.lift(pair, target)
        return entry, choice, np.where(node == END, self._phases.n_nodes + ~self._limit.states[target[entry]], node)

    def counts(self, counts: Counts) -> Counts:
        entry, choice, target = self._lifted(counts.pair, counts.target)
        return Counts.empty(self.task.space).plus(choice, target, counts.hits[entry])

    def fits(self, policy: Playable) -> bool:
        """Say whether its steps are counted here as they are played. Passing on from an unsafe move takes none."""
        by_step = any(isinstance(part.policy, StepPolicy) for part in policy.parts)
        return not (by_step and self._phases.space.passing.any())

    def policy(self, policy: Playable) -> Playable:
        if isinstance(policy, Portfolio):
            return replace(policy, arms=tuple(map(self.policy, policy.arms)))
        if isinstance(policy, StepPolicy):
            return StepPolicy(tuple(map(self._table, policy.steps)))
        assert isinstance(policy, Policy)
        return self._table(policy)

    def _table(self, policy: Policy) -> Policy:
        weights = self._phases.weights(policy)
        return Policy(self.task.space, weights, weights)


@lru_cache(maxsize=4)
def limit_tasks(task: TableTask) -> list[LimitTask]:
    return [LimitTask(task, number) for number in range(len(task.limits))]


def risk_task(task: TableTask) -> TableTask:
    """Give the task of the risk alone, with its share of δ."""
    return replace(task, delta=delta_of_each(task), limits=()) if task.limits else task
