"""Watching for episodes that refute the risk limit."""

from dataclasses import dataclass

import numpy as np

from psrl_pyomo.mdp.counts import Episodes
from psrl_pyomo.mdp.task import Task
from psrl_pyomo.safety.episodes.limits import refutes


@dataclass
class RiskWatch:
    """If every episode has risk at most p, it ever raises an alarm with a chance of at most δ."""

    episodes: int = 0
    failures: int = 0

    def add(self, task: Task, batch: Episodes) -> int | None:
        """Count a batch. If it refutes p, count it only that far, and return how many of its episodes that is."""
        harmed = batch.episode[task.space.unsafe[batch.target]]
        harmed = np.unique(harmed) if len(harmed) > 1 else harmed
        if len(harmed) and self.failures + len(harmed) > task.p * self.episodes:
            failures = self.failures + 1 + np.arange(len(harmed))
            if (refuting := refutes(failures, self.episodes + harmed + 1, task.p, task.delta)).any():
                at = int(refuting.argmax())
                self.episodes, self.failures = self.episodes + int(harmed[at]) + 1, int(failures[at])
                return int(harmed[at]) + 1
        self.episodes, self.failures = self.episodes + batch.size, self.failures + len(harmed)
        return None
