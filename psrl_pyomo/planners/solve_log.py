"""Counting a planner's solves, and keeping the models that failed."""

from pathlib import Path
from typing import Any

from psrl_pyomo.errors import logger
from psrl_pyomo.formulations.formulation import Values
from psrl_pyomo.planners.routes.route import Route
from psrl_pyomo.solvers.outcome import Solution
from psrl_pyomo.solvers.session import Check, Session

MAX_SAVED_FAILURES = 5  # Enough to see a pattern. A broken solver would otherwise fill the disk.


class SolveLog:
    """`session` is that of the last solve, or the one that the planner began with."""

    def __init__(self, session: Session | None = None, route: Route | None = None) -> None:
        self.session, self._route = session, route
        self.tally = {"solves": 0, "feasible_solves": 0, "solver_failures": 0}
        self.last_failure = ""
        self.failure_folder: Path | None = None

    @property
    def failures(self) -> int:
        return self.tally["solver_failures"]

    def solve(self, session: Session, values: Values, check: Check | None = None) -> Solution:
        return self.record(session, values, session.solve(values, check))

    def record(self, session: Session, values: Values, solution: Solution) -> Solution:
        """Count a solve. If it failed, say so and save its model, for the first few."""
        self.session = session
        self.count(solution)
        if not solution.settled and self.failures <= MAX_SAVED_FAILURES:
            saved = session.save_failure(values, self.failure_folder, f"{session.formulation.name}-{self.failures}")
            self.last_failure = f"{solution}. {saved}"
            more = " Later failures are only counted." if self.failures == MAX_SAVED_FAILURES else ""
            logger.warning(f"no usable answer after retries, so this plan is dropped. {self.last_failure}{more}")
        return solution

    def count(self, solution: Solution) -> Solution:
        self.tally["solves"] += 1
        self.tally["feasible_solves"] += solution.occupation is not None
        self.tally["solver_failures"] += not solution.settled
        return solution

    def summary(self) -> dict[str, Any]:
        session, route = self.session, self._route
        if route is not None and route.own_solver:
            return {**self.tally, "solver": route.own_solver, "route": route.name}
        if session is None:
            return {**self.tally, "solver": None, "route": None}
        return {**self.tally, "solver": session.solver, "route": session.route}
