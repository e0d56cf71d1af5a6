"""Choosing how a known model is solved. Pyomo takes long to import, so it waits until a route needs it."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from psrl_pyomo.errors import InputError, SolverError, logger
from psrl_pyomo.mdp.task import Problem
from psrl_pyomo.planners.known.direct import DirectSolver
from psrl_pyomo.planners.known.model import costed_model
from psrl_pyomo.planners.known.result import SolveResult
from psrl_pyomo.planners.settings import Settings

if TYPE_CHECKING:
    from psrl_pyomo.formulations.formulation import Edits
    from psrl_pyomo.planners.known.by_solver import KnownSolver


class RoutedSolver:
    """Where the direct route was only the default, the LP takes over from it if it fails."""

    def __init__(self, problem: Problem, settings: Settings, model: Any, customize: Any, pure: bool = False) -> None:
        self._settings, self._changes = settings, (model, customize)
        self.changed = model is not None or customize is not None
        route = settings.routed(problem.task, self.changed or pure).learning.route
        if route == "direct" and (self.changed or pure):
            raise InputError(
                "--route direct solves no Pyomo model, so it cannot be changed or made pure. Leave it out."
            )
        self.model = costed_model(problem, route)
        self._direct = DirectSolver(self.model) if route == "direct" else None

    @cached_property
    def _edits(self) -> "Edits":
        from psrl_pyomo.planners.user_code import read_edits

        return read_edits(*self._changes)

    @cached_property
    def by_lp(self) -> "KnownSolver":
        from psrl_pyomo.planners.known.by_solver import KnownSolver

        return KnownSolver(self.model, self._settings.solvers, self._settings.learning.route, self._edits)

    def solve(self, p: float) -> SolveResult:
        if self._direct is not None:
            try:
                return self._direct.solve(p)
            except SolverError:
                if self._settings.learning.route == "direct":
                    raise
                logger.warning("policy iteration could not prove its policy optimal, so the LP is solved.")
        return replace(self.by_lp.solve(p), route=self.by_lp.route)

    def solve_pure(self, p: float, seconds: float | None) -> SolveResult:
        from psrl_pyomo.planners.known.pure import solve_pure

        return solve_pure(self.model, p, self._settings.solvers, self._settings.learning.route, self._edits, seconds)
