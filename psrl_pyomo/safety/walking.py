"""Trying a policy on the stacks."""

import math
from bisect import bisect_left
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from psrl_pyomo.mdp import Policy, Space, TableTask
from psrl_pyomo.numerics.arrays import Ints
from psrl_pyomo.safety.certificate import Certificate
from psrl_pyomo.safety.episodes.limits import least_bound
from psrl_pyomo.safety.kind import RanOut
from psrl_pyomo.safety.replay import Stacks, Walk, replay_certificate
from psrl_pyomo.safety.shares import delta_of_each
from psrl_pyomo.safety.splits import Split, bound_test

WALKER_GROWTH = 1.1  # A policy that was fixed beforehand is tried with ever more walkers, by this factor.
MIN_WALKERS = 8
SWEEP_STOPS, CLOSE_ENOUGH = 64, 5e-4  # In the search for the longest flawless run, which ends within this share.
MAX_SHORTAGES = 10  # As many as fit on a screen.


@dataclass(frozen=True)
class Trial:
    """The best of some numbers of walkers. `ran_out` counts by pair those that found an empty stack."""

    policy: Policy
    split: Split | None
    walkers: int
    failures: int
    bound: float
    ran_out: Ints
    limit_bounds: tuple[float, ...] = ()

    def over_limits(self, task: TableTask) -> float:
        """The most by which a further limit's bound is above it, as a share of that bound."""
        return max(
            (1 - min(limit.p / bound, 1) for limit, bound in zip(task.limits, self.limit_bounds, strict=True)),
            default=0.0,
        )

    def certificate(self, task: TableTask, stacks: Stacks) -> Certificate:
        """Not yet verified."""
        return replay_certificate(task, self.policy, stacks, self.walkers, self.split, self.bound, self.limit_bounds)

    def shortages(self, space: Space) -> list[RanOut]:
        worst: list[int] = np.argsort(-self.ran_out, kind="stable")[:MAX_SHORTAGES].tolist()
        return [RanOut(*space.pairs[pair], int(self.ran_out[pair])) for pair in worst if self.ran_out[pair]]


def try_policy(task: TableTask, policy: Policy, stacks: Stacks, split: Split | None, walkers: Iterable[int]) -> Trial:
    """`ran_out` is from the first number of walkers, from the best on, at which some did."""
    walk = Walk(task, policy, stacks)
    holds, delta = bound_test(split, delta_of_each(task))
    trials: list[Trial] = []
    for number in walkers:
        failures = walk.failures(number)
        bound, *further = (least_bound(holds, failing, number, delta) for failing in (failures, *walk.limit_failures()))
        trials.append(Trial(policy, split, number, failures, bound, walk.ran_out.copy(), tuple(further)))
        if 2 * walk.ran_out.sum() > number:
            break
    best = min(trials, key=lambda trial: (trial.over_limits(task), trial.bound))
    short = next((trial for trial in trials if trial.walkers >= best.walkers and trial.ran_out.any()), best)
    return replace(best, ran_out=short.ran_out)


def try_flawless(task: TableTask, stacks: Stacks, split: Split, rival: Trial) -> Trial:
    """The same policy with all of the walkers before the first that fails, if that gives a lower bound."""
    holds, delta = bound_test(split, delta_of_each(task))
    numbers = range(len(stacks.targets) + 1)
    enough = bisect_left(numbers, True, lo=1, key=lambda walkers: holds(0, walkers, rival.bound * (1 - 1e-6), delta))
    if enough == len(numbers) or Walk(task, rival.policy, stacks).failures(enough):
        return rival
    walkers, too_many = enough, len(numbers)
    while too_many - walkers > 1 + CLOSE_ENOUGH * walkers:
        walk = Walk(task, rival.policy, stacks)  # It can only go on, so each sweep narrows the range as far as it can.
        for number in range(walkers, too_many, math.ceil((too_many - walkers) / SWEEP_STOPS)):
            if walk.failures(number):
                too_many = number
                break
            walkers = number
    return replace(try_policy(task, rival.policy, stacks, split, [walkers]), ran_out=rival.ran_out)


def try_fixed_policy(task: TableTask, policy: Policy, stacks: Stacks) -> Trial:
    most = max(len(stacks.targets), 1)
    steps = np.arange(max(math.log(most / MIN_WALKERS, WALKER_GROWTH), 0) + 1)
    walkers = np.unique(np.minimum(MIN_WALKERS * WALKER_GROWTH**steps, most).astype(np.int64))
    return try_policy(task, policy, stacks, None, walkers.tolist())
