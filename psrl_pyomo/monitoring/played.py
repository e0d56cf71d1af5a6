"""The episodes that a monitor is given, from a log or from a loop, in one form."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.headers import Wanted
from psrl_pyomo.fileio.numbers import parse_number
from psrl_pyomo.fileio.text import located
from psrl_pyomo.logs.checks.endings import Endings
from psrl_pyomo.logs.columns import read_truths
from psrl_pyomo.logs.sources import log_sources
from psrl_pyomo.logs.starts import doubtful_openings
from psrl_pyomo.mdp.relabelling import Relabeller
from psrl_pyomo.mdp.space import Ints, Mask

BLOCK_EPISODES = 2**13


@dataclass(frozen=True)
class Played:
    """Episodes in the order in which they began, with their steps laid end to end. A fate alone has no steps."""

    unsafe: Mask  # By episode, as are the next three.
    lost: Mask  # It stopped with no ending, and nothing explains that.
    whole: Mask  # It was seen from its start.
    lengths: Ints
    pair: Ints
    target: Ints
    in_order: bool = True

    @classmethod
    def of_fates(cls, unsafe: Sequence[bool] | Mask) -> "Played":
        none, no_steps = np.zeros(len(unsafe), dtype=np.int64), np.zeros(0, dtype=np.int64)
        return cls(np.asarray(unsafe, dtype=bool), none > 0, none == 0, none, no_steps, no_steps)

    @property
    def episode(self) -> Ints:
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    def before(self, values: np.ndarray) -> np.ndarray:
        """For each step, the sum over the earlier steps of its episode."""
        earlier = values.cumsum(axis=0) - values
        return earlier - earlier[(self.lengths.cumsum() - self.lengths)[self.episode]]


def logged(endings: Endings, waived: frozenset[str]) -> Iterator[Played]:
    episodes, steps = endings.episodes, endings.episodes.steps
    lost = (endings.unexplained & ("endings" not in waived)) | (endings.terminated & ("terminations" not in waived))
    whole = ~(episodes.late | doubtful_openings(episodes) & ~episodes.in_start[episodes.first])
    for begin in range(0, len(episodes.first), BLOCK_EPISODES):
        some = episodes.by_beginning[begin : begin + BLOCK_EPISODES]
        lengths = episodes.last[some] - episodes.first[some] + 1
        rows = episodes.rows[np.repeat(episodes.last[some] + 1 - lengths.cumsum(), lengths) + np.arange(lengths.sum())]
        unsafe = np.zeros(len(some), dtype=bool)
        yield Played(
            unsafe, lost[some], whole[some], lengths, steps.pair[rows], steps.target[rows], episodes.ordering.linked
        )


def told(
    relabeller: Relabeller, steps: Iterable[Any], terminated: bool, truncated: bool, horizon: int | None
) -> Played:
    space, moves, steps = relabeller.space, list[tuple[int, int]](), list(steps)
    for number, step in enumerate(steps, 1):
        with located(f"step {number}"):
            if isinstance(step, str) or not hasattr(step, "__len__") or len(step) not in (3, 4):
                raise InputError(f"{step!r} is not (state, action, next_state), with or without a cost.")
            state, action, target, *cost = step
            pair = space.pair(space.state_name(state), space.action_name(action))
            if moves and space.pair_state[pair] != moves[-1][1]:
                raise InputError("it does not begin where the step before ended. Report one whole episode, in order.")
            reward = -parse_number(cost[0]) if cost and cost[0] is not None else math.nan
            moves += relabeller.steps(pair, space.state_name(target), reward, terminated and number == len(steps))
    if not moves:
        raise InputError("the episode has no steps. Give them, or only its fate, as unsafe=True or unsafe=False.")
    pairs, targets = np.array(moves).T
    lost = space.acting[targets[-1]] and not truncated and len(steps) < (horizon or math.inf)
    return Played(np.array([False]), np.array([lost]), np.array([True]), np.array([len(moves)]), pairs, targets)


def logged_fates(logs: Any, columns: Mapping[str, str] | None) -> Played:
    """For a system with no list of states: a table with `unsafe`, by episode, or by step if it has `episode` too."""
    fates: list[bool] = []
    for source in log_sources(logs):
        by_name: dict[object, bool] = {}
        for chunk in source.chunks(Wanted(("unsafe",), ("episode", "step"), dict(columns or {}))):
            if "step" in chunk.columns and "episode" not in chunk.columns:
                raise InputError(f"{source.label}: its rows are steps, so it needs an `episode` column too.")
            names = chunk.names("episode") if "episode" in chunk.columns else chunk.lines
            for name, unsafe in zip(names, read_truths(chunk, "unsafe").tolist(), strict=True):
                by_name[name] = unsafe or by_name.get(name, False)
        fates += by_name.values()
    return Played.of_fates(fates)
