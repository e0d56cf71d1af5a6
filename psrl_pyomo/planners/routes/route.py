"""What a route declares and does. Pyomo takes long to import, so it waits until a route needs it."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import TYPE_CHECKING

from psrl_pyomo.mdp import TableProblem, Task
from psrl_pyomo.solvers.config import Handover, Solvers

if TYPE_CHECKING:
    from psrl_pyomo.formulations.formulation import Edits, Formulation, Values
    from psrl_pyomo.planners.certified.estimate import Estimate
    from psrl_pyomo.planners.known.result import SolveResult
    from psrl_pyomo.planners.known.solvable import Solvable
    from psrl_pyomo.planners.paper.full_model import ExtendedModel, Wanted
    from psrl_pyomo.planners.replay.forecast import Flows, Forecast
    from psrl_pyomo.planners.solve_log import SolveLog
    from psrl_pyomo.solvers.outcome import Solution
    from psrl_pyomo.solvers.session import Session


class Route:
    """By default it solves every model through Pyomo. No bound rests on its answers, which are all checked."""

    name: str
    backend: Handover = "compiled"  # For whatever it does solve through Pyomo.
    own_solver: str | None = None  # If it uses none of the configured ones.
    models: Collection[str] | None = None  # By their names in `export`. None stands for all.
    takes_changes = takes_limits = True
    takes_limits_under_a_horizon: Collection[str] = ()  # The models for which it does, if it takes none otherwise.

    def solves(self, model: str | None) -> bool:
        return self.models is None or model in self.models

    def obstacle(self, model: str | None, task: Task, changed: bool) -> str | None:
        if not self.solves(model):
            return f"solves only these models: {', '.join(self.models or ())}"
        if changed and not self.takes_changes:
            return "solves no Pyomo model, so it cannot be changed"
        excepted = task.horizon is not None and model in self.takes_limits_under_a_horizon
        if (task.limits or task.budgets) and not (self.takes_limits or excepted):
            return "takes one limit, and this problem has more"
        return None

    def is_preferred(self, model: str | None, task: Task) -> bool:
        """Whether it is the default, where it has no obstacle and the settings leave the choice open."""
        return False

    def session(self, formulation: Formulation, solvers: Solvers) -> Session:
        from psrl_pyomo.solvers.session import Session

        return Session(formulation, solvers, self.backend, self.backend if self.own_solver else self.name)

    def known_model(self, problem: TableProblem) -> Solvable | None:
        """If it has a form of its own, and does not need the one that the Pyomo model is built from."""
        return None

    def solve_known(self, model: Solvable, p: float, by_pyomo: Callable[[float], SolveResult]) -> SolveResult:
        return by_pyomo(p)

    def propose(self, estimate: Estimate, values: Values, session: Session, solves: SolveLog) -> Solution:
        """The certified planner's proposal."""
        return solves.solve(session, values)

    def replay_flows(self, forecast: Forecast, edits: Edits, margin: float, solvers: Solvers) -> Flows:
        """What proposes policies for replay."""
        from psrl_pyomo.planners.replay.by_lp import ByLp

        return ByLp(forecast, edits, margin, lambda formulation: self.session(formulation, solvers))

    def extended_model(self, wanted: Wanted, solvers: Solvers) -> ExtendedModel:
        """What solves the paper's models."""
        from psrl_pyomo.planners.paper.full_model import FullModel

        return FullModel(wanted, lambda formulation: self.session(formulation, solvers))


class Compiled(Route):
    """Builds the model once, and updates its numbers."""

    name = "compiled"


class Portal(Route):
    """Builds the model from its data portal for each solve."""

    name = "portal"
    backend = "portal"
