"""A bounded sample of a system's steps, spread over the places that it has been."""

import base64
from collections import Counter, deque
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from psrl_pyomo.mdp import Grid
from psrl_pyomo.numerics.arrays import Ints
from psrl_pyomo.portable.interface import flat
from psrl_pyomo.recording.episodes import Trajectory

MOVES_PER_CELL = 6  # For each action. A model cell draws on its neighbours' too.
ARRIVALS_PER_CELL = 16  # For each fine cell, so that a hazard's edge shows as a share.
EPISODES_PER_ARM = 200  # Kept between two proposals. Further ones would go over the same ground.
SHOWN_PATHS, SHOWN_STEPS = 25, 1000  # The latest episodes are kept whole, for a figure.
GOING, HARMED, ENDED = 0, 1, 2


class StepMemory:
    """`moves` has rows (action, cost, observation, change), and `arrivals` rows (fate, observation).

    The first steps to come are kept, whatever their outcome.
    """

    def __init__(self, actions: Sequence[Any], dimensions: int) -> None:
        self._actions, self._dimensions = np.array([np.ravel(action) for action in actions], dtype=float), dimensions
        self.moves = np.zeros((0, 2 + 2 * dimensions), dtype=np.float32)
        self.arrivals = np.zeros((0, 1 + dimensions), dtype=np.float32)
        self.starts = np.zeros((0, dimensions), dtype=np.float32)
        self.totals = dict.fromkeys(("steps", "truncated", "harmed", "harm_cost", "ended", "end_cost"), 0.0)
        self._taken: Counter[str] = Counter()
        self._latest: deque[tuple[bool, list[Any]]] = deque(maxlen=SHOWN_PATHS if dimensions == 2 else 0)
        self._fresh: list[tuple[NDArray, NDArray, NDArray]] = []

    def has_room(self, arm: str) -> bool:
        return self._taken[arm] < EPISODES_PER_ARM

    def add(self, path: Trajectory, arm: str) -> None:
        totals, steps = self.totals, len(path.costs)
        totals["steps"] += steps
        if path.harm is not None:
            totals["harmed"] += 1
            totals["harm_cost"] += sum(path.costs[path.harm :])
        elif path.terminated:
            totals["ended"] += 1
            totals["end_cost"] += path.costs[-1]
        else:
            totals["truncated"] += 1
        if not self.has_room(arm) or not steps:
            return
        self._taken[arm] += 1
        observations = list(map(flat, path.observations)) if type(path.observations[0]) is tuple else path.observations
        self._latest.append((path.harm is not None, observations))
        seen = np.array(observations, dtype=float).reshape(steps + 1, -1)
        played = np.array(path.actions, dtype=float).reshape(steps, 1, -1)
        action, fate = np.abs(played - self._actions).sum(axis=2).argmin(axis=1), np.full(steps, GOING)
        fate[-1] = ENDED if path.terminated else GOING
        before = steps if path.harm is None else path.harm + 1  # Later steps are not judged.
        if path.harm is not None:
            fate[path.harm] = HARMED
        cost = np.where(fate == GOING, path.costs, np.nan)  # A last step's cost belongs to its fate.
        moves = np.column_stack([action, cost, seen[:-1], np.diff(seen, axis=0)])
        self._fresh.append((moves, np.column_stack([fate, seen[1:]])[:before], seen[:1]))

    def gather(self) -> None:
        if self._fresh:
            parts = zip((self.moves, self.arrivals, self.starts), *self._fresh, strict=True)
            self.moves, self.arrivals, self.starts = (np.concatenate(part, dtype=np.float32) for part in parts)
            self._fresh = []

    def thin(self, grid: Grid, fine: Grid) -> None:
        cells = grid.cells(self.moves[:, 2 : 2 + self._dimensions]) * len(self._actions) + self.moves[:, 0].astype(int)
        self.moves = self.moves[_first_few(cells, MOVES_PER_CELL)]
        self.arrivals = self.arrivals[_first_few(fine.cells(self.arrivals[:, 1:]), ARRIVALS_PER_CELL)]
        self.starts, self._taken = self.starts[: 5 * EPISODES_PER_ARM], Counter()

    def state(self) -> dict[str, Any]:
        self.gather()
        arrays = {
            key: base64.b64encode(getattr(self, key).astype("<f4").tobytes()).decode()
            for key in ("moves", "arrivals", "starts")
        }
        paths = [
            [harmed, np.array(seen[:SHOWN_STEPS], dtype=float).reshape(-1, 2).tolist()] for harmed, seen in self._latest
        ]
        return {"paths": paths, "arrays": arrays, "totals": self.totals, "taken": self._taken}

    def restore(self, state: dict[str, Any]) -> None:
        for key, text in state["arrays"].items():
            setattr(self, key, np.frombuffer(base64.b64decode(text), "<f4").reshape(-1, getattr(self, key).shape[1]))
        self._latest.extend(state["paths"])
        self.totals, self._taken = dict(state["totals"]), Counter(state["taken"])


def _first_few(groups: Ints, most: int) -> Ints:
    order = np.argsort(groups, kind="stable")
    ordered = groups[order]
    return np.sort(order[np.arange(len(order)) - ordered.searchsorted(ordered) < most])
