"""All that a policy must meet, as rows over the choices: the risk first, then the limits, then the budgets."""

import numpy as np

from psrl_pyomo.mdp.kernel import Kernel
from psrl_pyomo.mdp.phases import phases_of
from psrl_pyomo.mdp.task import RISK, TableTask, Task
from psrl_pyomo.numerics.arrays import Floats, Mask

ROUNDING = 1e-12  # Relative: how far above p an exact evaluation may come out when p is the least risk.
ZERO_SCALE, LEAST_SCALE = 1e-6, 1e-9  # What a limit of 0, and a tiny one, are measured against.


def within_limit(risk: float, p: float) -> bool:
    """Whether an evaluated risk meets p. A proved bound is already rounded up, and is compared with p as it is."""
    return risk <= p * (1 + ROUNDING)


def further_names(task: Task) -> list[str]:
    return [*(limit.name for limit in task.limits), *(budget.name for budget in task.budgets)]


def further_rows(task: TableTask, kernel: Kernel) -> Floats:
    """For each limit and then each budget: what one play of each pair adds to it."""
    rows = [*(kernel.expect(limit.states) for limit in task.limits), *(budget.amounts for budget in task.budgets)]
    return np.reshape(rows, (len(rows), kernel.space.n_pairs))


def budget_scales(task: Task) -> Floats:
    return np.array([max(abs(budget.limit), np.abs(budget.amounts).max()) or 1.0 for budget in task.budgets])


class Requirements:
    def __init__(self, task: TableTask, kernel: Kernel) -> None:
        phases = phases_of(task.space)
        hazard = kernel.hazard[phases.choice_pair] * phases.is_before
        self.names = [RISK, *further_names(task)]
        self.rows = np.vstack([hazard, further_rows(task, kernel)[:, phases.choice_pair]])
        self.n_chances, self._budget_scales = 1 + len(task.limits), budget_scales(task)
        self._further = [*(limit.p for limit in task.limits), *(budget.limit for budget in task.budgets)]

    def bounds(self, p: float) -> Floats:
        return np.array([p, *self._further])

    def scales(self, p: float) -> Floats:
        """A typical size of each, for tolerances and for comparing how far each is broken."""
        chances = self.bounds(p)[: self.n_chances]
        return np.r_[np.where(chances > 0, np.maximum(chances, LEAST_SCALE), ZERO_SCALE), self._budget_scales]

    def met(self, values: Floats, p: float) -> Mask:
        bounds, chances = self.bounds(p), self.n_chances
        budgets = values[chances:] <= bounds[chances:] + ROUNDING * self._budget_scales
        return np.r_[list(map(within_limit, values[:chances], bounds[:chances])), budgets].astype(bool)
