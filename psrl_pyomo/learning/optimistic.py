"""The paper's planners: pSRL on the extended LP, and ER-pSRL on the entropy NLP."""

from typing import Any

import numpy as np

from psrl_pyomo.errors import InputError
from psrl_pyomo.formulations.formulation import Edits, Formulation, Values
from psrl_pyomo.formulations.portals import extended_formulation, extended_values
from psrl_pyomo.learning.planner import Plan, Planner
from psrl_pyomo.learning.screening import infeasible_until, surely_infeasible
from psrl_pyomo.learning.settings import Settings
from psrl_pyomo.mdp.counts import Counts
from psrl_pyomo.mdp.phases import phases_of
from psrl_pyomo.mdp.policy import Policy, uniform_table
from psrl_pyomo.mdp.space import Floats
from psrl_pyomo.mdp.task import Task
from psrl_pyomo.safety.flow_bound import flow_bound
from psrl_pyomo.safety.radii import Moves, Radii, confidence_radii
from psrl_pyomo.solvers.outcome import Outcome, Solution
from psrl_pyomo.solvers.session import Session


def optimistic_costs(task: Task, counts: Counts) -> Floats:
    """The task's costs, or else the observed means, with the lowest of them where there is none yet."""
    if task.costs is not None:
        return task.costs
    means = counts.mean_costs
    return np.where(np.isnan(means), np.nanmin(means, initial=0.0), means)


class OptimisticPlanner(Planner):
    guarantee = "radii"
    session: Session

    def __init__(self, task: Task, episodes: int, entropy: bool, settings: Settings, edits: Edits) -> None:
        super().__init__()
        if task.start_episodes is not None:
            raise InputError(
                "the paper's radii take the start as exact, but it was counted from a log. "
                "Use the certified planner, or state the start's true probabilities and remove `start_episodes`."
            )
        self.task, self.moves = task, Moves(task, episodes)
        scale = settings.learning.bonus_scale
        formulation = extended_formulation(self.moves, entropy=entropy, bonus_scale=scale, edits=edits)
        self.session = Session(formulation, settings.solvers, settings.learning.route)
        self._phases = phases_of(task.space)
        self._fallback = task.baseline or Policy(task.space, *[uniform_table(task.space)] * 2)
        self.look_ahead = settings.learning.replan in ("every", "auto")
        self._was_feasible = False
        if edits:
            formulation.instance(self.model(Counts.empty(task.space))[1])  # Show a faulty edit now.

    def radii(self, counts: Counts) -> Radii:
        return confidence_radii(self.moves, counts)

    def model(self, counts: Counts) -> tuple[Formulation, Values]:
        return self.session.formulation, extended_values(self.radii(counts), optimistic_costs(self.task, counts))

    def plan(self, counts: Counts) -> Plan:
        radii = self.radii(counts)
        # The screen holds for an edited model too: a policy that breaks the shipped rows is not played.
        if not self._was_feasible and surely_infeasible(radii):
            return Plan(None, "infeasible", hold=infeasible_until(radii, counts.visits) if self.look_ahead else None)
        bound = 1.0

        def check(solution: Solution) -> str | None:
            nonlocal bound
            if solution.occupation is None:
                return None
            bound = flow_bound(radii, solution.occupation[: self._phases.n_before])
            return None if bound <= self.task.p else f"the radii bound its policy's risk only by {bound:.6g}"

        values = extended_values(radii, optimistic_costs(self.task, counts))
        solution = self.session.solve(values, check)
        self._record(self.session, values, solution)
        self._was_feasible = solution.outcome is Outcome.OPTIMAL
        if solution.occupation is None:
            reason = "infeasible" if solution.settled else f"solver {solution.outcome}"
            return Plan(None, reason, solution=solution)
        return Plan(self._phases.policy(solution.occupation, self._fallback), risk_bound=bound, solution=solution)

    def could_plan(self, counts: Counts, growth: float) -> bool:
        longer = Moves(self.task, int(self.moves.episodes * growth))
        return not surely_infeasible(confidence_radii(longer, counts.scaled(growth)))

    def state(self) -> dict[str, Any]:
        return super().state() | {"was_feasible": self._was_feasible, "basis": self.session.basis}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._was_feasible, self.session.basis = state["was_feasible"], state["basis"]
