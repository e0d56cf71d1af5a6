"""Reading the rows of logs into compact arrays."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from psrl_pyomo.errors import InputError, listing, logger, progress, suggestion
from psrl_pyomo.fileio.chunks import EMPTY_NAME, Chunk
from psrl_pyomo.fileio.clocks import Clock, read_clock
from psrl_pyomo.fileio.versions import FORMAT
from psrl_pyomo.logs.checks.findings import Finding
from psrl_pyomo.logs.columns import FLAGS, is_other_column, read_alerts, read_flags
from psrl_pyomo.logs.episode_names import EpisodeCodes
from psrl_pyomo.logs.forms import OPTIONAL, OUR_MARK, Form
from psrl_pyomo.logs.model_tables import ModelAsLogError, is_model, probabilities
from psrl_pyomo.logs.naming import Names
from psrl_pyomo.logs.past_goals import without_rows_past_goals
from psrl_pyomo.logs.repairs import has_closing_rows, with_next_states
from psrl_pyomo.logs.resets import may_have_resets, without_resets
from psrl_pyomo.logs.rows import LogChunk, Roles, joined
from psrl_pyomo.logs.sources import LogSource
from psrl_pyomo.logs.timing import by_time_of_day, date_order, is_time_of_day, reading
from psrl_pyomo.mdp import Space
from psrl_pyomo.numerics.arrays import Floats
from psrl_pyomo.portable.readings import JOINED, Readings, column_key

TELLING_STEPS = 200  # Two files that differ, but have this many steps all alike, are one log.
LONE_ACTION = "logged"  # Of each state, in a log that has no actions.
NO_STATE = ("", "NA")  # What pandas and R leave where there is no next row.

Judge = Callable[[list[str], list[tuple[str, ...]]], Roles]  # It is given each state's name, and its cells.


@dataclass
class _File:
    """One source's rows, as they stand. They have no `step` until all clocks are read."""

    source: LogSource
    numbered: bool
    used: set[str] = field(default_factory=set)
    chunks: list[LogChunk] = field(default_factory=list)
    clocks: list[Clock] = field(default_factory=list)
    parts: list[object] = field(default_factory=list)  # For each chunk, the file that it came from.


class LogReader:
    """Reads some logs once. `states` and `actions` grow as it goes. `findings` are the checks that reading fails.

    `unread` has the headings that look like an ending or a safety cost. With no `space`, a problem is being drafted.
    """

    def __init__(
        self, sources: Sequence[LogSource], readings: Readings, judge: Judge, space: Space | None = None
    ) -> None:
        self.sources, self._columns, self._judge = sources, dict(readings.columns), judge
        for name in self._columns:
            if name not in JOINED + OPTIONAL and (name != "probability" or self._columns[name]):
                raise InputError(
                    f'`columns={{"{name}": …}}`: a log\'s columns are {", ".join(JOINED + OPTIONAL)}.'
                    + suggestion(name, JOINED + OPTIONAL)
                )
        if "reward" not in self._columns and "reward" in self._columns.get("cost", "").casefold():
            self._columns |= {"reward": self._columns["cost"], "cost": ""}
            logger.warning(f"the column {self._columns['reward']!r} is a reward, so the cost is minus its value.")
        self._states = Names(readings, "state", declared=space is not None)
        self._actions = Names(readings, "action", declared=space is not None)
        self._episodes = EpisodeCodes()
        self._needs_action = space is not None and LONE_ACTION not in space.action_index
        self.states, self.actions, self.state_parts = self._states.names, self._actions.names, self._states.parts
        self.findings, self.unread, self._seen = list[Finding](), list[str](), dict[bytes, str]()

    def __iter__(self) -> Iterator[LogChunk]:
        files = [self._read(number, source) for number, source in enumerate(self.sources)]
        timed = [file for file in files if file.clocks]
        order = date_order(
            [one for file in timed for one in file.chunks], [one for file in timed for one in file.clocks]
        )
        if not self.states:
            logger.warning(f"{self.sources[0].label if self.sources else 'the log'}: it has no rows.")
            return
        roles = self._judge(self.states, self.state_parts)
        while files:  # Each file and chunk is let go once it is used, to save memory.
            chunks = self._as_steps(files.pop(0), order, roles)[::-1]
            while chunks:
                chunk = chunks.pop()
                if len(chunk.state):
                    yield chunk

    def _read(self, number: int, source: LogSource) -> _File:
        progress.info("reading %s", source.label)
        form = Form(source, self._columns, self._needs_action)
        file, shares, heading = _File(source, form.numbered), list[Floats](), ""
        self.unread += [name for name in form.unread if name not in self.unread]
        for table in form:
            file.used = file.used or self._usable_columns(source, table)
            file.chunks.append(self._convert(number, table, file.used))
            file.parts.append(table.layout.label)
            if "step" in file.used:
                file.clocks.append(read_clock(table, "step"))
            if "probability" in file.used and file.used.isdisjoint(("episode", "step", "count")):
                shares.append(probabilities(table))
                heading = column_key(table.layout.heading("probability"))
        if shares and is_model(joined(file.chunks), np.concatenate(shares), heading.startswith("probab")):
            raise ModelAsLogError(
                f"{source.label}: this is a table of transitions, and not a log. `psrl import` makes a model of it. "
                'If it is a log, give `columns={"probability": ""}`.'
            )
        return file

    def _as_steps(self, file: _File, order: str, roles: Roles) -> list[LogChunk]:
        chunks, linked = file.chunks, "next_state" in file.used
        if not linked and not file.clocks:
            _refuse_spread_episodes(file)
        if file.clocks:
            chunks = [replace(one, step=reading(clock, order)) for one, clock in zip(chunks, file.clocks, strict=True)]
            chunks = [by_time_of_day(joined(chunks), linked)] if is_time_of_day(file.clocks) else chunks
        if len(self.sources) > 1:
            self._refuse_repeat(file, chunks)
        if not chunks:
            return chunks
        if not linked:
            logger.warning(
                f"{file.source.label}: it has no `next_state`, so each is taken from its episode's next row."
            )
        if not linked or self._ends_with_closing_rows(chunks, roles):
            rows, findings = with_next_states(joined(chunks), roles, np.array([not name for name in self.actions]))
            self.findings += findings
            return [rows]
        if may_have_resets(chunks, roles):
            chunks = [without_resets(joined(chunks), roles)]
        if any(roles.goal[chunk.state].any() for chunk in chunks):
            rows, findings = without_rows_past_goals(joined(chunks), roles)
            self.findings += findings
            return [rows]
        return chunks

    def _ends_with_closing_rows(self, chunks: list[LogChunk], roles: Roles) -> bool:
        """Only there may a row that has the column `next_state` leave it, or its action, empty."""
        if {*NO_STATE}.isdisjoint(self.states) and "" not in self.actions:
            return False
        rows = joined(chunks)
        is_none = np.array([name in NO_STATE for name in self.states]) & ~roles.goal & ~roles.unsafe
        if (
            is_none[rows.target].any()
            and not is_none[rows.state].any()
            and has_closing_rows(rows, is_none[rows.target])
        ):
            return True
        for column, names, codes in (("action", self.actions, rows.action), ("next_state", self.states, rows.target)):
            if "" in names and (empty := codes == names.index("")).any():
                raise InputError(f"{rows.where(int(empty.argmax()))}, `{column}`: {EMPTY_NAME}")
        return False

    def _usable_columns(self, source: LogSource, table: Chunk) -> set[str]:
        used = set(table.columns)
        for column in sorted(used & {"reward", *FLAGS} - set(self._columns)):
            if is_other_column(table, column):
                heading = table.layout.heading(column)
                logger.warning(f"{source.label}: its `{heading}` column holds something else, and is not read.")
                used.remove(column)
        if OUR_MARK in used and ("count" not in used or table.distinct(OUR_MARK)[0] != [str(FORMAT)]):
            used.remove(OUR_MARK)
        if "action" not in used and "action" not in self._columns:
            others = f" Not read: {listing(unused)}." if (unused := table.layout.unused()) else ""
            logger.warning(
                f"{source.label}: it has no `action`, so each state has the one action {LONE_ACTION!r}. "
                f'If a column holds the actions, map it with `columns={{"action": NAME}}`.{others}'
            )
        return used

    def _convert(self, source: int, table: Chunk, used: set[str]) -> LogChunk:
        state, by_episode = self._states.column(table, "state"), "episode" in used
        if "action" in used:
            action = self._actions.column(table, "action", blanks=by_episode)
        else:
            action = np.full(len(state), self._actions.number((LONE_ACTION,)), dtype=np.int32)
        count = table.numbers("count", whole=True) if "count" in used else None
        if count is not None and {"episode", "step"} <= used and count.max() > 1:
            raise InputError(
                f"{table.where(int(count.argmax()))}: one step of one episode has the count {count.max():g}. "
                'If that column means something else, leave it out with `columns={"count": ""}`.'
            )
        cost, reward = (table.numbers(name, blanks=True) if name in used else None for name in ("cost", "reward"))
        return LogChunk(
            source=source,
            state=state,
            action=action,
            target=self._states.column(table, "next_state", blanks=by_episode) if "next_state" in used else state,
            flags=read_flags(table, sorted(used & set(FLAGS))),
            count=None if count is None else np.minimum(count, 2.0**62).astype(np.int64),
            cost=cost if cost is not None or reward is None else -reward,
            reward=reward,
            episode=self._episodes.column(table) if by_episode else None,
            step=None,
            unsafe=read_alerts(table, "unsafe") if "unsafe" in used else None,
            ours=OUR_MARK in used,
            where=table.locator(),
            in_order=table.layout.in_order,
        )

    def _refuse_repeat(self, file: _File, chunks: Sequence[LogChunk]) -> None:
        """By its bytes, and by its steps, which also finds one log in two kinds of file."""
        digests, label = [file.source.digest()], file.source.label
        rows = sum(len(chunk.state) for chunk in chunks)
        if chunks and chunks[0].step is None and (digests[0] is None or rows >= TELLING_STEPS):
            steps = hashlib.sha256()
            for name in ("state", "action", "target", "count", *([] if file.numbered else ["episode"])):
                for column in (getattr(chunk, name) for chunk in chunks):
                    steps.update(b"" if column is None else column.tobytes())
            digests.append(steps.digest())
        for digest in filter(None, digests):
            if digest in self._seen:
                raise InputError(
                    f"{label}: the same file as {self._seen[digest]}. Counting a log twice narrows the "
                    "intervals falsely: give it once."
                )
            self._seen[digest] = label


def _refuse_spread_episodes(file: _File) -> None:
    """With neither `step` nor `next_state`, only one file's rows have an order."""
    if len(set(file.parts)) < 2:
        return
    owners: dict[int, object] = {}
    for part, chunk in zip(file.parts, file.chunks, strict=True):
        assert chunk.episode is not None
        episodes, first_rows = np.unique(chunk.episode, return_index=True)
        for episode, row in zip(episodes.tolist(), first_rows.tolist(), strict=True):
            if owners.setdefault(episode, part) != part:
                raise InputError(
                    f"{chunk.where(row)}: its episode has rows in {owners[episode]} too, and nothing shows their "
                    "order. Add a `step` column."
                )
