"""The shapes that a log's table may have, each given as chunks with a row for each step.

- With no `next_state`, it is taken from the episode's next row. So each episode needs a last row for the state in which
  it ends, whose action may be empty. Any other row has the action that was taken in its state.
- With no `action`, each state has the one action `logged`, which is enough for `certify PROBLEM logged`.
- With a row for each episode, the lists in its cells are its steps. With one state more than actions, the last state is
  where it ended.
- Rows that go on past a goal are dropped, with a warning. The check `links` fails if an accident among them may have
  come before the goal, or may belong to a further episode under the same name.
- A vector environment's dummy step after each ending is dropped, with a warning.
"""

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
        first, later = _opened(source, columns, needs_action)
        self._label, self._chunks = source.label, chain([first] if first else [], later)
        self._by_episode = first is not None and holds_episodes(first)
        self.unread = [] if first is None else name_unused(first, columns)
        self.numbered = first is not None and self._by_episode and "episode" not in first.columns

    def __iter__(self) -> Iterator[Chunk]:
        for chunk in self._chunks:
            yield as_steps(chunk, f"{self._label} {chunk.layout.label}") if self._by_episode else chunk


def _opened(source: LogSource, columns: Mapping[str, str], needs_action: bool) -> tuple[Chunk | None, Iterator[Chunk]]:
    """The first chunk and the later ones, under the first header that fits. Fuller ones are tried first."""
    optional = ("next_state", *OPTIONAL, OUR_MARK, "probability")
    headers = [
        Wanted(("state", "action"), optional, columns, FOLLOWING),
        Wanted((*JOINED, "count", OUR_MARK), optional[1:]),  # Our counts have our headings, and binned names.
        Wanted(("state", "action"), optional, columns),
    ]
    if not needs_action and not columns.get("action"):
        headers += [Wanted(("state",), optional, columns, FOLLOWING), Wanted(("state",), optional, columns)]
    faults = []
    for wanted in headers:
        chunks = source.chunks(wanted)
        try:
            first = next(chunks, None)
        except NoHeaderError as fault:
            faults.append(fault)
            continue
        if first is None or not first.columns.keys().isdisjoint(FOLLOWING) or holds_episodes(first):
            return first, chunks
    raise faults[0]
