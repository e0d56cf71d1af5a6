"""The episodes that a monitor is given, from a log or from a loop, in one form."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from psrl_pyomo.errors import InputError
from psrl_pyomo.logs.checks.endings import Endings
from psrl_pyomo.logs.checks.findings import Finding
from psrl_pyomo.mdp import TableTask
from psrl_pyomo.numerics.arrays import Ints, Mask, ranges
from psrl_pyomo.recording.recorder import TableRecorder

BLOCK_EPISODES = 2**13


@dataclass(frozen=True)
class Played:
    """Episodes in the order in which they began, with their steps laid end to end. A fate alone has no steps."""

    unsafe: Mask  # By episode, as are the next four.
    lost: Mask  # It stopped with no ending, and nothing explains that.
    whole: Mask  # Nothing shows that it began before its first step.
    surely_whole: Mask
    lengths: Ints
    pair: Ints
    target: Ints

    @classmethod
    def of_fates(cls, unsafe: Sequence[bool] | Mask) -> "Played":
        size, no_steps = len(unsafe), np.zeros(0, dtype=np.int64)
        return cls(
            unsafe=np.asarray(unsafe, dtype=bool),
            lost=np.zeros(size, dtype=bool),
            whole=np.ones(size, dtype=bool),
            surely_whole=np.ones(size, dtype=bool),
            lengths=np.zeros(size, dtype=np.int64),
            pair=no_steps,
            target=no_steps,
        )

    @cached_property
    def episode(self) -> Ints:
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    def reached(self, states: Mask, steps: Mask) -> Mask:
        return np.bincount(self.episode[steps & states[self.target]], minlength=len(self.lengths)) > 0

    def before(self, values: np.ndarray) -> np.ndarray:
        """For each step, the sum over the earlier steps of its episode."""
        earlier = values.cumsum(axis=0) - values
        return earlier - earlier[(self.lengths.cumsum() - self.lengths)[self.episode]]


def logged(endings: Endings, waived: frozenset[str], ongoing: bool) -> Iterator[Played]:
    episodes, steps = endings.episodes, endings.episodes.steps
    stopped = endings.unexplained if ongoing else endings.stopped
    lost = (stopped & ("endings" not in waived)) | (endings.terminated & ("terminations" not in waived))
    sure = ~(episodes.late | episodes.doubtful)
    whole = sure | (~episodes.late & episodes.in_start)
    for begin in range(0, len(episodes.first), BLOCK_EPISODES):
        some = episodes.by_beginning[begin : begin + BLOCK_EPISODES]
        lengths = episodes.length[some]
        rows = ranges(episodes.first[some], lengths)
        unsafe = np.zeros(len(some), dtype=bool)
        yield Played(
            unsafe,
            lost[some],
            whole[some],
            sure[some],
            lengths,
            steps.pair[rows].astype(np.int64),
            steps.target[rows].astype(np.int64),
        )


def overruns(task: TableTask, endings: Endings) -> list[Finding]:
    """Steps past the horizon are not watched. They may be those of further episodes, under one name."""
    episodes = endings.episodes
    lengths = np.add.reduceat(~task.space.passing[episodes.steps.state], episodes.first, dtype=np.int64)
    if not (long := lengths > (task.horizon or np.inf)).any():
        return []
    cause = f"{long.sum():,} episode(s) are longer than the horizon of {task.horizon} steps"
    cure = "Give each episode a name of its own, and end it at the horizon."
    return [Finding("links", cause, episodes.steps.shown(episodes.last[long]), cure)]


def told(recorder: TableRecorder, steps: Sequence[Any], terminated: bool, truncated: bool) -> Played:
    if not steps:
        raise InputError("the episode has no steps. Give them, or only its fate, as unsafe=True or unsafe=False.")
    recorder.tell(steps, terminated, truncated)
    one = recorder.episodes()
    lost, lengths = ~one.finished & (not truncated), np.array([len(one.pair)])
    return replace(Played.of_fates([False]), lost=lost, lengths=lengths, pair=one.pair, target=one.target)
