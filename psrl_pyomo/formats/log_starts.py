"""Finding where logged episodes begin. A wrong start gives a wrong bound, so row order is used only if it holds up."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from psrl_pyomo.errors import InputError, listing
from psrl_pyomo.formats.log_reader import LogChunk, Move
from psrl_pyomo.mdp.space import Floats, Ints


class StartFinder:
    """Takes a log's chunks, and then gives the problem's keys for the start."""

    def __init__(self) -> None:
        self._times: Counter[int] = Counter()  # By move.
        self._firsts: list[np.ndarray] = []  # Columns (episode, step, move): each episode's first in a chunk.
        self._by_step: dict[float, Counter[int]] = {}  # With no episodes: the moves at each chunk's lowest step.
        self._in_episode: Counter[tuple[int, int]] = Counter()  # Neighbouring moves, in episodes with no steps.
        self._in_file: Counter[tuple[int, int]] = Counter()  # Neighbouring moves, in a log with no episodes.

    def add(self, chunk: LogChunk) -> None:
        move, episode, step = chunk.move, chunk.episode, chunk.step
        times = np.ones_like(move) if chunk.count is None else chunk.count
        self._times.update(_totals(move, times))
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
        openings: Counter[str] = Counter()
        for move, times in sorted((self._marked(moves) or self._restarts(moves, ended)).items()):
            openings[moves[move][0]] += times
        states = list(openings) or sorted({move[0] for move in moves} - {move[2] for move in moves})
        if not states or ended & set(states) or (len(states) > 1 and not openings):
            raise InputError("the log does not show where episodes start. Give --start STATE.")
        if len(states) > 1:
            total = openings.total()
            notes.append(
                f"The start is {listing(states)}, with the frequencies of {total:,} logged episodes. "
                "Certificates allow for their uncertainty. If you know the probabilities, give --start."
            )
            return {"start": {state: times / total for state, times in openings.items()}, "start_episodes": total}
        evidence = "as the log shows" if openings else "the only state that the log never enters"
        notes.append(f"The start is {listing(states)}, {evidence}.")
        if others := [state for state in self._left_more_than_entered(moves) if state not in states]:
            notes.append(
                f"The log leaves {listing(others)} more often than it enters, so episodes may begin there too. "
                "If they do, give --start with the probabilities: a certificate holds only for the declared start."
            )
        return {"start": {states[0]: 1.0}}

    def _marked(self, moves: Sequence[Move]) -> Counter[int]:
        """How many episodes open with each move, by the `episode` and `step` columns."""
        if self._firsts and all(moves[a][2] == moves[b][0] for a, b in self._in_episode):
            _, step, move = _earliest(np.concatenate(self._firsts, axis=1))
            # Leave out episodes that the log joins midway, unless `step` is a clock that never restarts.
            whole = step == step.min()
            return Counter((move[whole] if whole.mean() > 0.5 else move).tolist())
        lowest = self._by_step[min(self._by_step)] if self._by_step else Counter()
        return lowest if lowest.total() > 1 else Counter()

    def _restarts(self, moves: Sequence[Move], ended: set[str]) -> Counter[int]:
        """The same, by the rows that do not begin where the one before ended."""
        restarts: Counter[int] = Counter()
        after_ends = True
        for (a, b), times in self._in_file.items():
            if moves[a][2] != moves[b][0]:
                restarts[b] += times
                after_ends &= moves[a][2] in ended
        # Breaks in mid-episode are cut episodes if all lead to one state, and otherwise rows out of order.
        return restarts if after_ends or len({moves[move][0] for move in restarts}) == 1 else Counter()

    def _left_more_than_entered(self, moves: Sequence[Move]) -> list[str]:
        surplus: Counter[str] = Counter()
        for move, times in self._times.items():
            surplus[moves[move][0]] += times
            surplus[moves[move][2]] -= times
        return list(+surplus)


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
