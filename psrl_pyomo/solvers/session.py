"""Solving one formulation again and again, by the compiled route or the portal route."""

import tempfile
from collections.abc import Callable, Iterator
from copy import copy
from pathlib import Path
from typing import Literal

from psrl_pyomo.errors import InputError, SolverError, log
from psrl_pyomo.formats.memory import collector_paused
from psrl_pyomo.formulations.export import export_model
from psrl_pyomo.formulations.formulation import Formulation, Values
from psrl_pyomo.mdp.space import Mask
from psrl_pyomo.solvers.catalogue import BUILT_IN, pyomo_silenced
from psrl_pyomo.solvers.coefficients import ChangedObjective, NotCompilable, NotLinear
from psrl_pyomo.solvers.config import Solvers
from psrl_pyomo.solvers.conic import ClarabelSolver
from psrl_pyomo.solvers.direct import checked_solution
from psrl_pyomo.solvers.external import ExternalSolver
from psrl_pyomo.solvers.highs import Basis, HighsSolver
from psrl_pyomo.solvers.matrices import Program
from psrl_pyomo.solvers.outcome import Outcome, Solution

Route = Literal["compiled", "portal"]
Check = Callable[[Solution], str | None]  # Says what is wrong with an answer, if anything is.
Start = Callable[[], tuple[Mask, int]]  # Gives the choices of a good basis, and the number of flow equations.


class Session:
    """`route` and `solver` say what is really in use, which the model can change from what was asked."""

    def __init__(self, formulation: Formulation, solvers: Solvers, route: Route = "compiled") -> None:
        self.formulation, self._solvers = formulation, solvers
        self.solver = solvers.nlp if formulation.nonlinear else solvers.lp
        if formulation.nonlinear and self.solver in ("highs", "glpk", "cbc"):
            raise InputError(f"{self.solver} cannot solve the entropy NLP. Use --nlp-solver clarabel or ipopt.")
        self.route: Route = route if self.solver in BUILT_IN else "portal"
        self.external = None if self.solver in BUILT_IN else self._external_solver(self.solver)
        self._compiled: tuple[Program, HighsSolver | ClarabelSolver] | None = None
        self._portal_reason: str | None = None

    def following(self, formulation: Formulation) -> "Session":
        """A session for the same model on other sets, which keeps the solver and route found to work."""
        session = copy(self)
        session.formulation, session._compiled = formulation, None
        return session

    def _external_solver(self, name: str) -> ExternalSolver:
        return ExternalSolver(name, self._solvers.options.get(name, {}))

    def _direct_solver(self, values: Values | None) -> tuple[Program, HighsSolver | ClarabelSolver]:
        """Read an instance's matrices: for these values alone, or with None for any."""
        formulation = self.formulation
        with pyomo_silenced(), collector_paused():
            varying = formulation.varying if values is None else {}
            program = Program(formulation.instance(values or {}), varying, formulation.nonlinear)
        kind = HighsSolver if self.solver == "highs" else ClarabelSolver
        return program, kind(program, self._solvers.options.get(self.solver, {}))

    def _compile(self) -> None:
        if self.route != "compiled" or self._compiled is not None:
            return
        try:
            self._compiled = self._direct_solver(None)
        except ChangedObjective as reason:
            self._leave_matrices(reason)
        except (NotCompilable, ValueError, TypeError) as reason:
            if not self.formulation.edits:
                raise
            # The data are unset here, so an edit that reads them fails. A real fault shows again with data.
            why = reason if isinstance(reason, NotCompilable) else "your change needs the data's values"
            self._portal_reason = f"{self.formulation.name} cannot be compiled, as {why}"
            self.route = "portal"

    def _leave_matrices(self, reason: NotCompilable) -> None:
        """Hand the whole instance to a solver through Pyomo, so that nothing in it is dropped."""
        linear = self.solver == "highs" and not isinstance(reason, NotLinear)
        name = "highs" if linear else "ipopt"
        try:
            self.external = self._external_solver(name)
        except SolverError as error:
            raise SolverError(f"{self.formulation.name} needs Ipopt, as {reason}; but {error}") from None
        log.warning(
            f"{self.formulation.name} is solved by {name} through Pyomo, not by the {self.solver} route, as {reason}."
        )
        self.solver, self.route, self._portal_reason = name, "portal", None

    def _highs(self) -> HighsSolver | None:
        solver = self._compiled[1] if self._compiled else None
        return solver if isinstance(solver, HighsSolver) else None

    @property
    def basis(self) -> Basis | None:
        """The only thing that one solve hands to the next."""
        highs = self._highs()
        return None if highs is None else highs.basis

    @basis.setter
    def basis(self, basis: Basis | None) -> None:
        if basis is not None:
            self._compile()
        if (highs := self._highs()) is not None:
            highs.basis = basis

    def solve(self, values: Values, check: Check | None = None, start: Start | None = None) -> Solution:
        """Solve, and retry with other settings until an answer passes `check`."""
        for solution in self._attempts(values, start):
            if solution.settled and check is not None and (fault := check(solution)):
                solution = Solution(Outcome.FAILED, self.solver, f"{solution.raw_status}, but {fault}")
            if solution.settled:
                break
        return solution

    def _attempts(self, values: Values, start: Start | None) -> Iterator[Solution]:
        self._compile()
        direct = self._compiled
        if direct is None and self.external is None:
            try:
                direct = self._direct_solver(values)
            except NotCompilable as reason:
                self._leave_matrices(reason)
        if self._portal_reason is not None:
            log.warning(f"{self._portal_reason}. It goes by the portal route, which is slower.")
            self._portal_reason = None
        if self.external is not None:
            for attempt in range(self.external.attempts):
                with pyomo_silenced():
                    solution = self.external.solve(self.formulation.instance(values), attempt)
                yield solution
        elif direct is not None:
            program, solver = direct
            numbers = program.numbers(values)
            if start is not None and isinstance(solver, HighsSolver):
                solver.start_from(*start())
            for attempt in range(solver.attempts):
                yield checked_solution(program, numbers, self.solver, solver.solve(numbers, attempt))

    def save_failure(self, values: Values, folder: Path | None, stem: str) -> str:
        """Write the model that failed, and say where it is."""
        folder = folder or Path(tempfile.mkdtemp(prefix="psrl-"))
        suffix = ".nl" if self.formulation.nonlinear or self.solver == "ipopt" else ".lp"
        try:
            with pyomo_silenced():
                written = export_model(self.formulation, values, folder / (stem + suffix), overwrite=True)
        except InputError as error:
            return f"The model could not be saved: {error}"
        return f"The model is saved as {written[0]}."
