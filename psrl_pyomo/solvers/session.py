"""Solving one formulation again and again, by the compiled route or the portal route."""

import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from copy import copy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol, Self

from psrl_pyomo.errors import InputError, SolverError, logger, progress
from psrl_pyomo.mdp.space import Mask
from psrl_pyomo.mdp.task import TableTask
from psrl_pyomo.models.export import export_model
from psrl_pyomo.models.formulation import FLOW_ROWS, Edits, Formulation, Values, changed_rows, unhonoured
from psrl_pyomo.models.portals import Inputs, all_moves, full_formulation, full_values
from psrl_pyomo.proofs.radii import Moves
from psrl_pyomo.solvers.catalogue import Features, pyomo_silenced, solver_spec
from psrl_pyomo.solvers.conic import ClarabelSolver
from psrl_pyomo.solvers.external import ExternalSolver, require_fit, require_fit_for_edits
from psrl_pyomo.solvers.highs import Basis, HighsSolver
from psrl_pyomo.solvers.matrices import (
    Answer,
    ChangedObjective,
    HasIntegers,
    NotCompilable,
    NotLinear,
    Numbers,
    Program,
    checked_solution,
)
from psrl_pyomo.solvers.outcome import Handover, Outcome, Solution, Solvers
from psrl_pyomo.storage import collector_paused

Check = Callable[[Solution], str | None]  # Says what is wrong with an answer, if anything is.

LINEAR_STAND_IN, NONLINEAR_STAND_IN = "highs", "ipopt"  # They take over what does not fit into matrices.

Start = Callable[[], tuple[Mask, int]]  # Gives the choices of a good basis, and the number of flow equations.

MATRIX_SOLVERS: dict[str, Any] = {"highs": HighsSolver, "clarabel": ClarabelSolver}

MAX_SAVED_FAILURES = 5  # Enough to see a pattern. A broken solver would otherwise fill the disk.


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


class SolveLog:
    """`session` is that of the last solve, or the one that the planner began with."""

    def __init__(self, session: Session | None = None, direct: tuple[str, str] | None = None) -> None:
        """`direct` has the names of the method and the route, if no solver of the session is used."""
        self.session, self._direct = session, direct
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
        session = self.session
        if self._direct is not None:
            return {**self.tally, "solver": self._direct[0], "route": self._direct[1]}
        if session is None:
            return {**self.tally, "solver": None, "route": None}
        return {**self.tally, "solver": session.solver, "route": session.route}


@dataclass(frozen=True)
class Wanted:
    """Which extended model: for what task and K, with or without entropy, and with what changes."""

    task: TableTask
    episodes: int
    entropy: bool
    edits: Edits


class ExtendedModel(Protocol):
    """How a route solves the paper's models. `basis` is all that one solve hands to the next, as JSON values."""

    moves: Moves
    session: Session
    basis: Any

    def bound(self, inputs: Inputs) -> tuple[Formulation, Values]:
        """The model that these inputs are solved on."""

    def outline(self, inputs: Inputs) -> tuple[Formulation, Values]:
        """One with the same rows on γ and β, which takes no solve to find."""
        return self.bound(inputs)

    def solve(self, inputs: Inputs, solves: SolveLog, check: Check | None) -> Solution: ...


class FullModel(ExtendedModel):
    def __init__(self, wanted: Wanted, open_session: Callable[[Formulation], Session]) -> None:
        self.moves = all_moves(wanted.task, wanted.episodes)
        self.session = open_session(
            full_formulation(self.moves, entropy=wanted.entropy, bonus_scale=1.0, edits=wanted.edits)
        )

    @property
    def basis(self) -> Any:
        return self.session.basis

    @basis.setter
    def basis(self, basis: Any) -> None:
        self.session.basis = basis

    def bound(self, inputs: Inputs) -> tuple[Formulation, Values]:
        """The bonus is a product of its scale and the radii, so a new scale needs the model to be compiled anew."""
        formulation, scale = self.session.formulation, {"bonus_scale": {None: inputs.bonus_scale}}
        if formulation.fixed["bonus_scale"] != scale["bonus_scale"]:
            basis = self.session.basis
            self.session = self.session.following(replace(formulation, fixed={**formulation.fixed, **scale}))
            self.session.basis = basis
        return self.session.formulation, full_values(inputs)

    def solve(self, inputs: Inputs, solves: SolveLog, check: Check | None) -> Solution:
        values = self.bound(inputs)[1]
        return solves.solve(self.session, values, check)
