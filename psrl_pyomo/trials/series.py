"""A series of trials: hand out blocks of episodes, count them in order, and stop once the question is settled."""

import math
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from psrl_pyomo.environments.gymnasium_spaces import ResetSeeds
from psrl_pyomo.errors import ContradictionError, InputError
from psrl_pyomo.mdp import TableTask, Task
from psrl_pyomo.numerics.means import RunningMean
from psrl_pyomo.recording.episodes import Draws
from psrl_pyomo.safety.assumptions import VOUCHED
from psrl_pyomo.safety.trials import TrialCount, in_order
from psrl_pyomo.safety.watch import StartWatch
from psrl_pyomo.trials.players import NextBlock
from psrl_pyomo.trials.repeating import OWN_GENERATOR, SAMPLE, unseeded
from psrl_pyomo.trials.rig import Block, Outcome, Rules

BLOCK_SECONDS, MAX_BLOCK = 0.5, 4096
MAX_LISTED = 1000
NO_DRAWS = "No randomness was seen in the environment or the policy, so every episode may have been the same one."


@dataclass(frozen=True)
class Failure:
    """An episode that counts against a limit. `episode` is counted from 1, and `play` takes its `seed`."""

    episode: int
    seed: int
    cause: str


class Series:
    """`live` says that an environment is played, which may start elsewhere than the problem says."""

    def __init__(self, task: Task, rules: Rules, live: bool, assumed: Collection[str]) -> None:
        self.task, self.count, self.cost = task, TrialCount(task), RunningMean()
        self.failures: list[Failure] = []
        self.notes, self.waived = set[str](), set[str]()
        self.endings, self.reads = Counter[str](), dict[str, str]()
        self.sample: dict[int, str] = {}  # The marks of the counted episodes that have the least seeds.
        self._rigs, self._is_fresh = set[str](), False
        self.truncated_at: int | None = None  # The fewest steps after which the environment truncated an episode.
        self._seeds, self._assumed = ResetSeeds(rules.seed), assumed
        self._starts = StartWatch(task) if live and isinstance(task, TableTask) else None

    @property
    def varies(self) -> bool:
        return self._is_fresh or len(set(self.sample.values())) > 1

    def may_share(self) -> bool:
        """Say whether several processes are known not to repeat each other's episodes."""
        is_seeded = self._is_fresh and VOUCHED["independent"] not in self.notes
        return is_seeded or "sittings" in self._assumed

    def join(self, rig: str) -> None:
        """Take episodes from a process, which must not repeat those of any other."""
        self._rigs.add(rig)
        if len(self._rigs) > 1 and "sittings" in self._assumed:
            self.notes.add(VOUCHED["sittings"])
        elif len(self._rigs) > 1 and not self.may_share():
            raise InputError(
                "a new process might repeat the episodes so far, as their seeds are not seen to drive the environment. "
                'Start again, in one sitting. If each process does draw afresh, say `assume="sittings"`.'
            )

    def run(self, play: Callable[[NextBlock], Iterator[Block]], most: int, after_block: Callable[[], None]) -> None:
        first = handed_out = self.count.episodes
        block_size = 1  # It is adjusted until a block takes about `BLOCK_SECONDS`.
        began: dict[int, float] = {}  # By each block's first episode.

        def next_block() -> tuple[int, int] | None:
            nonlocal handed_out
            to_proof = self.count.least_episodes() - handed_out
            size = int(min(block_size, most - handed_out, to_proof if to_proof > 0 else math.inf))
            if size <= 0:
                return None
            start = handed_out
            began[start] = time.perf_counter()
            handed_out += size
            return start, size

        def checked() -> Iterator[tuple[int, list[Outcome]]]:
            nonlocal block_size
            for block in play(next_block):
                self._check(block)
                rate = len(block.outcomes) / (time.perf_counter() - began.pop(block.first, 0))
                block_size = min(math.ceil(max(rate * BLOCK_SECONDS, block_size / 2)), 2 * block_size, MAX_BLOCK)
                yield block.first, block.outcomes

        for outcomes in in_order(checked(), first):
            self._add(list(outcomes))
            after_block()
            if self.count.stop is not None:
                return

    def _check(self, block: Block) -> None:
        if changed := [name for name, now in block.reads.items() if self.reads.setdefault(name, now) != now]:
            raise InputError(f"{changed[0]} has changed since the trials began. Start them again.")
        if block.draws is Draws.OWN and VOUCHED["independent"] not in self.notes:
            raise unseeded(OWN_GENERATOR)
        self._is_fresh |= block.draws is Draws.FRESH
        if block.rig is not None:
            self.join(block.rig)

    def _add(self, outcomes: list[Outcome]) -> None:
        names, first = list(self.count.limits), self.count.episodes
        hit = np.array([one.hits or [False] * len(names) for one in outcomes])
        failed = hit | np.array([[not one.known] for one in outcomes])
        counted = self.count.add(failed, hit, np.array([one.judged for one in outcomes]))
        outcomes = outcomes[:counted]
        failed_places = np.flatnonzero(failed[:counted].any(axis=1)).tolist()
        for at in failed_places[: MAX_LISTED - len(self.failures)]:
            cause = outcomes[at].cause or f"it ended in the states of {names[hit[at].argmax()]!r}"
            self.failures.append(Failure(first + at + 1, self._seeds(first + at), cause))
        marks = {self._seeds(first + at): one.mark for at, one in enumerate(outcomes) if one.mark is not None}
        self.sample = dict(sorted((self.sample | marks).items())[:SAMPLE])
        if not isinstance(self.task, TableTask):
            self.endings.update(one.ending for one in outcomes)
        for one in outcomes:
            if one.cost is not None:
                self.cost.add(one.cost)
            if one.truncated_at is not None:
                self.truncated_at = min(one.truncated_at, self.truncated_at or one.truncated_at)
        starts = np.array([one.start for one in outcomes if one.start is not None])
        if self._starts is not None and (place := self._starts.add(starts)) is not None:
            self._wrong_start(int(starts[place]))

    def _wrong_start(self, state: int) -> None:
        assert isinstance(self.task, TableTask)
        if "start" not in self._assumed:
            raise ContradictionError(
                f"more episodes begin in {self.task.space.states[state]!r} than `start` allows. "
                "Give `start` its true probabilities."
            )
        self._starts = None
        self.waived.add("start")

    def state(self) -> dict[str, Any]:
        return {
            "count": self.count.state(),
            "cost": asdict(self.cost),
            "failures": list(map(asdict, self.failures)),
            "truncated_at": self.truncated_at,
            "notes": sorted(self.notes),
            "waived": sorted(self.waived),
            "endings": self.endings,
            "reads": self.reads,
            "sample": list(self.sample.items()),
            "rigs": sorted(self._rigs),
            "is_fresh": self._is_fresh,
            "starts": self._starts.state() if self._starts else None,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.count.restore(state["count"])
        self.cost, self.failures = RunningMean(**state["cost"]), [Failure(**one) for one in state["failures"]]
        self.truncated_at = state["truncated_at"]
        self.notes, self.waived = set(state["notes"]), set(state["waived"])
        self.endings, self.reads, self.sample = Counter(state["endings"]), state["reads"], dict(state["sample"])
        self._rigs, self._is_fresh = set(state["rigs"]), state["is_fresh"]
        if self._starts is not None and state["starts"]:
            self._starts.restore(state["starts"])
