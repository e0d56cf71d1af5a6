"""Where `plan` splits a log, the lists of candidates that come from its first part, and each candidate's share of δ."""

from collections.abc import Callable
from dataclasses import dataclass

from psrl_pyomo.mdp import Task
from psrl_pyomo.safety.episodes.limits import fixed_holds, sequence_holds

FIRST_SPLIT, SPLITS = 8, 32  # The first part has 2^j steps, for one of this many j.
USUAL_SPLITS = 15  # The first of them have a sixteenth of δ each. Each later one has half as much as the one before.
# Each list has a third: the safest policies with any number of walkers if none fails, and (policy, walkers) pairs.
FLAWLESS_LIST, SHORT_LIST, LONG_LIST = 6, 30, 1920
LIMIT_AIMS = 4  # With further limits or budgets each list is this many times longer, as it tries that many margins.
EQUAL_SHARES, GRADED_SHARES = 1, 2
EQUAL_LISTS = (32, 2048)  # Stored certificates may have the first scheme: two lists, and equal shares for every j.

Test = Callable[[int, int, float, float], bool]


@dataclass(frozen=True)
class Split:
    """The policy and the walkers are one of `candidates` that came from the first `proposing_steps` of the log."""

    steps: int
    proposing_steps: int
    candidates: int
    added: int = 0  # Accidents that were put in the stacks for episodes that stop with no reason.
    scheme: int = EQUAL_SHARES


def proposing_steps(steps: int) -> int | None:
    """The largest 2^j that is at most half of the log."""
    power = (steps // 2).bit_length() - 1
    return 2**power if FIRST_SPLIT <= power < FIRST_SPLIT + SPLITS else None


def list_sizes(task: Task, scheme: int) -> list[int]:
    """Those that a certificate may name. With further limits the flawless list's third is kept for the intervals."""
    graded = (SHORT_LIST, LONG_LIST) if task.limits else (FLAWLESS_LIST, SHORT_LIST, LONG_LIST)
    sizes = {EQUAL_SHARES: EQUAL_LISTS, GRADED_SHARES: graded}.get(scheme, ())
    factors = (LIMIT_AIMS,) if task.limits else (1, LIMIT_AIMS)
    return [size * factor for size in sizes for factor in factors]


def flawless_holds(failures: int, walkers: int, r: float, delta: float) -> bool:
    """For any number of walkers, as a run with no failure holds every shorter one."""
    return r >= 1 or (failures == 0 and fixed_holds(0, walkers, r, delta))


def candidate_delta(delta: float, proposing: int, candidates: int) -> float:
    later = max(proposing.bit_length() - FIRST_SPLIT - USUAL_SPLITS, 0)
    return float(delta / ((USUAL_SPLITS + 1) * 2**later * 3 * candidates))


def bound_test(split: Split | None, delta: float) -> tuple[Test, float]:
    """The test and its error probability. With no list, any number of walkers may be tried."""
    if split is None:
        return sequence_holds, delta
    if split.scheme == EQUAL_SHARES:
        return fixed_holds, delta / (SPLITS * len(EQUAL_LISTS) * split.candidates)
    flawless = split.candidates in (FLAWLESS_LIST, FLAWLESS_LIST * LIMIT_AIMS)
    return flawless_holds if flawless else fixed_holds, candidate_delta(delta, split.proposing_steps, split.candidates)
