"""The shapes that a log's table may have, each given as chunks with a row for each step."""

from collections.abc import Iterator, Mapping
from itertools import chain

from psrl_pyomo.fileio.chunks import Chunk
from psrl_pyomo.fileio.headers import NoHeaderError, Wanted
from psrl_pyomo.logs.columns import FLAGS
from psrl_pyomo.logs.episode_rows import as_steps, holds_episodes
from psrl_pyomo.logs.sources import LogSource
from psrl_pyomo.logs.unused import name_unused
from psrl_pyomo.portable.readings import JOINED

OPTIONAL = ("count", "cost", "reward", "episode", "step", *FLAGS, "unsafe")
OUR_MARK = "format"  # Only the tables that we wrote have this column.
FOLLOWING = ("next_state", "episode")  # Either shows where a step led.


class Form:
    """`unread` has the headings that look as if they matter. With `numbered`, we gave the episodes their names."""

    def __init__(self, source: LogSource, columns: Mapping[str, str], needs_action: bool) -> None:
        optional = ("next_state", *OPTIONAL, OUR_MARK, "probability")
        required = [("state", "action")] if needs_action or columns.get("action") else [("state", "action"), ("state",)]
        shapes = [
            Wanted(required[0], optional, columns, FOLLOWING),
            Wanted((*JOINED, "count", OUR_MARK), optional[1:]),  # Our counts have our headings, and binned names.
            Wanted(required[0], optional, columns),
            *(Wanted(names, optional, columns, one_of) for names in required[1:] for one_of in (FOLLOWING, ())),
        ]
        self._source, self.unread, self.numbered = source, list[str](), False
        faults = []
        for wanted in shapes:
            chunks = source.chunks(wanted)
            try:
                first = next(chunks, None)
            except NoHeaderError as fault:
                faults.append(fault)
                continue
            self._by_episode = first is not None and holds_episodes(first)
            if first is None or self._by_episode or not first.columns.keys().isdisjoint(FOLLOWING):
                self._chunks = chain([first] if first else [], chunks)
                self.unread = name_unused(first, columns) if first else []
                self.numbered = self._by_episode and "episode" not in first.columns  # type: ignore[union-attr]
                return
        raise faults[0]

    def __iter__(self) -> Iterator[Chunk]:
        for chunk in self._chunks:
            yield as_steps(chunk, f"{chunk.layout.label} {id(self._source)}:") if self._by_episode else chunk
