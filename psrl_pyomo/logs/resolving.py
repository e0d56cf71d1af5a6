"""Matching a log's names to a problem's states and pairs, and relabelling its steps."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.names import Vocabulary
from psrl_pyomo.fileio.text import located
from psrl_pyomo.logs.columns import TERMINATED
from psrl_pyomo.logs.reader import LogReader
from psrl_pyomo.logs.rows import LogChunk
from psrl_pyomo.mdp import TableTask
from psrl_pyomo.mdp.relabelling import REWARD_TOLERANCE, Relabeller
from psrl_pyomo.mdp.space import UNSAFE_PREFIX
from psrl_pyomo.numerics.arrays import Ints, Mask

NO_REWARD_MARKED = math.inf  # Stands for any reward that no rule names.


class Resolver:
    """`doubts` has the first row of each way in which a rule on rewards could not be applied."""

    def __init__(self, task: TableTask, relabeller: Relabeller, reader: LogReader) -> None:
        space = task.space
        self._task, self._relabeller, self._reader = task, relabeller, reader
        self._vocabularies = Vocabulary(space.states), Vocabulary(space.pair_action)
        self._states = self._actions = np.zeros(0, dtype=np.int64)
        self.doubts: dict[str, str] = {}
        self.saw_relabelled = False
        self._flagged, self._harmed = dict[tuple[int, int], str](), set[tuple[int, int]]()

    def resolve(self, chunk: LogChunk) -> tuple[Ints, Ints, Ints, Ints]:
        """Each row's state, pair, landing and target."""
        space = self._task.space
        self._states = _extended(self._states, self._reader.states, self._vocabularies[0], space.state_index)
        self._actions = _extended(self._actions, self._reader.actions, self._vocabularies[1], space.action_index)
        state, landing = self._states[chunk.state], self._states[chunk.target]
        if len(self._states) * len(self._actions) <= len(state):  # Then a table of them all is quicker than a search.
            table = space.find_pairs(
                *(grid.ravel() for grid in np.meshgrid(self._states, self._actions, indexing="ij"))
            )
            pair = table.astype(np.int32)[chunk.state * len(self._actions) + chunk.action]
        else:
            pair = space.find_pairs(state.astype(np.int64), self._actions[chunk.action])
        if (unknown := pair < 0).any():
            row = int(unknown.argmax())
            with located(chunk.where(row)):
                space.pair(self._name(chunk.state[row]), self._reader.actions[chunk.action[row]])
        target = self._relabelled(chunk, pair, landing)
        if (outside := self._task.support.outside(pair, target) & (chunk.count is None or chunk.count > 0)).any():
            with located(chunk.where(int(outside.argmax()))):
                self._task.support.require(pair[outside], target[outside])
        self._note_flags(chunk, space.unsafe[state] | space.unsafe[target])
        return state, pair, landing if target is landing else np.where(landing < 0, target, landing), target

    def _note_flags(self, chunk: LogChunk, harmed: Mask) -> None:
        """A column `unsafe` may speak of the step or of its whole episode, so it is held against the episode."""
        if chunk.unsafe is None:
            return
        episode = np.full(len(harmed), -1) if chunk.episode is None else chunk.episode
        if chunk.episode is not None:
            self._harmed.update((chunk.source, code) for code in np.unique(episode[harmed]).tolist())
        rows = np.flatnonzero(chunk.unsafe & ~harmed)
        for row in rows[np.unique(episode[rows], return_index=True)[1]].tolist():
            self._flagged.setdefault((chunk.source, int(episode[row])), chunk.where(row))

    def unexplained_flags(self) -> list[str]:
        """Where the log says unsafe, and the problem sees no accident."""
        return [place for episode, place in self._flagged.items() if episode not in self._harmed]

    def _name(self, number: int) -> str:
        return self._vocabularies[0].match(self._reader.states[number])

    def _relabelled(self, chunk: LogChunk, pair: Ints, landing: Ints) -> Ints:
        space, relabeller = self._task.space, self._relabeller
        terminated, marked = chunk.flags & TERMINATED > 0, self._marked(chunk, pair)
        is_special = marked | (landing < 0)
        if terminated.any():
            is_special |= terminated & space.acting[landing]
        special = np.flatnonzero(is_special)
        target = landing.copy() if len(special) else landing
        for row, rows in _alike(special, chunk.target, marked, terminated):
            with located(chunk.where(row)):
                name = self._name(chunk.target[row])
                arrival = relabeller.arrival(name, bool(marked[row]), bool(terminated[row]))
                target[rows] = space.state(name) if arrival is None else arrival  # A check finds those left so.
        return target

    def _marked(self, chunk: LogChunk, pair: Ints) -> Mask:
        relabeller, marked = self._relabeller, np.zeros(len(pair), dtype=bool)
        self.saw_relabelled |= chunk.ours
        if not relabeller.rules or chunk.ours:
            return marked
        given = np.full(len(pair), np.nan) if chunk.cost is None else -chunk.cost
        given = given if chunk.reward is None else chunk.reward
        reward = np.where(np.isnan(given), np.nan, NO_REWARD_MARKED)
        for value in relabeller.rewards:
            reward[np.isclose(given, value, REWARD_TOLERANCE, 0)] = value
            if value and (mirrored := np.isclose(given, -value, REWARD_TOLERANCE, 0)).any():
                self.doubts.setdefault("sign", chunk.where(int(mirrored.argmax())))
        if relabeller.rewards and chunk.count is not None and chunk.count.max() > 1:
            self.doubts.setdefault("means", chunk.where(int(chunk.count.argmax())))
        for row, rows in _alike(np.arange(len(pair)), pair, chunk.target, reward.view(np.int64)):
            name = self._name(chunk.target[row])
            self.saw_relabelled |= name.startswith(UNSAFE_PREFIX)
            try:
                marked[rows] = relabeller.marks(int(pair[row]), name, float(reward[row]))
            except InputError:
                self.doubts.setdefault("missing", chunk.where(row))
        return marked


def _extended(found: NDArray, names: list[str], vocabulary: Vocabulary, index: Mapping[str, int]) -> NDArray:
    """The problem's number for each of the log's names, or −1."""
    if len(found) == len(names):
        return found
    return np.r_[found, [index.get(vocabulary.match(name), -1) for name in names[len(found) :]]].astype(np.int32)


def _alike(rows: Ints, *columns: NDArray) -> list[tuple[int, Ints]]:
    """The rows in groups that agree in every column, each with its first row, in the order of those."""
    if not len(rows):
        return []
    keys = np.stack([column[rows].astype(np.int64) for column in columns])
    order = np.lexsort(keys)
    edges = np.flatnonzero(np.diff(keys[:, order]).any(axis=0)) + 1
    return sorted(((int(group[0]), group) for group in np.split(rows[order], edges)), key=lambda item: item[0])
