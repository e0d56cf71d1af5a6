"""The two ways to a solver, behind one protocol: as matrices, or as a Pyomo instance."""

import time
from collections.abc import Callable, Iterator, Mapping
from copy import copy
from dataclasses import replace
from typing import Any, Protocol, Self

from psrl_pyomo.errors import logger
from psrl_pyomo.fileio.memory import collector_paused
from psrl_pyomo.formulations.formulation import Formulation, Values
from psrl_pyomo.numerics.arrays import Mask
from psrl_pyomo.solvers.answers import Answer, checked_solution
from psrl_pyomo.solvers.catalogue import Features, pyomo_silenced, solver_spec
from psrl_pyomo.solvers.coefficients import ChangedObjective, NotCompilable
from psrl_pyomo.solvers.config import Handover
from psrl_pyomo.solvers.conic import ClarabelSolver
from psrl_pyomo.solvers.external import ExternalSolver
from psrl_pyomo.solvers.highs import Basis, HighsSolver
from psrl_pyomo.solvers.matrices import Numbers, Program
from psrl_pyomo.solvers.outcome import Solution

Start = Callable[[], tuple[Mask, int]]  # Gives the choices of a good basis, and the number of flow equations.

MATRIX_SOLVERS: dict[str, Any] = {"highs": HighsSolver, "clarabel": ClarabelSolver}


class Backend(Protocol):
    name: str
    route: Handover
    features: Features

    def attempts(self, formulation: Formulation, values: Values, start: Start | None) -> Iterator[Solution]:
        """A solution for each of its settings in turn. The call raises NotCompilable if it cannot take the model."""

    def stop_at(self, end: float) -> None:
        """Each later attempt stops when the monotonic clock gets there."""

    def forgetting(self) -> Self:
        """The same backend for the model on other sets."""
        return self

    def basis(self) -> Basis | None:
        return None

    def set_basis(self, formulation: Formulation, basis: Basis | None) -> None:
        return None


class PyomoBackend(Backend):
    """Builds a fresh instance for each attempt, and drops nothing that it holds."""

    route: Handover = "portal"

    def __init__(self, name: str, options: Mapping[str, Any]) -> None:
        self.name, self.features = name, replace(solver_spec(name).features, warm_start=False)
        self._solver = ExternalSolver(name, options)

    def stop_at(self, end: float) -> None:
        self._solver.stop_at(end)

    def attempts(self, formulation: Formulation, values: Values, start: Start | None) -> Iterator[Solution]:
        for attempt in range(self._solver.attempts):
            with pyomo_silenced():
                solution = self._solver.solve(formulation.instance(values), attempt)
            yield solution


class MatrixBackend(Backend):
    """Reads an instance's rows: once on the compiled route, and for each solve on the portal route."""

    def __init__(self, name: str, options: Mapping[str, Any], route: Handover) -> None:
        MATRIX_SOLVERS[name].check_options(options)
        self.name, self.route, self._options = name, route, dict(options)
        self.features = solver_spec(name).features
        self._compiled: tuple[Program, Any] | None = None
        self._portal_reason: str | None = None
        self._end: float | None = None

    def stop_at(self, end: float) -> None:
        self._end = end

    def forgetting(self) -> Self:
        backend = copy(self)
        backend._compiled = None
        return backend

    def _read(self, formulation: Formulation, values: Values | None) -> tuple[Program, Any]:
        """An instance's matrices and a solver for them: for these values alone, or with None for any."""
        with pyomo_silenced(), collector_paused():
            varying = formulation.varying if values is None else {}
            program = Program(formulation.instance(values or {}), varying, formulation.nonlinear, formulation.integers)
        return program, MATRIX_SOLVERS[self.name](program, self._options)

    def _compile(self, formulation: Formulation) -> None:
        if self.route != "compiled" or self._compiled is not None:
            return
        try:
            self._compiled = self._read(formulation, None)
        except (NotCompilable, ValueError, TypeError) as reason:
            if isinstance(reason, ChangedObjective) or not formulation.edits:
                raise
            # The data are unset here, so an edit that reads them fails. A real fault shows again with data.
            why = reason if isinstance(reason, NotCompilable) else "your change needs the data's values"
            self.route, self._portal_reason = "portal", f"{formulation.name} cannot be compiled, as {why}"

    def basis(self) -> Basis | None:
        return self._compiled[1].basis if self._compiled and self.features.warm_start else None

    def set_basis(self, formulation: Formulation, basis: Basis | None) -> None:
        if basis is not None:
            self._compile(formulation)
        if self._compiled and self.features.warm_start:
            self._compiled[1].basis = basis

    def attempts(self, formulation: Formulation, values: Values, start: Start | None) -> Iterator[Solution]:
        self._compile(formulation)
        program, solver = self._compiled or self._read(formulation, values)
        if self._portal_reason is not None:
            logger.warning(f"{self._portal_reason}. It goes by the portal route, which is slower.")
            self._portal_reason = None
        numbers = program.numbers(values)
        if start is not None and self.features.warm_start:
            solver.start_from(*start())
        answers = (self._answer(solver, numbers, attempt) for attempt in range(solver.attempts))
        return (checked_solution(program, numbers, self.name, answer) for answer in answers)

    def _answer(self, solver: Any, numbers: Numbers, attempt: int) -> Answer:
        if self._end is not None:
            self._options["time_limit"] = max(self._end - time.monotonic(), 0.0)  # The solver shares this dict.
        answer: Answer = solver.solve(numbers, attempt)
        return answer


def make_backend(name: str, options: Mapping[str, Any], route: Handover) -> Backend:
    return MatrixBackend(name, options, route) if name in MATRIX_SOLVERS else PyomoBackend(name, options)
