"""Playing a known model one step at a time, for a policy that need not be a table."""

from bisect import bisect_right
from itertools import accumulate

import numpy as np

from psrl_pyomo.formats.inputs import action_meant, state_as_given
from psrl_pyomo.mdp import Controller, Playable, TableProblem
from psrl_pyomo.recording.episodes import TableEpisodes


class ModelEnvironment:
    draws = None  # They all come from the seed.

    def __init__(self, problem: TableProblem, step_limit: int) -> None:
        task, kernel = problem.task, problem.known_dynamics
        self._problem, self._costs = problem, problem.known_costs
        self._step_limit = min(step_limit, task.horizon or step_limit)
        self._start = _Draw(np.flatnonzero(task.start), task.start[task.start > 0])
        self._kernel, self._moves = kernel, dict[int, _Draw]()

    def close(self) -> None:
        pass

    def skip(self, seed: int) -> None:
        pass

    def _move(self, pair: int) -> "_Draw":
        if pair not in self._moves:
            own = slice(*self._kernel.pair.searchsorted([pair, pair + 1]))
            self._moves[pair] = _Draw(self._kernel.target[own], self._kernel.probability[own])
        return self._moves[pair]

    def trial(self, policy: Playable, controller: Controller, seed: int) -> TableEpisodes:
        space, random, is_function = self._problem.task.space, np.random.default_rng(seed), bool(policy.functions)
        state, steps = self._start(random), 0
        pairs, targets = list[int](), list[int]()
        while space.acting[state] and steps < self._step_limit:
            name, pair = space.states[state], int(space.first_pair[state])
            controller.after |= bool(space.unsafe[state])
            if not space.passing[state]:
                action = controller.act(state_as_given(name) if is_function else name)
                pair = space.pair(name, action_meant(self._problem, name, action))
                steps += 1
            state = self._move(pair)(random)
            pairs.append(pair)
            targets.append(state)
        episode = np.zeros(len(pairs), dtype=np.int64)
        return TableEpisodes(1, self._problem.task, episode, np.array(pairs), np.array(targets), self._costs[pairs])


class _Draw:
    def __init__(self, states: np.ndarray, chances: np.ndarray) -> None:
        self._states, self._edges = states.tolist(), list(accumulate(chances.tolist()))

    def __call__(self, random: np.random.Generator) -> int:
        return self._states[bisect_right(self._edges, random.random() * self._edges[-1], hi=len(self._edges) - 1)]
