"""Episodes drawn from a known model, one at a time or in bulk."""

from bisect import bisect_right
from collections.abc import Sequence

import numpy as np

from psrl_pyomo.mdp import Policy, TableProblem
from psrl_pyomo.mdp.phases import END, phases_of
from psrl_pyomo.numerics.arrays import Floats, Ints
from psrl_pyomo.recording.episodes import TableEpisodes

LAYER = 16  # Random numbers come in runs of this many for each episode.
RESOLUTION = 2.0**40  # Probabilities become whole numbers, so that one of 0 is never drawn.
FEW_EPISODES = 24  # Below this, a Python loop beats array operations.
MAX_LISTED = 2000  # A list is quicker to search than an array, but beyond this too slow to make for each policy.
MAX_BATCH_STEPS = 1_000_000  # In one batch, to bound memory.


class Simulator:
    """The random numbers of an episode depend on the seed and its number alone.

    So batches of any size give the same run, and the episode's number is all the random state there is.
    """

    def __init__(self, problem: TableProblem, seed: int, step_limit: int) -> None:
        kernel, self._phases = problem.known_dynamics, phases_of(problem.task.space)
        entry, self._choice, self._arrival = self._phases.lift(kernel.pair, kernel.target)
        self._pair, self._target = kernel.pair[entry], kernel.target[entry]
        self._cost = problem.known_costs[self._pair]
        self._share = kernel.probability[entry] * RESOLUTION
        self._first = np.searchsorted(self._phases.choice_node[self._choice], np.arange(self._phases.n_nodes + 1))
        self._start = np.cumsum(self._phases.start(problem.task.start))
        self._start /= self._start[-1]
        self._lists = self._start.tolist(), self._first.tolist(), self._arrival.tolist()
        self._task, self._step_limit = problem.task, step_limit
        self._bits = np.random.Philox(seed)
        self._bits_state = self._bits.state
        self._random = np.random.Generator(self._bits)
        self._edges = np.zeros(len(entry) + 1, dtype=np.int64)
        self._edge_list: Sequence[int] = []
        self._policy: Policy | None = None

    def close(self) -> None:
        pass

    def _draws(self, episode: int, layer: int, episodes: int) -> Floats:
        self._bits_state["state"]["counter"][:2] = episode * (LAYER // 4), layer
        self._bits.state = self._bits_state
        return self._random.random((episodes, LAYER))

    def play(self, policy: Policy, first: int, most: int) -> TableEpisodes:
        if policy is not self._policy:
            # One draw picks the action and the next state together, from the node's stretch of `edges`.
            widths = self._phases.weights(policy)[self._choice] * self._share
            np.add.accumulate(widths.astype(np.int64), out=self._edges[1:])
            self._policy = policy
            self._edge_list = self._edges.tolist() if len(widths) < MAX_LISTED else self._edges.data
        if most < FEW_EPISODES:
            walks = [self._walk(first + number, END, 0) for number in range(most)]
            entry = np.array(walks[0] if most == 1 else [step for walk in walks for step in walk])
            episode = np.zeros(len(entry), np.int64) if most == 1 else _owners(np.arange(most), walks)
        else:
            most, episode, entry = self._march(first, most)
        return TableEpisodes(most, self._task, episode, self._pair[entry], self._target[entry], self._cost[entry])

    def _walk(self, episode: int, node: int, drawn: int) -> list[int]:
        """The entries that one episode takes from a node on. Draw 0 picks the start, and draw t step t."""
        (start, first, arrival), edges, taken = self._lists, self._edge_list, []
        while drawn <= self._step_limit:
            for draw in self._draws(episode, drawn // LAYER, 1)[0, drawn % LAYER :].tolist():
                if drawn:
                    low, high = first[node], first[node + 1]
                    entry = bisect_right(edges, edges[low] + int(draw * (edges[high] - edges[low])), low, high) - 1
                    taken.append(entry)
                    node = arrival[entry]
                else:
                    node = bisect_right(start, draw)
                drawn += 1
                if node == END or drawn > self._step_limit:
                    return taken
        return taken

    def _march(self, first: int, size: int) -> tuple[int, Ints, Ints]:
        """Step many episodes together, and walk the last few to their ends."""
        low, width = self._edges[self._first[:-1]], np.diff(self._edges[self._first])
        alive, draws = np.arange(size), self._draws(first, 0, size)
        node = self._start.searchsorted(draws[:, 0], side="right")
        episodes, entries = [], []
        step, offset, room = 1, 0, MAX_BATCH_STEPS
        while len(alive) >= FEW_EPISODES // 2 and step <= self._step_limit:
            if step % LAYER == 0:
                offset = int(alive[0])
                draws = self._draws(first + offset, step // LAYER, int(alive[-1]) - offset + 1)
            points = low[node] + (draws[alive - offset, step % LAYER] * width[node]).astype(np.int64)
            entry = self._edges.searchsorted(points, side="right") - 1
            episodes.append(alive)
            entries.append(entry)
            room -= len(alive)
            node = self._arrival[entry]
            going = node != END
            alive, node, step = alive[going], node[going], step + 1
            if room < 0 and len(alive) > 1:  # Leave the later half for another batch, where it plays the same.
                half = len(alive) // 2
                size, alive, node, room = int(alive[half]), alive[:half], node[:half], MAX_BATCH_STEPS // 4
        walks = [self._walk(first + one, at, step) for one, at in zip(alive.tolist(), node.tolist(), strict=True)]
        episode = np.concatenate([*episodes, _owners(alive, walks)])
        entry = np.concatenate([*entries, np.array([step for walk in walks for step in walk], dtype=np.int64)])
        kept = episode < size
        return size, episode[kept], entry[kept]


def _owners(episodes: Ints, walks: list[list[int]]) -> Ints:
    return np.repeat(episodes, np.array([len(walk) for walk in walks], dtype=np.int64))
