"""Drafting a problem from the states and actions that logs show."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from psrl_pyomo.errors import InputError, listing, log
from psrl_pyomo.formats.log_reader import LogChunk, LogReader
from psrl_pyomo.formats.memory import collector_paused
from psrl_pyomo.formats.names import Vocabulary, lookalike, split_names, undeclared_spellings
from psrl_pyomo.formats.text import PathLike

UNKNOWN_ACTION = "unknown"


def log_document(
    paths: Sequence[PathLike],
    columns: Mapping[str, str] | None,
    goal: Sequence[str],
    unsafe: Sequence[str],
    start: Mapping[str, float],
) -> dict[str, Any]:
    """It has no `support`: that a move was never logged does not show that it cannot happen."""
    reader, openings = LogReader(paths, columns), _Openings()
    with collector_paused():
        for chunk in reader:
            openings.add(chunk)
    if not reader.moves:
        raise InputError("the log has no rows. Give one with some steps.")
    sources, actions, targets = (set(column) for column in zip(*reader.moves, strict=True))
    goal, unsafe = (split_names(names, sources | targets) for names in (goal, unsafe))
    state_of = undeclared_spellings([sources, targets], Vocabulary([*goal, *unsafe, *start]))
    action_of = undeclared_spellings([actions], Vocabulary([]))
    moves = [(state_of[state], action_of[action], state_of[target]) for state, action, target in reader.moves]
    seen = dict.fromkeys(state for move in moves for state in (move[0], move[2]))
    for name in (name for name in (*goal, *unsafe, *start) if name not in seen):
        if twin := lookalike(name, (state for state in seen if state not in {*goal, *unsafe})):
            raise InputError(f"state {name!r} is not in the log. Did you mean {twin!r}?")
        log.warning(f"state {name!r} is not in the log. Check its spelling against {listing(seen)}.")
    offered: dict[str, list[str]] = {}
    for state, action in dict.fromkeys(move[:2] for move in moves):
        if state in goal:
            raise InputError(f"the log goes on from the goal {state!r}. Drop those rows, or name another goal.")
        offered.setdefault(state, []).append(action)
    notes = ["The states and actions came from a log. Add any that it missed before you rely on a certificate."]
    if dead_ends := [state for state in seen if state not in {*offered, *goal, *unsafe}]:
        offered |= {state: [UNKNOWN_ACTION] for state in dead_ends}
        notes.append(
            f"The log never leaves {listing(dead_ends)}, so the worst is assumed there. "
            "If such a state ends the episode, list it as goal or unsafe."
        )
    shares = dict(start) or openings.shares(moves, {*goal, *unsafe}, notes)
    return {
        "start": {state: share / sum(shares.values()) for state, share in shares.items()},
        "goal": list(goal),
        "unsafe": list(unsafe),
        "actions": offered,
        "states_from_log": True,
        "notes": notes,
    }


class _Openings:
    """Finds where the logged episodes begin."""

    def __init__(self) -> None:
        self._firsts: list[np.ndarray] = []
        self._follows: set[tuple[int, int]] = set()
        self._last = -1

    def add(self, chunk: LogChunk) -> None:
        if chunk.episode is not None:
            step = np.zeros(len(chunk.move)) if chunk.step is None else chunk.step
            self._firsts.append(_earliest(np.stack([chunk.episode, step.astype(np.int64), chunk.move])))
        elif chunk.step is not None:
            first = chunk.step == chunk.step.min()
            self._firsts.append(
                np.stack([np.full(first.sum(), -1), chunk.step[first].astype(np.int64), chunk.move[first]])
            )
        elif chunk.count is None:
            self._follows |= set(zip([self._last, *chunk.move[:-1].tolist()], chunk.move.tolist(), strict=True))
            self._last = int(chunk.move[-1])

    def shares(self, moves: list[tuple[str, str, str]], ended: set[str], notes: list[str]) -> dict[str, float]:
        shares: dict[str, float] = {}
        if self._firsts:
            firsts = np.concatenate(self._firsts, axis=1)
            firsts = firsts if (firsts[0] == -1).all() else _earliest(firsts)
            opening = firsts[2, firsts[1] == firsts[1].min()]  # Not episodes that the log joins midway.
            for move, times in zip(*np.unique(opening, return_counts=True), strict=True):
                shares[moves[move][0]] = shares.get(moves[move][0], 0.0) + float(times)
        else:
            acting = {move[0] for move in moves}
            restarts = {moves[b][0] for a, b in self._follows if a >= 0 and moves[a][2] in ended - acting}
            sources = restarts or acting - {move[2] for move in moves}
            shares = dict.fromkeys(sources, 1.0) if len(sources) == 1 else {}
        if not shares or ended & set(shares):
            raise InputError("the log does not show where episodes start. Give --start STATE.")
        notes.append(
            f"The start is {listing(shares)}, as the log shows."
            + (" Its probabilities are the log's frequencies, which certificates take as exact." * (len(shares) > 1))
        )
        return shares


def _earliest(rows: np.ndarray) -> np.ndarray:
    """Of columns (episode, step, move), each episode's first."""
    rows = rows[:, np.lexsort((rows[1], rows[0]))]
    return rows[:, np.r_[True, rows[0, 1:] != rows[0, :-1]]]
