"""Matching a log's names to a problem's states and pairs, and relabelling its steps."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from psrl_pyomo.errors import InputError, listing
from psrl_pyomo.fileio.names import Vocabulary
from psrl_pyomo.fileio.text import located
from psrl_pyomo.logs.checks.findings import Finding
from psrl_pyomo.logs.reader import Batch, LogReader
from psrl_pyomo.logs.rows import TERMINATED, Roles, Rows
from psrl_pyomo.logs.steps import Arranger
from psrl_pyomo.mdp import TableTask
from psrl_pyomo.mdp.relabelling import REWARD_TOLERANCE, Relabeller
from psrl_pyomo.mdp.space import UNSAFE_PREFIX
from psrl_pyomo.numerics.arrays import Ints, Mask

NO_REWARD_MARKED = math.inf  # Stands for any reward that no rule names.
REWARD_DOUBTS = {
    "missing": ("a step has no reward", "Add a `reward` column, or a `cost` that is minus the reward."),
    "means": ("a row of counts has only the mean of several rewards", "Give the log step by step."),
    "sign": ("no step has that reward, while some have its opposite", "A `cost` must be minus the reward."),
}


class Resolver:
    """Numbers a log's states as the problem does. Those that it lacks come after its own."""

    def __init__(self, task: TableTask, relabeller: Relabeller, reader: LogReader) -> None:
        space = task.space
        self._task, self._relabeller, self._actions = task, relabeller, reader.actions.names
        reader.states.require_numbers(space.names(~space.living))
        index, known = dict(space.state_index), Vocabulary(space.states)
        self._numbers = np.array(
            [index.setdefault(known.match(name), len(index)) for name in reader.states.names], np.int32
        )
        self._names, unknown = list(index), len(index) - space.n_states
        goal, unsafe, start, final = np.pad(
            [space.goal, space.unsafe, task.start > 0, ~space.acting], [(0, 0), (0, unknown)]
        )
        missing = -1 if "NA" in known.names else index.get("NA", -1)
        self._roles = Roles(goal, unsafe, start, final, index.get("", -1), missing)

    def steps(self, batch: Batch) -> tuple[Rows, list[Finding]]:
        """Arrange a batch's rows, and give each its pair and its target."""
        space, actions = self._task.space, self._actions
        arranged = Arranger(batch.renumbered(self._numbers), self._roles, actions.index("") if "" in actions else -1)
        rows, known = arranged.steps, Vocabulary(space.pair_action)
        numbers = np.array([space.action_index.get(known.match(name), -1) for name in actions])
        if len(self._names) * len(actions) <= len(rows):  # Then a table of them all is quicker than a search.
            states, choices = np.divmod(np.arange(len(self._names) * len(actions)), len(actions))
            pair = space.find_pairs(states, numbers[choices]).astype(np.int32)[rows.state * len(actions) + rows.pair]
        else:
            pair = space.find_pairs(rows.state.astype(np.int64), numbers[rows.pair]).astype(np.int32)
        if len(unknown := np.flatnonzero(pair < 0)):
            with located(rows.where(row := unknown[rows.origin[unknown].argmin()])):
                space.pair(self._names[rows.state[row]], actions[rows.pair[row]])
        rows = replace(rows, pair=pair)
        marked, findings = (np.zeros(len(rows), dtype=bool), []) if batch.ours else self._marked(rows)
        rows = self._relabelled(rows, marked)
        if (outside := self._task.support.outside(pair, rows.target) & (rows.count is None or rows.count > 0)).any():
            with located(rows.where(outside.argmax())):
                self._task.support.require(pair[outside], rows.target[outside])
        return rows, arranged.findings + findings + self._check_flags(rows)

    def _check_flags(self, rows: Rows) -> list[Finding]:
        """A column `unsafe` may speak of the step or of its whole episode, so it is held against the episode."""
        if rows.unsafe is None:
            return []
        harmed = self._task.space.unsafe[rows.state] | self._task.space.unsafe[rows.target]
        if rows.opens is not None and rows.episode is not None:
            episode = np.cumsum(rows.opens) - 1
            harmed = (np.bincount(episode, harmed) > 0)[episode]
        if not (missed := rows.unsafe & ~harmed).any():
            return []
        cause = f"{missed.sum():,} step(s) are flagged as unsafe, but the problem sees no accident in their episodes"
        cure = "Add the state that each leads to to `unsafe`, or write an unsafe state as its `next_state`."
        return [Finding("unsafe-transitions", cause, rows.shown(missed), cure)]

    def _relabelled(self, rows: Rows, marked: Mask) -> Rows:
        space, terminated, unknown = (
            self._task.space,
            rows.flags & TERMINATED > 0,
            rows.landing >= self._task.space.n_states,
        )
        assert self._roles.final is not None
        if not len(special := np.flatnonzero(marked | unknown | (terminated & ~self._roles.final[rows.landing]))):
            return rows
        target = rows.landing.copy()
        for row, alike in _alike(special, rows.landing, marked, terminated):
            with located(rows.where(row)):
                name = self._names[rows.landing[row]]
                arrival = self._relabeller.arrival(name, bool(marked[row]), bool(terminated[row]))
                target[alike] = space.state(name) if arrival is None else arrival  # A check finds those left so.
        return replace(rows, landing=np.where(unknown, target, rows.landing), target=target)

    def _marked(self, rows: Rows) -> tuple[Mask, list[Finding]]:
        """Find the steps that `unsafe_transitions` marks, and each way in which a rule could not be applied."""
        relabeller, marked, doubts = self._relabeller, np.zeros(len(rows), dtype=bool), dict[str, int]()
        if not relabeller.rules:
            return marked, []
        given = np.full(len(rows), np.nan) if rows.cost is None else -rows.cost
        given = given if rows.reward is None else rows.reward
        reward = np.where(np.isnan(given), np.nan, NO_REWARD_MARKED)
        for value in relabeller.rewards:
            reward[np.isclose(given, value, REWARD_TOLERANCE, 0)] = value
            if value and (mirrored := np.isclose(given, -value, REWARD_TOLERANCE, 0)).any():
                doubts.setdefault("sign", int(mirrored.argmax()))
        if relabeller.rewards and rows.count is not None and rows.count.max() > 1:
            doubts["means"] = int(rows.count.argmax())
        for row, alike in _alike(np.arange(len(rows)), rows.pair, rows.landing, reward.view(np.int64)):
            try:
                marked[alike] = relabeller.marks(
                    int(rows.pair[row]), self._names[rows.landing[row]], float(reward[row])
                )
            except InputError:
                doubts.setdefault("missing", row)
        if marked.any():
            doubts.pop("sign", None)
        elif any(self._names[state].startswith(UNSAFE_PREFIX) for state in np.unique(rows.landing)):
            return marked, []  # Whoever wrote it has marked the unsafe moves already.
        rule = f"a step with the reward {listing(relabeller.rewards)} is unsafe, and "
        return marked, [
            Finding("unsafe-transitions", rule + REWARD_DOUBTS[kind][0], [rows.where(row)], REWARD_DOUBTS[kind][1])
            for kind, row in doubts.items()
        ]


def _alike(rows: Ints, *columns: NDArray) -> list[tuple[int, Ints]]:
    """Group the rows that agree in every column. Each group comes with its first row, in the order of those."""
    keys = np.stack([column[rows].astype(np.int64) for column in columns])
    order = np.lexsort(keys)
    groups = np.split(rows[order], np.flatnonzero(np.diff(keys[:, order]).any(axis=0)) + 1)
    return sorted(((int(group[0]), group) for group in groups if len(group)), key=lambda item: item[0])
