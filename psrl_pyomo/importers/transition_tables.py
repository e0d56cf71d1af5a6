"""A problem from a table with a row for each transition."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from psrl_pyomo.errors import InputError, listing, logger
from psrl_pyomo.fileio.headers import NoHeaderError
from psrl_pyomo.fileio.names import Vocabulary, split_names, undeclared_spellings, visible
from psrl_pyomo.fileio.numbers import MAX_ROUNDING_GAP
from psrl_pyomo.formats.rows import Rows, csv_rows
from psrl_pyomo.logs.reader import LONE_ACTION
from psrl_pyomo.portable.readings import JOINED

STATE_COLUMNS = ("state", "next_state")


def table_document(
    table: Any, columns: Mapping[str, str], goal: Sequence[str], unsafe: Sequence[str], start: Mapping[str, float]
) -> dict[str, Any]:
    rows = _moves(table, columns)
    totals = defaultdict[tuple[str, ...], float](float)
    for *move, share in zip(*rows.names.values(), rows.numbers.tolist(), strict=True):
        totals[tuple(move)] += share
    if (most := max(totals.values(), default=0)) > 1 + MAX_ROUNDING_GAP:
        raise InputError(
            f"the probabilities of one move add up to {most:g}. If this is a log, and they are those of its "
            'actions, give `columns={"probability": ""}`.'
        )
    goal, unsafe = (split_names(names, {*rows.names["state"], *rows.names["next_state"]}) for names in (goal, unsafe))
    declared = Vocabulary([*goal, *unsafe, *start])
    spelling = undeclared_spellings([set(rows.names[key]) for key in STATE_COLUMNS], declared)
    sources, targets = ([spelling[name] for name in rows.names[key]] for key in STATE_COLUMNS)
    states = set(spelling.values())
    if strays := [name for name in (*goal, *unsafe) if name not in states]:
        raise InputError(
            f"it has no state {listing(strays)}. Its states are {listing(dict.fromkeys(sources + targets))}."
        )
    moving = {x for x, y, share in zip(sources, targets, rows.numbers, strict=True) if x != y and share}
    ended = {*goal, *(name for name in unsafe if name not in moving)}  # Many tools need a loop at each end.
    notes = []
    if not start:
        entered = {y for x, y in zip(sources, targets, strict=True) if x != y}
        unentered = set(sources) - ended - entered
        if len(unentered) != 1:
            raise InputError("a table of transitions does not show where episodes start. Give `start=`.")
        start = dict.fromkeys(unentered, 1.0)
        notes.append(f"The start is taken to be {listing(start)}, the only state that no other leads to.")
    kept = [row for row, state in enumerate(sources) if state not in ended]
    moves = replace(rows, names=rows.names | {"state": sources, "next_state": targets}).select(kept)
    return {"start": dict(start), "goal": list(goal), "unsafe": list(unsafe), "transitions": moves, "notes": notes}


def _moves(table: Any, columns: Mapping[str, str]) -> Rows:
    """A Markov chain's table has no actions."""
    try:
        rows = csv_rows(table, JOINED, "probability", renamed=columns)
    except NoHeaderError:
        if columns.get("action"):
            raise
        rows = csv_rows(table, STATE_COLUMNS, "probability", renamed=columns)
        logger.warning(f"it has no `action`, so each state has the one action {LONE_ACTION!r}.")
        actions = [LONE_ACTION] * len(rows.numbers)
        return replace(rows, names={"state": rows.names["state"], "action": actions} | rows.names)
    looks: dict[str, str] = {}
    actions = [looks.setdefault(visible(action), action) for action in rows.names["action"]]
    return replace(rows, names=rows.names | {"action": actions})
