"""Streaming the rows of logs into compact arrays."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from psrl_pyomo.errors import InputError, logger, suggestion
from psrl_pyomo.fileio.versions import FORMAT
from psrl_pyomo.logs.columns import FLAGS, is_other_column, read_flags
from psrl_pyomo.logs.episode_names import EpisodeCodes
from psrl_pyomo.logs.sources import LogSource, LogTable
from psrl_pyomo.mdp.space import Floats, Ints

REQUIRED = ("state", "action", "next_state")
OPTIONAL = ("count", "cost", "reward", "episode", "step", *FLAGS)
OUR_MARK = "format"  # Only the tables that we wrote have this column.
Numbers32 = NDArray[np.int32]


@dataclass(frozen=True)
class LogChunk:
    """Some rows of a log. States and actions are numbers into the reader's lists of names."""

    source: int
    state: Numbers32
    action: Numbers32
    target: Numbers32
    flags: NDArray[np.int8]
    count: Ints | None
    cost: Floats | None
    reward: Floats | None  # From its own column, or else minus the cost.
    episode: Ints | None
    step: Floats | None
    ours: bool
    where: Callable[[int], str]


class _Numbering(dict[str, int]):
    """Cells as written, numbered as they first come."""

    def __init__(self) -> None:
        self.names: list[str] = []

    def __missing__(self, cell: str) -> int:
        self[cell] = len(self)
        return self[cell]

    def column(self, table: LogTable, column: str) -> Numbers32:
        cells = table.columns[column]
        numbers = np.fromiter(map(self.__getitem__, cells), np.int32, len(cells))
        if len(self) > len(self.names):
            found, rows = np.unique(numbers, return_index=True)
            self.names += [table.name(column, row) for row in rows[found >= len(self.names)].tolist()]
        return numbers


class LogReader:
    """Reads some logs once. `states` and `actions` grow as it goes, and may list a name more than once."""

    def __init__(self, sources: Sequence[LogSource], columns: Mapping[str, str] | None = None) -> None:
        self.sources, self._columns = sources, dict(columns or {})
        for name in self._columns:
            if name not in REQUIRED + OPTIONAL:
                raise InputError(
                    f"--column {name}=…: a log's columns are {', '.join(REQUIRED + OPTIONAL)}."
                    + suggestion(name, REQUIRED + OPTIONAL)
                )
        if "reward" not in self._columns and "reward" in self._columns.get("cost", "").casefold():
            self._columns |= {"reward": self._columns["cost"], "cost": ""}
            logger.warning(f"the column {self._columns['reward']!r} is a reward, so the cost is minus its value.")
        self._states, self._actions, self._episodes = _Numbering(), _Numbering(), EpisodeCodes()
        self.states, self.actions = self._states.names, self._actions.names

    def __iter__(self) -> Iterator[LogChunk]:
        self._refuse_same_file()
        for number, source in enumerate(self.sources):
            used: set[str] | None = None
            for table in source.tables(REQUIRED, (*OPTIONAL, OUR_MARK), self._columns):
                used = used or self._usable_columns(source, table)
                yield self._convert(number, table, used)
        if not self.states:
            logger.warning(f"{self.sources[0].label if self.sources else 'the log'}: it has no rows.")

    def _usable_columns(self, source: LogSource, table: LogTable) -> set[str]:
        used = set(table.columns)
        for column in sorted(used & {"reward", *FLAGS} - set(self._columns)):
            if is_other_column(table, column):
                logger.warning(f"{source.label}: its `{column}` column holds something else, and is not read.")
                used.remove(column)
        if OUR_MARK in used and ("count" not in used or set(table.columns[OUR_MARK]) != {str(FORMAT)}):
            used.remove(OUR_MARK)
        return used

    def _convert(self, source: int, table: LogTable, used: set[str]) -> LogChunk:
        state = self._states.column(table, "state")
        action, target = self._actions.column(table, "action"), self._states.column(table, "next_state")
        count = table.numbers("count", whole=True) if "count" in used else None
        if count is not None and {"episode", "step"} <= used and count.max() > 1:
            raise InputError(
                f"{table.where(int(count.argmax()))}: one step of one episode has the count {count.max():g}. "
                "If that column means something else, leave it out with --column count=."
            )
        cost, reward = (table.numbers(name, blanks=True) if name in used else None for name in ("cost", "reward"))
        return LogChunk(
            source=source,
            state=state,
            action=action,
            target=target,
            flags=read_flags(table, sorted(used & set(FLAGS)), len(state)),
            count=None if count is None else np.minimum(count, 2.0**62).astype(np.int64),
            cost=cost if cost is not None or reward is None else -reward,
            reward=reward if reward is not None or cost is None else -cost,
            episode=self._episodes.column(table.columns["episode"]) if "episode" in used else None,
            step=table.numbers("step") if "step" in used else None,
            ours=OUR_MARK in used,
            where=table.locator(),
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
