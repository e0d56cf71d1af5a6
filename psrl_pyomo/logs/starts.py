"""Finding where logged episodes begin.

A wrong start gives a wrong bound, so each way of counting first steps is held against a fact that no order of the
rows can change: a state is left more often than it is entered only if episodes begin there.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from psrl_pyomo.errors import InputError, listing
from psrl_pyomo.logs.reader import LogChunk, Move
from psrl_pyomo.mdp.space import Floats, Ints

MAX_JOINED_MIDWAY = 10  # Episodes that a count may leave unexplained, as a log can open in the middle of a few.
MAX_CUT_SHARE = 0.1  # With more breaks than this in mid-episode, the rows are taken to be out of order.


class StartFinder:
    """Takes a log's chunks, and then gives the problem's keys for the start."""

    def __init__(self) -> None:
        self._times: Counter[int] = Counter()  # By move.
        self._has_counts = False
        self._firsts: list[np.ndarray] = []  # Columns (episode, step, move): each episode's first in a chunk.
        self._by_step: dict[float, Counter[int]] = {}  # With no episodes: the moves at each chunk's lowest step.
        self._in_episode: Counter[tuple[int, int]] = Counter()  # Neighbouring moves, in episodes with no steps.
        self._in_file: Counter[tuple[int, int]] = Counter()  # Neighbouring moves, in a log with no episodes.

    def add(self, chunk: LogChunk) -> None:
        move, episode, step = chunk.move, chunk.episode, chunk.step
        times = np.ones_like(move) if chunk.count is None else chunk.count
        self._times.update(_totals(move, times))
        self._has_counts |= chunk.count is not None
        if episode is not None and step is not None:
            self._firsts.append(_earliest(np.stack([episode, _sortable(step), move])))
        elif episode is not None and (times == 1).all():
            self._firsts.append(_earliest(np.stack([episode, np.zeros_like(move), move])))
            order = np.argsort(episode, kind="stable")
            neighbours = np.stack([move[order[:-1]], move[order[1:]]])[:, np.diff(episode[order]) == 0]
            self._in_episode.update(zip(*neighbours.tolist(), strict=True))
        elif step is not None:
            lowest = step == step.min()
            self._by_step.setdefault(float(step.min()), Counter()).update(_totals(move[lowest], times[lowest]))
        if episode is None and chunk.count is None:
            self._in_file.update(zip(move[:-1].tolist(), move[1:].tolist(), strict=True))

    def keys(self, moves: Sequence[Move], ended: set[str], notes: list[str]) -> dict[str, Any]:
        surplus = _by_state(moves, self._times) - _by_state(moves, self._times, arriving=True)
        for openings in self._countings(moves, ended, surplus):
            total = openings.total()
            if total and (surplus - openings).total() <= min(MAX_JOINED_MIDWAY, total / 2) and not ended & {*openings}:
                notes.append(
                    f"The start is {listing(openings)}, as counted in {total:,} logged episodes. "
                    "Certificates allow for its uncertainty. If you know the start, give --start."
                )
                return {"start": {state: times / total for state, times in openings.items()}, "start_episodes": total}
        # Counts need not come from episodes, so they can only suggest a start.
        unentered = {move[0] for move in moves} - {move[2] for move in moves}
        if not self._has_counts or len(unentered) != 1 or unentered & ended:
            hint = f" Some may begin at {listing(surplus)}." if surplus else ""
            raise InputError(f"the log does not show where episodes start.{hint} Give --start STATE, or a=0.9,b=0.1.")
        notes.append(f"The start is taken to be {listing(unentered)}, the only state that the log never enters.")
        if others := [state for state in surplus if state not in unentered]:
            notes.append(
                f"The log leaves {listing(others)} more often than it enters, so episodes may begin there too. "
                "If they do, give --start with the probabilities: a certificate holds only for the declared start."
            )
        return {"start": dict.fromkeys(unentered, 1.0)}

    def _countings(self, moves: Sequence[Move], ended: set[str], surplus: Counter[str]) -> Iterator[Counter[str]]:
        """How many episodes begin in each state, by each sign that the log has, the most direct first."""
        if self._firsts and all(moves[a][2] == moves[b][0] for a, b in self._in_episode):
            _, step, move = _earliest(np.concatenate(self._firsts, axis=1))
            everyone = _by_state(moves, Counter(move.tolist()))
            clock = len(np.unique(step)) > max(len(step) / 2, MAX_JOINED_MIDWAY)  # `step` never restarts.
            if len(everyone) == 1 or clock:
                yield everyone
            yield _by_state(moves, Counter(move[step == step.min()].tolist()))
        if self._by_step:
            lowest = _by_state(moves, self._by_step[min(self._by_step)])
            if lowest.total() > MAX_JOINED_MIDWAY:  # Fewer may be the first tick of a clock.
                yield lowest
        yield self._restarts(moves, ended)
        if not self._has_counts:
            yield Counter(dict(surplus.most_common(1)))
            if surplus.total() <= MAX_JOINED_MIDWAY:  # So few give intervals that rule out next to nothing.
                yield surplus

    def _restarts(self, moves: Sequence[Move], ended: set[str]) -> Counter[str]:
        """By the rows that do not begin where the one before ended."""
        after_end, after_cut = Counter[str](), Counter[str]()
        for (a, b), times in self._in_file.items():
            if moves[a][2] != moves[b][0]:
                (after_end if moves[a][2] in ended else after_cut)[moves[b][0]] += times
        if len(after_end + after_cut) > 1 and after_cut.total() > MAX_CUT_SHARE * after_end.total():
            return Counter()
        return Counter({state: times + after_cut[state] for state, times in after_end.items()})


def _by_state(moves: Sequence[Move], times: Counter[int], arriving: bool = False) -> Counter[str]:
    totals: Counter[str] = Counter()
    for move in sorted(times):
        totals[moves[move][2 if arriving else 0]] += times[move]
    return totals


def _totals(move: Ints, times: Ints) -> dict[int, int]:
    return {number: int(total) for number, total in enumerate(np.bincount(move, times).tolist()) if total}


def _sortable(step: Floats) -> Ints:
    """Integers in the order of the steps, which may be fractions."""
    bits = (step + 0.0).view(np.int64)
    return np.where(bits < 0, bits ^ np.int64(2**63 - 1), bits)


def _earliest(rows: np.ndarray) -> np.ndarray:
    """Of columns (episode, step, move), each episode's first."""
    rows = rows[:, np.lexsort((rows[1], rows[0]))]
    return rows[:, np.r_[True, rows[0, 1:] != rows[0, :-1]]]
