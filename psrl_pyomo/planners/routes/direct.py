"""The direct route: a mixture of two pure policies from policy iteration, with no LP solver."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

from psrl_pyomo.errors import InputError
from psrl_pyomo.mdp import RISK, TableProblem, Task
from psrl_pyomo.optimisers.frontier import Frontier
from psrl_pyomo.optimisers.optimum import single_optimum
from psrl_pyomo.planners.known.result import SolveResult
from psrl_pyomo.planners.known.solvable import ITERATION, Solvable
from psrl_pyomo.planners.known.stepwise import own_model
from psrl_pyomo.planners.routes.route import Route
from psrl_pyomo.solvers.outcome import Outcome, Solution

if TYPE_CHECKING:
    from psrl_pyomo.formulations.formulation import Edits, Values
    from psrl_pyomo.planners.certified.estimate import Estimate
    from psrl_pyomo.planners.replay.forecast import Flows, Forecast
    from psrl_pyomo.planners.solve_log import SolveLog
    from psrl_pyomo.solvers.config import Solvers
    from psrl_pyomo.solvers.session import Session

PRECISION = 2e-8  # Relative, in the cost. A simplex basis needs more, and that would take as long again.
MANY_PAIRS = 3000  # From here on, building the Pyomo instance takes longer than policy iteration.
MANY_REPLAYED_PAIRS = 1000  # Replay solves about twenty LPs, with three more variables for each pair.
PROPOSAL_PRECISION = 1e-5  # Relative, in the cost. The rounds of the search gain far more than this.


class Direct(Route):
    """Uses policy iteration, and no solver."""

    name, own_solver, models = "direct", ITERATION, ("known", "proposal", "replay")
    takes_changes = takes_limits = False
    takes_limits_under_a_horizon = ("known",)

    def is_preferred(self, model: str | None, task: Task) -> bool:
        if model == "replay":
            return task.listed is not None and task.listed.n_pairs >= MANY_REPLAYED_PAIRS
        return task.listed is not None and task.listed.n_pairs * (task.horizon or 1) >= MANY_PAIRS

    def known_model(self, problem: TableProblem) -> Solvable:
        return own_model(problem, PRECISION)

    def solve_known(self, model: Solvable, p: float, by_pyomo: Callable[[float], SolveResult]) -> SolveResult:
        return replace(model.solved(p), route=self.name)

    def propose(self, estimate: Estimate, values: Values, session: Session, solves: SolveLog) -> Solution:
        return solves.count(_proposal(estimate, values))

    def replay_flows(self, forecast: Forecast, edits: Edits, margin: float, solvers: Solvers) -> Flows:
        from psrl_pyomo.planners.replay.by_prices import ByPrices

        if self.obstacle("replay", forecast.task, bool(edits)):
            return super().replay_flows(forecast, edits, margin, solvers)
        return ByPrices(forecast)


def _proposal(estimate: Estimate, values: Values) -> Solution:
    """If a policy would outlast the length limit, each step is charged ever more until none does."""
    phases = estimate.phases
    early = phases.is_before
    chain = estimate.chain.with_hazard(values["hazard"][phases.choice_pair] * early)
    costs = values["cost"][phases.choice_pair] - values["bonus"][phases.choice_pair] * early
    for charge in (0.0, *(max(-costs.min(), 0) * 4.0**-power for power in (3, 2, 1, 0))):
        try:
            optimum = single_optimum(Frontier(chain, costs + charge, PROPOSAL_PRECISION), float(values["p"][0]))
        except InputError as error:
            return Solution(Outcome.INFEASIBLE, ITERATION, str(error))
        if optimum is None:
            return Solution(Outcome.INFEASIBLE, ITERATION, "no policy meets p")
        if optimum.occupation.sum() <= values["t_max"][0] or costs.min() >= 0:
            break
    assert optimum is not None
    return Solution(
        Outcome.OPTIMAL, ITERATION, "optimal", optimum.cost, optimum.occupation, {RISK: float(optimum.prices[0])}
    )
