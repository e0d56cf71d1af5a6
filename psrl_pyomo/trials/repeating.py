"""Checking that a simulator's episodes follow from their seeds alone."""

import time
from collections.abc import Collection, Mapping
from concurrent.futures import Future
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
MOST_RESETS, RESET_SECONDS = 1000, 0.1  # Before each episode that is played again.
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
        "policy that remembers. Draw all that varies from `self.np_random`, and freeze a normaliser's statistics. "
        'Only if they are independent draws all the same, say `assume="independent"`.'
    )


class Repeater:
    """Its process starts at once, so as to be ready when the episodes are."""

    def __init__(self, subject: Subject, rules: Rules, assumed: Collection[str]) -> None:
        self._subject, self._rules, self._vouched = subject, rules, "independent" in assumed
        self._early: Future | None = None
        # Our own simulator, playing a table, has nothing to check.
        self._is_ours = not subject.policy.functions and (rules.simulate or subject.problem.environment is None)
        self._pool = None if subject.stays_here or self._is_ours else Pool(1)
        if self._pool is not None:
            self._remote = Remote.of(subject, rules)
            self._pool.submit(partial(self._remote.run, bool))

    def look_ahead(self, sample: Sample) -> None:
        """Begin the slow part of the check beside the series, and raise as soon as that has failed."""
        if self._pool is not None and self._early is None and len(sample) == SAMPLE:
            self._early = self._pool.submit(partial(self._remote.run, _fault, sample, True))
        if self._early is not None and self._early.done() and not self._early.exception():
            self._refuse(self._early.result())

    def check(self, sample: Sample) -> None:
        if sample and not self._is_ours:
            self._refuse(self._fault(sample))

    def _fault(self, sample: Sample) -> str | None:
        if self._pool is None:
            with closing(Rig(self._subject, self._rules)) as rig:
                return _fault(rig, sample, True)
        thorough = self._early is None or self._early.exception() is not None
        if self._early is not None and not thorough and (fault := self._early.result()):
            return fault
        for _ in range(2):
            with suppress(LostError):
                return self._pool.submit(partial(self._remote.run, _fault, sample, thorough)).result()
        return UNREPEATABLE

    def _refuse(self, fault: str | None) -> None:
        if fault == REMADE:
            raise ContradictionError(REMADE)
        if fault and not self._vouched:
            raise unseeded(fault)

    def close(self) -> None:
        if self._pool is not None:
            self._pool.close()


def _fault(rig: Rig, sample: Sample, thorough: bool) -> str | None:
    """If `thorough`, the first few each meet a new environment, and resets take the rest far into any list."""
    others = ResetSeeds(rig.rules.seed + 1)
    for place, seed in enumerate(sorted(sample)):
        if thorough and 0 < place < MAKINGS:
            rig.remake()
        end = time.process_time() + RESET_SECONDS, time.monotonic() + 10 * RESET_SECONDS
        for number in range(MOST_RESETS if thorough and place >= MAKINGS - 1 else 0):
            if not rig.skip(others(number)) or time.process_time() > end[0] or time.monotonic() > end[1]:
                break
        if rig.mark(seed) != sample[seed]:
            return REMADE if _differs_by_making(rig, seed) else UNREPEATABLE
    return None


def _differs_by_making(rig: Rig, seed: int) -> bool:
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
