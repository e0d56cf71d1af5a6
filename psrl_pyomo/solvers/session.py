"""Solving one formulation again and again, by the compiled route or the portal route."""

import tempfile
from collections.abc import Callable, Iterator
from copy import copy
from pathlib import Path

from psrl_pyomo.errors import InputError, SolverError, logger, progress
from psrl_pyomo.formulations.changes import FLOW_ROWS, changed_rows, unhonoured
from psrl_pyomo.formulations.export import export_model
from psrl_pyomo.formulations.formulation import Formulation, Values
from psrl_pyomo.solvers.backends import MATRIX_SOLVERS, Backend, PyomoBackend, Start, make_backend
from psrl_pyomo.solvers.catalogue import pyomo_silenced, solver_spec
from psrl_pyomo.solvers.coefficients import HasIntegers, NotCompilable, NotLinear
from psrl_pyomo.solvers.config import Handover, Solvers
from psrl_pyomo.solvers.external import ExternalSolver
from psrl_pyomo.solvers.fitness import require_fit, require_fit_for_edits
from psrl_pyomo.solvers.highs import Basis
from psrl_pyomo.solvers.outcome import Outcome, Solution

Check = Callable[[Solution], str | None]  # Says what is wrong with an answer, if anything is.


LINEAR_STAND_IN, NONLINEAR_STAND_IN = "highs", "ipopt"  # They take over what does not fit into matrices.


class Session:
    """`route` and `solver` say what is really in use, which the model can change from what was asked."""

    def __init__(
        self, formulation: Formulation, solvers: Solvers, route: Handover = "compiled", label: str = ""
    ) -> None:
        self.formulation, self._solvers = formulation, solvers
        self._labels = {route: label or route}  # A route of any name hands its model over in one of two ways.
        name = solvers.nlp if formulation.nonlinear else solvers.lp
        require_fit(name, solvers.options.get(name, {}), formulation)
        self._backend = make_backend(name, solvers.options.get(name, {}), route)

    @property
    def solver(self) -> str:
        return self._backend.name

    @property
    def route(self) -> str:
        return self._labels.get(self._backend.route, self._backend.route)

    @property
    def basis(self) -> Basis | None:
        """The only thing that one solve hands to the next."""
        return self._backend.basis()

    @basis.setter
    def basis(self, basis: Basis | None) -> None:
        self._backend.set_basis(self.formulation, basis)

    def following(self, formulation: Formulation) -> "Session":
        """A session for the same model on other sets, which keeps the solver and route found to work."""
        session = copy(self)
        session.formulation, session._backend = formulation, self._backend.forgetting()
        return session

    def stop_at(self, end: float) -> None:
        self._backend.stop_at(end)

    def try_edits(self, values: Values) -> None:
        """Show now a change that is faulty, that the solver cannot take, or that no policy can follow."""
        with pyomo_silenced():
            instance = self.formulation.instance(values)
            changed = changed_rows(self.formulation, values, FLOW_ROWS)
        if self.solver not in MATRIX_SOLVERS:
            require_fit_for_edits(self.solver, instance)
        if changed:
            logger.warning(f"{unhonoured(changed)} Plans that rest on it may all be dropped.")

    def instance_solver(self) -> ExternalSolver:
        """A solver for a whole instance of this model."""
        name = LINEAR_STAND_IN if self.solver in MATRIX_SOLVERS else self.solver
        return ExternalSolver(name, self._solvers.options.get(name, {}))

    def solve(self, values: Values, check: Check | None = None, start: Start | None = None) -> Solution:
        """Solve, and retry with other settings until an answer passes `check`."""
        progress.info("solving %s with %s", self.formulation.name, self.solver)
        for solution in self._attempts(values, start):
            if solution.settled and check is not None and (fault := check(solution)):
                solution = Solution(Outcome.FAILED, self.solver, f"{solution.raw_status}, but {fault}")
            if solution.settled or (self.formulation.integers and solution.outcome is Outcome.TIMED_OUT):
                break
        return solution

    def _attempts(self, values: Values, start: Start | None) -> Iterator[Solution]:
        try:
            return self._backend.attempts(self.formulation, values, start)
        except NotCompilable as reason:
            self._backend = self._stand_in(reason)
        return self._backend.attempts(self.formulation, values, start)

    def _stand_in(self, reason: NotCompilable) -> Backend:
        """A backend that is handed the whole instance, so that nothing in it is dropped."""
        nonlinear = self._backend.features.nonlinear and not isinstance(reason, HasIntegers)
        nonlinear |= self.formulation.nonlinear or isinstance(reason, NotLinear)
        name = NONLINEAR_STAND_IN if nonlinear else LINEAR_STAND_IN
        try:
            backend = PyomoBackend(name, self._solvers.options.get(name, {}))
        except SolverError as error:
            raise SolverError(f"{self.formulation.name} needs Ipopt, as {reason}; but {error}") from None
        logger.warning(
            f"{self.formulation.name} is solved by {name} through Pyomo, not by the {self.solver} route, as {reason}."
        )
        return backend

    def save_failure(self, values: Values, folder: Path | None, stem: str) -> str:
        """Write the model that failed, and say where it is."""
        folder = folder or Path(tempfile.mkdtemp(prefix="psrl-"))
        suffix = ".nl" if self.formulation.nonlinear else solver_spec(self.solver).model_suffix
        try:
            with pyomo_silenced():
                written = export_model(self.formulation, values, folder / (stem + suffix), overwrite=True)
        except InputError as error:
            return f"The model could not be saved: {error}"
        return f"The model is saved as {written[0]}."
