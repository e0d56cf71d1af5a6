"""Draft a problem from the states, actions and starts that a log shows."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from itertools import compress, product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from psrl_pyomo.errors import InputError, listing, suggestion
from psrl_pyomo.files.problems import offered_actions
from psrl_pyomo.importers.expressions import states_satisfying
from psrl_pyomo.logs.cells import Codes
from psrl_pyomo.logs.checks import check_links
from psrl_pyomo.logs.datasets import declared_states
from psrl_pyomo.logs.episodes import EpisodeCutter, LoggedEpisodes, Roles
from psrl_pyomo.logs.reader import LONE_ACTION, LogReader, Rows
from psrl_pyomo.mdp.names import Vocabulary, case_twins, decimal_mark, parse_number, split_names, undeclared_spellings
from psrl_pyomo.mdp.portable.readings import Readings, bin_names
from psrl_pyomo.mdp.space import Ints, Mask

UNKNOWN_ACTION = "unknown"
FEW_UNKNOWN = 10  # More unexplained departures than this suggest faulty rows, and not episodes joined midway.
ONLY_IF_KNOWN = (
    'Give `start="a=0.9,b=0.1"` only if you know every start and its probability from outside this log: '
    "leaving one out makes the bound too low."
)


def log_document(
    sources: Sequence[Any],
    readings: Readings,
    ends: tuple[Sequence[str], Sequence[str]],
    start: Mapping[str, float],
    assume: Collection[str],
) -> dict[str, Any]:
    """Draft a problem's keys. It has no `support`: that a move was never logged does not show that it cannot happen."""
    reader = LogReader(sources, readings, declared=False, needs_action=False)
    if not reader.batches:
        raise InputError("the log has no rows. Give one with some steps.")
    goal, unsafe = _ends(reader, readings, ends, "unseen" in assume)
    names, numbers = _one_spelling(reader, Vocabulary([*goal, *unsafe, *start]))
    roles = _roles(reader, names, goal, unsafe, start)
    actions = reader.actions.names
    cut = [EpisodeCutter(batch.renumbered(numbers), roles, actions) for batch in reader.batches]
    groups = [one.steps for one in cut if len(one.steps)]
    action_of = undeclared_spellings([set(actions) - {""}], Vocabulary([]))
    moves = [(names[x], action_of[actions[a]], names[y]) for steps in groups for x, a, y in _moves(steps)]
    seen = dict.fromkeys(state for move in moves for state in (move[0], move[2]))
    if "case" not in assume:
        _refuse_twins(reader, [*seen, *goal, *unsafe], dict.fromkeys(action for _, action, _ in moves), set(unsafe))
    notes = ["The states and actions came from a log. Add any that it missed before you rely on a certificate."]
    spaces = set(map(declared_states, sources))
    unlisted = [name for name in unsafe if not (name.isdecimal() and all(int(name) in one for one in spaces))]
    if "unseen" not in assume:
        _refuse_unseen(unlisted, list(filter(None, names)), reader.batches[0].linked)
    if absent := sorted({*goal, *start, *unsafe}.difference(names)):
        notes.append(f"The state {listing(absent)} is not in the log.{suggestion(absent[0], names)}")
    offered, named = offered_actions(move[:2] for move in moves), {*goal, *unsafe}
    if actions == [LONE_ACTION]:
        notes.append(
            f"The log has no `action`, so each state has the one action {LONE_ACTION!r}. "
            'If a column holds the actions, give `columns={"action": NAME}`.'
        )
    if dead_ends := [state for state in seen if state not in offered and state not in named]:
        offered |= {state: [UNKNOWN_ACTION] for state in dead_ends}
        notes.append(
            f"The log never leaves {listing(dead_ends)}, so the worst is assumed there. "
            "If such a state ends the episode, list it as goal or unsafe."
        )
    if start:
        keys: dict[str, Any] = {"start": dict(start)}
    elif broken := [one for cutter in cut for one in cutter.findings if one.check == "links"]:
        raise InputError(str(broken[0]))
    else:
        keys = _start_keys(groups, names, np.isin(names, list(offered)), roles.unsafe, notes)
    keys |= {"states": list(dict.fromkeys([*offered, *unsafe, *goal])), "goal": goal, "unsafe": unsafe}
    return keys | {"actions": offered, "states_from_log": True, "notes": notes}


def _roles(reader: LogReader, names: list[str], goal: list[str], unsafe: list[str], start: Collection[str]) -> Roles:
    """Say what is known of each state. `NA` is a missing value, unless the log leaves it or it is a named end."""
    is_goal, is_unsafe, is_start = (np.isin(names, list(listed)) for listed in (goal, unsafe, start))
    is_missing = "NA" in names and "NA" not in (*_written(reader, "state"), *goal, *unsafe)
    blank = names.index("") if "" in names else -1
    missing = names.index("NA") if is_missing else -1
    return Roles(is_goal & ~is_unsafe, is_unsafe, is_start if start else None, None, blank, missing)


def _written(reader: LogReader, column: str) -> set[str]:
    """Give the names that the rows have as their `state` or as their `landing`."""
    seen = (np.flatnonzero(np.bincount(getattr(batch.rows, column))) for batch in reader.batches)
    return {reader.states.names[state] for states in seen for state in states}


def _ends(
    reader: LogReader, readings: Readings, given: tuple[Sequence[str], Sequence[str]], unseen: bool
) -> tuple[list[str], list[str]]:
    """Find the goals and the unsafe states. One that an expression makes both is unsafe."""
    states = reader.states
    goals, hazards = (_StatePicks(readings, items, states.names) for items in given)
    named = goals.named + hazards.named
    states.require_numbers(named)
    known = Vocabulary(named)
    for name, parts in zip(states.names, states.parts, strict=True):
        begins = next((one for end in range(1, len(parts)) if (one := "_".join(parts[:end])) in hazards.named), None)
        if begins and name not in known.names and not hazards.expressions:
            raise InputError(
                f"{begins!r} is unsafe, and the state {name!r} begins with it. Name that too in `unsafe=`, or add "
                f"an expression such as {readings.headings('state')[0]}={parts[0]}."
            )
    used = _written(reader, "state") | _written(reader, "landing")
    judged = {
        name: parts
        for name, parts in zip(states.names, states.parts, strict=True)
        if name and name in used and known.match(name) not in known.names
    }
    goal, unsafe = goals.names(judged), hazards.names(judged, unseen)
    harmful = set(unsafe) if goals.expressions or hazards.expressions else set()
    return [name for name in goal if name not in harmful], unsafe


def _one_spelling(reader: LogReader, declared: Vocabulary) -> tuple[list[str], Codes]:
    """Give the states, each in one spelling, and the number among them of each name as it was written."""
    written = reader.states.names
    columns = [_written(reader, "state"), _written(reader, "landing")]
    spelling, index = undeclared_spellings(columns, declared), dict[str, int]()
    numbers = np.array([index.setdefault(spelling.get(name, name), len(index)) for name in written], dtype=np.int32)
    return list(index), numbers


def _moves(steps: Rows) -> list[tuple[int, int, int]]:
    """List each move once, in the order of its first row."""
    import pyarrow as pa

    actions, states = int(steps.pair.max()) + 1, int(steps.landing.max()) + 1
    keys = (steps.state.astype(np.int64) * actions + steps.pair) * states + steps.landing
    in_place = (steps.origin[1:] > steps.origin[:-1]).all()
    keys = pa.array(keys if in_place else keys[np.argsort(steps.origin, kind="stable")]).unique().to_pylist()
    return [(*divmod(key // states, actions), key % states) for key in keys]


def _refuse_twins(reader: LogReader, states: Sequence[str], actions: Collection[str], unsafe: Collection[str]) -> None:
    """Refuse names that differ only in case, also where they are one of a name's several parts."""
    parts = (
        {own[place]: None for own in names.parts if len(own) > max(place, 1)}
        for names in (reader.states, reader.actions)
        for place in range(max(map(len, names.parts)))
    )
    for names in (dict.fromkeys(states), actions, *parts):
        for one, other in case_twins(names):
            if one not in unsafe or other not in unsafe:
                raise InputError(
                    f"there are both {one!r} and {other!r}, which may be one name or two. Spell it one way"
                    f"{', or name both in `unsafe=`' if one in unsafe or other in unsafe else ''}. "
                    'If they do differ, give `assume="case"`.'
                )


def _refuse_unseen(unsafe: list[str], seen: list[str], linked: bool) -> None:
    """Refuse an unsafe state that the log does not show, as a slip in its name would hide the accidents."""
    known = set(seen)
    if absent := [name for name in unsafe if name not in known]:
        lacking = "" if linked else " It has no `next_state`, so each episode needs a last row for where it ended."
        raise InputError(
            f"the unsafe state {listing(absent)} is not in the log, which has {listing(seen, 12)}.{lacking}"
            f"{suggestion(absent[0], seen)} Name the accidents as the log does. Only if that accident never happened, "
            'give `assume="unseen"`.'
        )


def _start_keys(
    groups: Sequence[Rows], names: Sequence[str], acting: Mask, unsafe: Mask, notes: list[str]
) -> dict[str, Any]:
    """Count where episodes begin. One whose first row may not be its first step may have begun anywhere."""
    seen, unknown = np.zeros(len(names), dtype=np.int64), 0
    for steps in groups:
        if steps.opens is None:
            return _start_by_flow(groups, names, unsafe, notes)
        episodes = LoggedEpisodes(steps, acting, None)
        if (finding := check_links(episodes, unsafe)) is not None:
            raise InputError(f"the log does not show where episodes start, as {finding} {ONLY_IF_KNOWN}")
        state, doubtful = episodes.state, episodes.doubtful
        if episodes.ticks is None:  # Nothing speaks against an opening in a state where others begin, or in a tiny log.
            doubtful = doubtful & ~np.isin(state, state[~doubtful]) & (len(state) > FEW_UNKNOWN)
        seen += np.bincount(state[episodes.fair_sample & ~doubtful], minlength=len(names))
        unknown += int(doubtful.sum())
    if not seen.any() or seen[unsafe].any():
        raise InputError(
            f"the log does not show where episodes start. Each must begin in a living state. {ONLY_IF_KNOWN}"
        )
    return _counted_start(seen, unknown, names, notes)


def _counted_start(seen: Ints, unknown: int, names: Sequence[str], notes: list[str]) -> dict[str, Any]:
    total, start = int(seen.sum()), {names[state]: int(seen[state]) for state in np.flatnonzero(seen).tolist()}
    joined = f" and {unknown:,} more that may have begun anywhere" if unknown else ""
    notes.append(
        f"The start is {listing(start)}, as counted in {total:,} logged episodes{joined}. "
        "Certificates allow for its uncertainty."
    )
    shares = {state: times / total for state, times in start.items()}
    return {"start": shares, "start_episodes": total, "unknown_starts": unknown}


def _start_by_flow(groups: Sequence[Rows], names: Sequence[str], unsafe: Mask, notes: list[str]) -> dict[str, Any]:
    """Find the start of rows in no order. A state is left more often than entered only if episodes begin there."""
    left, entered = (
        np.sum([np.bincount(getattr(steps, key), steps.count, len(names)) for steps in groups], axis=0)
        for key in ("state", "landing")
    )
    surplus = np.maximum(left - entered, 0).astype(np.int64)
    seen = surplus * (np.arange(len(names)) == surplus.argmax())
    unknown = int(surplus.sum() - seen.sum())
    clear = seen.any() and not seen[unsafe].any() and unknown <= min(FEW_UNKNOWN, seen.sum() / 2)
    if all(steps.count is None for steps in groups):
        if clear:
            return _counted_start(seen, unknown, names, notes)
    elif len(unentered := np.flatnonzero((left > 0) & (entered == 0) & ~unsafe)) == 1:
        by_pair = [np.bincount(steps.state * (steps.pair.max() + 1) + steps.pair, steps.count) for steps in groups]
        visits = np.concatenate(by_pair)
        if np.count_nonzero(surplus) == 1 or len(np.unique(visits[visits > 0])) == 1:
            notes.append(f"The start is taken to be {names[unentered[0]]!r}, the only state that the log never enters.")
            return {"start": {names[unentered[0]]: 1.0}}
    sources = listing(np.array(names)[surplus > 0].tolist())
    hint = f" It leaves {sources} more often than it enters, so episodes begin there or rows were dropped."
    cure = "Export it with `episode` and `step` columns."
    raise InputError(
        f"the log does not show where episodes start.{hint if surplus.any() else ''} {cure} {ONLY_IF_KNOWN}"
    )


class _StatePicks:
    """The items of `goal=` or `unsafe=`: the states that are `named`, and the `expressions` that pick more."""

    def __init__(self, readings: Readings, items: Sequence[str], states: Sequence[str]) -> None:
        self._readings = readings
        self._headings = readings.headings("state")
        of_columns = bool(readings.bins) or len(self._headings) > 1
        column = _mention(self._headings[0])  # With one plain column, `x=0` may be a state's name.
        comparing = "[<>=]" if of_columns else rf"{column}\s*[<>=!]|[<>=]\s*{column}"
        known = Vocabulary(states)
        self.expressions = [item for item in items if item not in known.names and re.search(comparing, item)]
        self.named = split_names([item for item in items if item not in self.expressions], known.names)
        if len(self._headings) > 1:
            self.named = list(map(known.match, self.named))
        for heading, expression in product(self._headings, self.expressions):
            if (edges := readings.edges(heading)) is not None:
                _require_edges(heading, edges, expression)

    def names(self, judged: Mapping[str, tuple[str, ...]], unseen: bool = False) -> list[str]:
        """List the states that are picked. `judged` has the cells of those that no list names outright.

        With `unseen`, an expression that picks none becomes a state itself.
        """
        found = list(self.named)
        width = min(map(len, judged.values()), default=0)  # A last `next_state` may lack some of the columns.
        for expression in self.expressions:
            if lacked := [one for one in self._headings[width:] if judged and re.search(_mention(one), expression)]:
                short = listing(name for name, parts in judged.items() if len(parts) == width)
                raise InputError(
                    f"the state {short} has no {lacked[0]!r}, so {expression!r} cannot judge it. Give `next_state` "
                    "that column too, or name the state itself in `unsafe=` or `goal=`."
                )
            columns = {one: self._values(at, judged, expression) for at, one in enumerate(self._headings[:width])}
            picked = list(compress(judged, states_satisfying(expression, columns, len(judged), numbered=False)))
            if not picked and not unseen:
                raise InputError(
                    f"no state of the log satisfies {expression!r}. It has {listing(judged, 4)}. Correct it. Only if "
                    'it is an accident that never happened, give `assume="unseen"`.'
                )
            found += picked or [expression]
        return list(dict.fromkeys(found))

    def _values(self, place: int, states: Mapping[str, tuple[str, ...]], expression: str) -> NDArray:
        """Give a column's values: numbers if all are, and else words. A bin stands for its lower edge."""
        heading, cells = self._headings[place], [parts[place] for parts in states.values()]
        if (edges := self._readings.edges(heading)) is not None:
            lowest = dict(zip(bin_names(edges), (-math.inf, *edges), strict=True))
            return np.array([lowest[cell] for cell in cells])
        mark, numbers = decimal_mark(cells), dict[str, float]()
        for cell in dict.fromkeys(cells):
            with suppress(InputError):
                numbers[cell] = parse_number(cell, mark)
        if not (unread := [name for name, cell in zip(states, cells, strict=True) if cell not in numbers]):
            return np.array([numbers[cell] for cell in cells])
        by_word = rf"""{_mention(heading)}\s*[=!]?=\s*(?:["']|[^\W\d])"""
        if len(re.findall(_mention(heading), expression)) > len(re.findall(by_word, expression)):
            raise InputError(
                f"a reading of {heading!r} is {states[unread[0]][place]!r}, which is not a finite number, so "
                f"{expression!r} cannot judge it. Correct it, or name {listing(unread)} in `unsafe=` or `goal=`. If "
                f'the column holds labels, compare it with one in quotes, as in {heading}="1".'
            )
        return np.array(cells)


def _mention(heading: str) -> str:
    """Give a pattern for the heading as a whole word, in quotes or not."""
    return rf'(?<![\w.])"?{re.escape(heading)}"?(?![\w.])'


def _require_edges(heading: str, edges: Sequence[float], expression: str) -> None:
    """Refuse any test of a binned reading but `<` or `>=` at an edge. It would call some unsafe readings safe."""
    test = r"(?:\s*(?:<|>=)\s*(-?[\d.]+(?:[eE][+-]?\d+)?)\s*(?=$|[&|,)]))?"
    for found in re.finditer(_mention(heading) + test, expression):
        alone = re.search(r"(^|[&|,(!])\s*$", expression[: found.start()])
        if not alone or found[1] is None or parse_number(found[1]) not in edges:
            raise InputError(
                f"{expression!r} would cut through a bin of {heading!r}. A bin holds its lower edge, so compare "
                f"with < or >= at an edge, as in {heading}>={edges[-1]:g}."
            )
