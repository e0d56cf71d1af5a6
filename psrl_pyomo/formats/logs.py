"""Logs as counts: from CSV files, and in stored documents."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from psrl_pyomo.errors import InputError, log
from psrl_pyomo.formats.log_endings import EndingCheck
from psrl_pyomo.formats.log_reader import REQUIRED, LogChunk, LogReader
from psrl_pyomo.formats.memory import collector_paused
from psrl_pyomo.formats.names import Vocabulary
from psrl_pyomo.formats.policies import PAIR
from psrl_pyomo.formats.rows import table_rows
from psrl_pyomo.formats.storage import FORMAT, write_csv
from psrl_pyomo.formats.text import PathLike, located
from psrl_pyomo.mdp.counts import MOST_VISITS, Counts
from psrl_pyomo.mdp.space import Ints, Space
from psrl_pyomo.mdp.task import Task

LogLike = Counts | PathLike | Sequence[PathLike]


def log_paths(logs: Any) -> list[PathLike]:
    paths = list(logs) if isinstance(logs, list | tuple | Iterator) else [logs]
    if strays := [path for path in paths if not isinstance(path, str | Path)]:
        raise InputError(f"expected a path or a list of paths, not {strays[0]!r:.60}. For rows, see Counts.from_rows.")
    return paths


def located_steps(
    task: Task, paths: Sequence[PathLike], columns: Mapping[str, str] | None
) -> Iterator[tuple[LogChunk, Ints, Ints]]:
    """Each chunk of the logs, with its rows' pairs and next states."""
    space, reader = task.space, LogReader(paths, columns)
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
    endings.warn(len(paths))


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
            for step in located_steps(task, log_paths(logs), columns):
                counts = add_chunk(counts, *step)
        if len(counts.keys) and not task.space.unsafe[counts.target].any():
            log.warning("the log never enters an unsafe state. If it should, check the names in `unsafe`.")
    task.support.require(counts.pair, counts.target)
    return counts


def write_counts(counts: Counts, path: PathLike) -> None:
    """The counts as a log that `plan` and `certify` read."""
    header: list[str] = [*REQUIRED, "count", "format"]
    rows: list[list[Any]] = [[*row, FORMAT] for row in counts.rows()]
    if counts.cost_visits.any():
        header.append("cost")
        for row, cost in zip(rows, counts.mean_costs[counts.pair].tolist(), strict=True):
            row.append("" if np.isnan(cost) else cost)
    write_csv(path, header, rows)


def counts_document(counts: Counts) -> dict[str, Any]:
    observed = zip(counts.space.pairs, counts.cost_sum.tolist(), counts.cost_visits.tolist(), strict=True)
    return {
        "counts": [list(row) for row in counts.rows()],
        "observed_costs": [[*pair, total, visits] for pair, total, visits in observed if visits],
    }


def counts_from_document(space: Space, document: Mapping[str, Any]) -> Counts:
    rows = table_rows("counts", document["counts"], REQUIRED, "count", None)
    pairs, targets, hits = rows.pairs(space), rows.targets(space), rows.numbers
    rows.refuse_repeats(pairs * space.n_states + targets)
    if len(wrong := np.flatnonzero((hits < 0) | (hits > MOST_VISITS) | (hits != np.floor(hits)))):
        raise InputError(
            f"{rows.where(int(wrong[0]))}: the count at state {rows.names[PAIR[0]][wrong[0]]!r} is "
            f"{hits[wrong[0]]:g}. Give a whole number from 0 to {MOST_VISITS:.0e}."
        )
    counts = Counts.empty(space).plus(pairs, targets, hits.astype(np.int64))
    for state, action, total, visits in document.get("observed_costs", ()):
        pair = space.pair(state, action)
        counts.cost_sum[pair], counts.cost_visits[pair] = total, visits
    return counts
