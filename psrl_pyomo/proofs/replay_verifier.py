"""Verify evidence by replay: walkers follow a policy through logged steps, each of which is used at most once.

With each stack extended by fresh draws, m walkers are m independent episodes. Stopping a walker at an empty stack can
only lower the number that reach a goal, in whatever order they move. So their failures bound the policy's risk.
The same holds for the walkers that end outside a further limit's states, if unsafe states end the episode.
"""

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np

from psrl_pyomo.mdp.arrays import ranges
from psrl_pyomo.mdp.space import Counts, Floats, Ints
from psrl_pyomo.mdp.table_policies import Policy
from psrl_pyomo.mdp.task import TableTask
from psrl_pyomo.proofs.certificate import Certificate, Stacks, Verdict
from psrl_pyomo.proofs.shares import Split, bound_test, delta_of_each, list_sizes, proposing_steps

GENERATOR = "splitmix64"
# The first steps of a log are kept apart, and seed the draws. A fixed seed would favour a few policies on every log.
MIN_SEEDING_STEPS, MAX_SEEDING_STEPS = 256, 4096
DRAW_BITS = 40
MAX_WALKERS_PER_ENTRY = 4  # More would nearly all run out, and only fill the memory.
LOST = -1  # In the stack of starts: an episode that the log joined midway.


@dataclass(frozen=True, repr=False)
class ReplayCertificate(Certificate):
    """With no `split`, the policy was fixed before the log, on the user's word."""

    evidence: ClassVar[str] = "replay"

    task: TableTask
    policy: Policy
    _: KW_ONLY
    stacks: Stacks
    walkers: int
    split: Split | None
    seed: int
    generator: str = GENERATOR


def replay_certificate(
    task: TableTask,
    policy: Policy,
    stacks: Stacks,
    walkers: int,
    split: Split | None,
    bound: float,
    limit_bounds: tuple[float, ...] = (),
) -> ReplayCertificate:
    counts = Counts.empty(task.space).plus(np.repeat(np.arange(task.space.n_pairs), stacks.sizes), stacks.targets)
    return ReplayCertificate.of(
        task,
        policy,
        bound,
        counts,
        stacks=stacks,
        walkers=walkers,
        split=split,
        seed=stacks.seed,
        limit_bounds=limit_bounds,
    )


def verify_replay(certificate: ReplayCertificate) -> Verdict:
    task, stacks, split, walkers = certificate.task, certificate.stacks, certificate.split, certificate.walkers
    bound, entries = certificate.risk_bound, len(stacks.targets)
    if not (verdict := certificate.verdict_on_limit()).holds:
        return verdict
    if (certificate.generator, certificate.seed) != (GENERATOR, stacks.seed):
        return Verdict(False, bound, f"the walk must draw from {GENERATOR} with the seed {stacks.seed}")
    seeding = MIN_SEEDING_STEPS if split is None else min(split.proposing_steps, MAX_SEEDING_STEPS)
    if stacks.apart is not None and len(stacks.apart) != seeding:
        return Verdict(False, bound, f"the seed must come from the log's first {seeding:,} steps")
    if task.limits and (
        task.space.recoverable or stacks.doubtful < (split.added if split else 0) or stacks.doubtful < 0
    ):
        return Verdict(
            False, bound, "further limits need unsafe states that end the episode, and each lost step counted"
        )
    if split is not None and not (
        split.proposing_steps == proposing_steps(split.steps) == split.steps + split.added - entries
        and split.candidates in list_sizes(task, split.scheme)
    ):
        return Verdict(False, bound, "its split is not the one that a log of this length has")
    if (stacks.starts is None) != (task.start_episodes is None):
        return Verdict(False, bound, "the walkers must take logged starts if the start was counted, and only then")
    if not 0 < walkers <= MAX_WALKERS_PER_ENTRY * (entries + 1):
        return Verdict(False, bound, f"{walkers:,} walkers do not fit {entries:,} logged steps")
    walk = Walk(task, certificate.policy, stacks)
    failures = walk.failures(walkers)
    test = bound_test(split, delta_of_each(task))
    for limit, failing, own in zip(task.limits, walk.limit_failures(), certificate.limit_bounds, strict=True):
        if not test.proves(failing, walkers, own):
            return Verdict(False, bound, f"{failing:,} of {walkers:,} walkers do not prove the bound on {limit.name!r}")
    if not test.proves(failures, walkers, bound):
        return Verdict(
            False, bound, f"{failures:,} of {walkers:,} walkers fail, which does not prove the bound {bound:.12g}"
        )
    return verdict


class Walk:
    """Walkers may be released a few at a time, as their order changes nothing. `ran_out` counts by pair."""

    def __init__(self, task: TableTask, policy: Policy, stacks: Stacks) -> None:
        space = task.space
        self._space, self._stacks = space, stacks
        self._action_edges = _edges(policy.before / space.state_totals(policy.before)[space.pair_state])
        self._start_edges = _edges(task.start / task.start.sum())
        self._bottom = np.cumsum(stacks.sizes) - stacks.sizes
        self._departures, self._used = np.zeros(space.n_states, np.int64), np.zeros(space.n_pairs, np.int64)
        self._limits, self._arrivals = task.limits, np.zeros(space.n_states, np.int64)
        self.walkers, self.successes, self.ran_out = 0, 0, np.zeros(space.n_pairs, np.int64)

    def failures(self, walkers: int) -> int:
        """Release more walkers, up to this many in all."""
        space, stacks = self._space, self._stacks
        at = self._starts(self.walkers, walkers)
        while len(at := at[space.living[at]]):
            states, waiting = np.unique(at, return_counts=True)
            state = np.repeat(states, waiting)
            point = self._action_edges[space.first_pair[state]] + _draws(
                stacks.seed, state, ranges(self._departures[states], waiting)
            )
            self._departures[states] += waiting
            pair = self._action_edges.searchsorted(point, side="right") - 1
            pairs, wanting = np.unique(pair[pair < space.first_pair[state + 1]], return_counts=True)
            served = np.minimum(wanting, stacks.sizes[pairs] - self._used[pairs])
            at = stacks.targets[ranges(self._bottom[pairs] + self._used[pairs], served)]
            self._used[pairs] += served
            self.ran_out[pairs] += wanting - served
            self.successes += int(space.goal[at].sum())
            np.add.at(self._arrivals, at[~space.acting[at]], 1)
        self.walkers = walkers
        return walkers - self.successes

    def limit_failures(self) -> list[int]:
        """So far, by limit: the walkers not seen to end outside its states. Each doubtful entry may hide one more."""
        clear = (int(self._arrivals[~limit.states].sum()) - self._stacks.doubtful for limit in self._limits)
        return [self.walkers - max(walkers, 0) for walkers in clear]

    def _starts(self, first: int, last: int) -> Ints:
        if (logged := self._stacks.starts) is not None:
            return logged[first:last][logged[first:last] != LOST]
        index, size = np.arange(first, last), self._space.n_states
        draws = _draws(self._stacks.seed, np.full(len(index), size), index)
        state = self._start_edges.searchsorted(draws, side="right") - 1
        return state[state < size]


def _draws(seed: int, stream: Ints, index: Ints) -> Ints:
    """Draw the index-th number of each stream."""
    mixed = (stream.astype(np.uint64) << np.uint64(40)) + index.astype(np.uint64) + np.uint64(seed + 1)
    mixed *= np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return ((mixed ^ (mixed >> np.uint64(31))) >> np.uint64(64 - DRAW_BITS)).astype(np.int64)


def _edges(shares: Floats) -> Ints:
    """Cumulative whole numbers, each share rounded down. A draw that falls in what is left fails."""
    return np.r_[0, np.cumsum(np.maximum(np.floor(shares * 2.0**DRAW_BITS) - 1, 0).astype(np.int64))]
