"""Streaming the rows of logs into compact arrays."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from psrl_pyomo.errors import InputError, logger, suggestion
from psrl_pyomo.fileio.names import FLOATED_INTEGER
from psrl_pyomo.logs.sources import LogSource, LogTable
from psrl_pyomo.mdp.space import Floats, Ints

REQUIRED = ("state", "action", "next_state")
OPTIONAL = ("count", "cost", "episode", "step")
Move = tuple[str, str, str]


@dataclass(frozen=True)
class LogChunk:
    """Some rows of a log. `move` indexes the reader's `moves`; `episode` is a hash of the episode's name."""

    move: Ints
    count: Ints | None
    cost: Floats | None
    episode: Ints | None
    step: Floats | None


class _Numbering(dict[Any, int]):
    def __missing__(self, key: Any) -> int:
        self[key] = len(self)
        return self[key]


def _episode_hash(cell: str) -> int:
    name = cell.strip()
    floated = FLOATED_INTEGER.fullmatch(name)
    return hash(floated[1] if floated else name)


class LogReader:
    """Reads some logs once, and refuses them if a step could be counted twice."""

    def __init__(self, sources: Sequence[LogSource], columns: Mapping[str, str] | None = None) -> None:
        for name in columns or {}:
            if name not in REQUIRED + OPTIONAL:
                raise InputError(
                    f"--column {name}=…: a log's columns are {', '.join(REQUIRED + OPTIONAL)}."
                    + suggestion(name, REQUIRED + OPTIONAL)
                )
        self.sources, self._columns = sources, columns or {}
        self.moves: list[Move] = []
        self.first_seen: list[str] = []  # The file and line of each move's first row.
        self._numbering = _Numbering()

    def __iter__(self) -> Iterator[LogChunk]:
        self._refuse_same_file()
        stamps, unstamped, steps, repeating = [], [], False, None
        for source in self.sources:
            for table in self._tables(source):
                chunk = self._convert(table)
                steps |= chunk.count is None
                if chunk.count is not None and chunk.count.max() > 1 and np.bincount(chunk.move).max() > 1:
                    repeating = source.label
                if chunk.episode is not None and chunk.step is not None:
                    stamps.append(_stamps(chunk.episode, chunk.step))
                elif source.label not in unstamped:
                    unstamped.append(source.label)
                yield chunk
        self._refuse_repeated_steps(stamps)
        if not self.moves:
            logger.warning(f"{self.sources[0].label if self.sources else 'the log'}: it has no rows.")
        if repeating is not None:
            logger.warning(
                f"{repeating}: several rows have the same move, and their `count`s are added up as steps. "
                "If that column means something else, rename it: false counts narrow the intervals."
            )
        if unstamped and (steps or len(self.sources) > 1):
            logger.warning(
                f"{unstamped[0]}: without `episode` and `step` columns, overlap cannot be ruled out. "
                "A step that is counted twice narrows the intervals falsely."
            )

    def _tables(self, source: LogSource) -> Iterator[LogTable]:
        return source.tables(REQUIRED, OPTIONAL, self._columns)

    def _convert(self, table: LogTable) -> LogChunk:
        cells, size = table.columns, len(table.columns["state"])
        keys = zip(*(cells[name] for name in REQUIRED), strict=True)
        move = np.fromiter(map(self._numbering.__getitem__, keys), np.int64, size)
        if len(self._numbering) > len(self.moves):
            numbers, rows = np.unique(move, return_index=True)
            for row in rows[numbers >= len(self.moves)].tolist():
                state, action, target = (table.name(column, row) for column in REQUIRED)
                self.moves.append((state, action, target))
                self.first_seen.append(table.where(row))
        episode = None
        if "episode" in cells:
            hashes = {cell: _episode_hash(cell) for cell in set(cells["episode"])}
            episode = np.fromiter(map(hashes.__getitem__, cells["episode"]), np.int64, size)
        count = table.numbers("count", whole=True) if "count" in cells else None
        if count is not None and episode is not None and "step" in cells and count.max() > 1:
            raise InputError(
                f"{table.where(int(count.argmax()))}: one step of one episode has the count {count.max():g}. "
                "If that column means something else, rename it."
            )
        return LogChunk(
            move=move,
            count=None if count is None else np.minimum(count, 2.0**62).astype(np.int64),
            cost=table.numbers("cost", blanks=True) if "cost" in cells else None,
            episode=episode,
            step=table.numbers("step") if "step" in cells else None,
        )

    def _refuse_same_file(self) -> None:
        seen: dict[bytes, str] = {}
        for source in self.sources if len(self.sources) > 1 else ():
            if (digest := source.digest()) in seen:
                raise InputError(
                    f"{source.label}: the same file as {seen[digest]}. Counting a log twice narrows the "
                    "intervals falsely: give it once."
                )
            seen[digest] = source.label

    def _refuse_repeated_steps(self, stamps: list[Ints]) -> None:
        ordered = np.concatenate([np.zeros(0, dtype=np.int64), *stamps])
        ordered.sort()
        suspects = ordered[1:][ordered[1:] == ordered[:-1]]
        if not len(suspects):
            return
        # Read again to name the rows. Comparing the values also clears a chance collision of stamps.
        seen: dict[tuple[int, float], str] = {}
        for table in (table for source in self.sources for table in self._tables(source)):
            chunk = self._convert(table)
            if chunk.episode is None or chunk.step is None:
                continue
            for row in np.flatnonzero(np.isin(_stamps(chunk.episode, chunk.step), suspects[:1000])).tolist():
                key = (int(chunk.episode[row]), float(chunk.step[row]))
                if key in seen:
                    raise InputError(
                        f"{table.where(row)}: episode {table.columns['episode'][row]!r}, step "
                        f"{table.columns['step'][row]!r} is repeated from {seen[key]}. Counting a step twice "
                        "narrows the intervals falsely: drop the repeat, or give each episode its own name."
                    )
                seen[key] = table.where(row)


def _stamps(episode: Ints, step: Floats) -> Ints:
    """A 64-bit hash of each (episode, step)."""
    bits = (step + 0.0).view(np.int64)
    return episode + (bits ^ (bits >> 32)) * np.int64(0x2545F4914F6CDD1D)
