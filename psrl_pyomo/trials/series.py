"""A series of trials: hand out blocks of episodes, count them in order, and stop once the question is settled."""

import math
import time
from collections.abc import Callable, Collection, Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from psrl_pyomo.environments.gymnasium_spaces import ResetSeeds
from psrl_pyomo.errors import ContradictionError, InputError, logger
from psrl_pyomo.mdp import TableTask, Task
from psrl_pyomo.numerics.means import RunningMean
from psrl_pyomo.safety.assumptions import VOUCHED
from psrl_pyomo.safety.trials import TrialCount, in_order
from psrl_pyomo.safety.watch import StartWatch
from psrl_pyomo.trials.crews import Crew
from psrl_pyomo.trials.probing import BY_ORDER, UNDRIVEN, Block, Probe
from psrl_pyomo.trials.rig import Outcome, Rules

BLOCK_SECONDS, MAX_BLOCK = 0.5, 4096
MAX_LISTED = 1000
VOUCH = 'If each process does draw afresh, say `assume="sittings"`.'
KEEPS_STATE = "What the policy holds changes between episodes, as a cache does, and that has no part in its actions."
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
        self.probe: Probe | None = None  # Of the first process. Its obstacle is any that has shown since, too.
        self.truncated_at: int | None = None  # The fewest steps after which the environment truncated an episode.
        self._seeds, self._assumed = ResetSeeds(rules.seed), assumed
        self._starts = StartWatch(task) if live and isinstance(task, TableTask) else None

    def crew_for(self, crew: Crew) -> Crew:
        """Only one process plays, unless several are seen not to repeat each other."""
        probe = crew.probe()
        if self.probe is None or not self.count.episodes:
            self.probe = probe
        else:
            self._pool(probe, None, "a series that goes on may count its episodes twice")
        if probe.obstacle == BY_ORDER and "independent" not in self._assumed:
            raise InputError(
                f"{BY_ORDER}, as with a list of scenarios or running statistics. Draw each from `self.np_random`. "
                'If they are independent draws all the same, say `assume="independent"`.'
            )
        is_unseeded = probe.obstacle not in (None, UNDRIVEN)
        doubts = {KEEPS_STATE: probe.keeps_state, NO_DRAWS: not probe.varies, VOUCHED["independent"]: is_unseeded}
        for note, holds in doubts.items():
            if holds:
                self.notes.add(note)
                logger.warning(f"this is assumed, and the certificate says so: {note}")
        if crew.is_several and probe.obstacle and "sittings" not in self._assumed:
            logger.warning(f"only one worker plays, as {probe.obstacle}, so several might repeat each other. {VOUCH}")
            return crew.alone()
        return crew

    def _pool(self, probe: Probe, obstacle: str | None, danger: str) -> None:
        assert self.probe is not None
        if changed := [name for name, now in probe.reads.items() if self.probe.reads.get(name, now) != now]:
            raise InputError(f"{changed[0]} has changed since the trials began. Start them again.")
        obstacle = obstacle or probe.obstacle or self.probe.obstacle
        if obstacle is None:
            if probe.canary != self.probe.canary:
                raise ContradictionError(
                    "two processes play the same seeds differently, so they have not the same system or policy. "
                    "Give them the same files and the same versions of packages."
                )
        elif "sittings" in self._assumed:
            self.notes.add(VOUCHED["sittings"])
        else:
            raise InputError(f"{danger}, as {obstacle}. Start again, in one sitting and with one worker. {VOUCH}")

    def run(self, crew: Crew, most: int, after_block: Callable[[], None]) -> None:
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
            for block in crew.blocks(next_block):
                self._check(block, crew.is_several or first > 0)
                rate = len(block.outcomes) / (time.perf_counter() - began.pop(block.first))
                block_size = min(math.ceil(max(rate * BLOCK_SECONDS, block_size / 2)), 2 * block_size, MAX_BLOCK)
                yield block.first, block.outcomes

        for outcomes in in_order(checked(), first):
            self._add(list(outcomes))
            after_block()
            if self.count.stop is not None:
                return

    def _check(self, block: Block, is_pooled: bool) -> None:
        assert self.probe is not None
        if is_pooled or block.was_replaced:
            self._pool(block.probe, block.obstacle, "episodes from several processes may repeat each other")
        if block.obstacle and not self.probe.obstacle:
            self.probe = replace(self.probe, obstacle=block.obstacle)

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
            "probe": asdict(self.probe) if self.probe else None,
            "starts": self._starts.state() if self._starts else None,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.count.restore(state["count"])
        self.cost, self.failures = RunningMean(**state["cost"]), [Failure(**one) for one in state["failures"]]
        self.truncated_at = state["truncated_at"]
        self.notes, self.waived = set(state["notes"]), set(state["waived"])
        self.probe = Probe(**state["probe"]) if state["probe"] else None
        if self._starts is not None and state["starts"]:
            self._starts.restore(state["starts"])
