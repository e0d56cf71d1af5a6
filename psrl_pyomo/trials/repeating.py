"""Checking that a simulator's episodes follow from their seeds alone.

Each episode's seed goes to `reset`. It also seeds the global generators of Python, NumPy, PyTorch and ONNX Runtime, and
any that the policy holds. If that settles the episode, then episodes are independent, and it does not matter which
process plays one, or after which others. So `certify` gives the same result for any number of workers.

Before a bound is given, and before a series goes on, a random sample of its counted episodes is played again: in a new
process, in another order, on environments that are made anew, and with thousands of resets in between. Code that was
given from Python is played again in its own process. A rehearsal's policy passes the same test before its proof.

- If one comes out otherwise, or the environment is seen to draw from a generator that the seed does not set, there is
  no bound unless you say `--assume independent`.
- If the system or the policy is another each time that it is made, or a generator is given one fixed seed in each
  episode, there is no bound at all.
- With `--assume independent`, or while no randomness has been seen, two processes might play copies of each other's
  episodes. So one worker plays and `--resume` is refused, unless you say `--assume sittings`.
"""

import time
from collections.abc import Collection, Mapping
from concurrent.futures import wait
from contextlib import closing, suppress
from functools import partial
from typing import Any

from psrl_pyomo.environments.gymnasium_spaces import ResetSeeds
from psrl_pyomo.environments.systems import SystemEnvironment
from psrl_pyomo.errors import ContradictionError, InputError
from psrl_pyomo.mdp import Playable, Problem
from psrl_pyomo.numerics.steering import generators_restored
from psrl_pyomo.recording.episodes import Draws
from psrl_pyomo.trials.players import Remote
from psrl_pyomo.trials.rig import Rig, Rules
from psrl_pyomo.trials.subject import Subject
from psrl_pyomo.workers.pool import LostError, Pool

SAMPLE, MAKINGS, REPEATS = 12, 3, 6
MOST_RESETS, RESET_SECONDS = 1000, 0.03  # Before each episode that is played again.
UNREPEATABLE = "an episode does not come out the same when its seed is played again"
OWN_GENERATOR = "the environment draws from a generator that the seed of `reset` does not set"
REMADE = (
    "the environment or the policy is another each time that it is made, as with a layout or weights that are drawn "
    "at random. A bound on one says nothing of the next. Fix that draw with a seed, or make it in `reset`."
)
Sample = Mapping[int, str]  # By seed, the mark of its episode.


def unseeded(cause: str) -> InputError:
    return InputError(
        f"{cause}. So the episodes may depend on each other, as with a list of scenarios, running statistics or a "
        "policy that remembers. Draw all that varies from `self.np_random`. Only if they are independent draws all "
        'the same, say `assume="independent"`.'
    )


class Repeater:
    """Its process starts at once, so as to be ready when the episodes are."""

    def __init__(self, subject: Subject, rules: Rules, assumed: Collection[str]) -> None:
        self._subject, self._rules, self._vouched = subject, rules, "independent" in assumed
        # Our own simulator, playing a table, has nothing to check.
        self._is_ours = not subject.policy.functions and (rules.simulate or subject.problem.environment is None)
        self._pool = None if subject.stays_here or self._is_ours else Pool()
        if self._pool is not None:
            self._remote = Remote.of(subject, rules)
            self._ready = self._pool.submit(partial(self._remote.run, bool))

    def check(self, sample: Sample) -> None:
        if self._is_ours or not sample:
            return
        if self._pool is None:
            with closing(Rig(self._subject, self._rules)) as rig:
                fault = _fault(rig, sample)
        else:
            fault = UNREPEATABLE
            wait([self._ready])
            for _ in range(2):
                with suppress(LostError):
                    fault = self._pool.submit(partial(self._remote.run, _fault, sample)).result()
                    break
        if fault == REMADE:
            raise ContradictionError(REMADE)
        if fault and not self._vouched:
            raise unseeded(fault)

    def close(self) -> None:
        if self._pool is not None:
            self._pool.close()


def _fault(rig: Rig, sample: Sample) -> str | None:
    seeds, others = sorted(sample), ResetSeeds(rig.rules.seed + 1)
    for making in range(MAKINGS):
        if making:
            rig.remake()
        # The last making meets most of them, so that its resets reach far into any list of scenarios.
        for seed in seeds[making : making + 1] if making < MAKINGS - 1 else seeds[making:] or seeds:
            end = time.perf_counter() + RESET_SECONDS
            for number in range(MOST_RESETS if making == MAKINGS - 1 else 0):
                if not rig.skip(others(number)) or time.perf_counter() > end:
                    break
            if rig.mark(seed) != sample[seed]:
                return REMADE if _differs_by_making(rig, seed, sample[seed]) else UNREPEATABLE
    return None


def _differs_by_making(rig: Rig, seed: int, first: str) -> bool:
    """Say whether each environment that is made agrees with itself, but not with the others."""
    marks: set[Any] = set()
    for _ in range(MAKINGS + 1):
        rig.remake()
        if len(own := {rig.mark(seed) for _ in range(REPEATS)}) > 1:
            return False
        marks |= own
    return len(marks) > 1


def require_repeatable(
    problem: Problem, rules: Rules, assumed: Collection[str], environment: SystemEnvironment, policy: Playable
) -> None:
    """Put a rehearsal's environment, and a policy that is about to be proved on it, to the same test."""
    with generators_restored():
        subject = Subject(problem, policy, {}, "")
        with closing(Repeater(subject, rules, assumed)) as repeater:
            rig, seeds = Rig(subject, rules, environment=environment), map(ResetSeeds(rules.seed), range(SAMPLE))
            sample = {seed: mark for seed in seeds if (mark := rig.mark(seed)) is not None}
            if rig.draws is Draws.OWN and "independent" not in assumed:
                raise unseeded(OWN_GENERATOR)
            repeater.check(sample)
