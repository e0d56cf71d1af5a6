"""Logs as counts."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from psrl_pyomo.errors import InputError, logger
from psrl_pyomo.fileio.memory import collector_paused
from psrl_pyomo.fileio.names import Vocabulary
from psrl_pyomo.fileio.text import PathLike, located
from psrl_pyomo.logs.endings import EndingCheck
from psrl_pyomo.logs.reader import LogChunk, LogReader
from psrl_pyomo.logs.sources import LogSource, log_sources
from psrl_pyomo.mdp.counts import Counts
from psrl_pyomo.mdp.space import Ints
from psrl_pyomo.mdp.task import Task

LogLike = Counts | PathLike | Sequence[PathLike]


def located_steps(
    task: Task, sources: Sequence[LogSource], columns: Mapping[str, str] | None
) -> Iterator[tuple[LogChunk, Ints, Ints]]:
    """Each chunk of the logs, with its rows' pairs and next states."""
    space, reader = task.space, LogReader(sources, columns)
    states, actions = Vocabulary(space.states), Vocabulary(space.pair_action)
    allowed = set(task.support.keys.tolist())
    found, endings = np.zeros((0, 2), dtype=np.int64), EndingCheck(space)
    for chunk in reader:
        fresh = []
        for number in range(len(found), len(reader.moves)):
            state, action, next_state = reader.moves[number]
            with located(reader.first_seen[number]):
                pair = space.pair(states.match(state), actions.match(action))
                target = space.state(states.match(next_state))
                seen = chunk.count is None or not task.support.named[pair] or chunk.count[chunk.move == number].any()
                if task.support.named[pair] and seen and pair * space.n_states + target not in allowed:
                    task.support.require(np.array([pair]), np.array([target]))
            fresh.append((pair, target))
        if fresh:
            found = np.concatenate([found, fresh])
        steps = chunk, found[chunk.move, 0], found[chunk.move, 1]
        endings.add(*steps)
        yield steps
    endings.warn(len(sources))


def add_chunk(counts: Counts, chunk: LogChunk, pair: Ints, target: Ints) -> Counts:
    counts = counts.plus(pair, target, chunk.count)
    if chunk.cost is None:
        return counts
    return counts.plus_costs(pair, chunk.cost, 1 if chunk.count is None else chunk.count)


def read_counts(task: Task, logs: LogLike, columns: Mapping[str, str] | None = None) -> Counts:
    if isinstance(logs, Counts):
        if not logs.space.matches(task.space):
            raise InputError("the counts belong to another problem: their states or actions differ.")
        counts = replace(logs, space=task.space)
    else:
        counts = Counts.empty(task.space)
        with collector_paused():
            for step in located_steps(task, log_sources(logs), columns):
                counts = add_chunk(counts, *step)
        if len(counts.keys) and not task.space.unsafe[counts.target].any():
            logger.warning("the log never enters an unsafe state. If it should, check the names in `unsafe`.")
    task.support.require(counts.pair, counts.target)
    return counts
