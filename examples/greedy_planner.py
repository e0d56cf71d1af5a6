"""Planners of your own, for `--algorithm examples/greedy_planner.py:NAME` or a suite's `algorithms`."""

import numpy as np

import psrl_pyomo as psrl


class Greedy:
    """Takes the frequencies seen for the truth, and spends 80% of the risk limit. Nothing is promised."""

    def __init__(self, task: psrl.Task, episodes: int | None) -> None:
        self.task = task

    def plan(self, counts: psrl.Counts) -> psrl.Policy | None:
        space = self.task.space
        visits = dict(zip(space.pairs, counts.visits, strict=True))
        if min(visits.values()) == 0:
            return None  # The baseline is played.
        estimated = {
            "states": list(space.states),
            "start": {state: share for state, share in zip(space.states, self.task.start, strict=True) if share},
            "goal": space.names(space.goal),
            "unsafe": space.names(space.unsafe),
            "p": 0.8 * self.task.p,
            "transitions": [[x, a, y, hits / visits[x, a]] for x, a, y, hits in counts.rows()],
            "costs": [[*pair, cost] for pair, cost in zip(space.pairs, self.task.costs, strict=True)],
        }
        return psrl.solve(estimated).policy


class CheckedGreedy(Greedy):
    """The same proposals, each played only if its certificate checks."""

    certify = True


class Narrower:
    """pSRL with radii about half the paper's. The paper's proof does not cover them."""

    def __init__(self, task: psrl.Task, episodes: int) -> None:
        self.log_term = np.log(2 * len(task.space.pairs) * len(task.space.states) * episodes / task.delta)

    def radius(self, estimate: np.ndarray, visits: np.ndarray) -> np.ndarray:
        return np.sqrt(estimate * (1 - estimate) * self.log_term / visits) + 2 * self.log_term / visits
