"""Solving an extended model by columns: solve the restricted model, and add the kernels that its duals favour."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo

from psrl_pyomo.errors import InputError, listing
from psrl_pyomo.formulations.changes import all_numbers, changed_rows
from psrl_pyomo.formulations.columns import PRICED_ROWS, minimise_imbalance, with_additions
from psrl_pyomo.formulations.common import Model
from psrl_pyomo.formulations.extended_portals import MAX_SPLIT_VARIABLES, Inputs, restricted_formulation, shared_values
from psrl_pyomo.formulations.formulation import Edits, Formulation, Values
from psrl_pyomo.mdp import Counts, TableTask
from psrl_pyomo.numerics.arrays import Ints
from psrl_pyomo.planners.certified.listing import move_listings
from psrl_pyomo.planners.paper.full_model import ExtendedModel, Wanted
from psrl_pyomo.planners.paper.pricing import Batch, Kernels, phase_prices
from psrl_pyomo.planners.solve_log import SolveLog
from psrl_pyomo.safety.paper.radii import Moves, confidence_radii
from psrl_pyomo.solvers.catalogue import pyomo_silenced, solver_spec
from psrl_pyomo.solvers.config import Solvers
from psrl_pyomo.solvers.outcome import Outcome, Solution
from psrl_pyomo.solvers.session import Check, Session

GAP = 1e-7  # Relative to the objective's size.
BALANCED = 1e-8  # An imbalance of the flows below this is a solver's noise.
MAX_ROUNDS = 100
MAX_KEPT_BATCHES = 4  # For each phase. More would make the next model larger than starting from the best alone.


class NotByColumns(Exception):
    """The message says what needs the full model."""


def _every_move(task: TableTask) -> list[Ints]:
    """The full model's list, unless that model is too large to have."""
    return [Moves(task, 1).keys] if task.support.n_moves <= MAX_SPLIT_VARIABLES else []


def _fault(feasible: bool, check: Check | None, solution: Solution) -> str | None:
    if feasible and solution.outcome is Outcome.INFEASIBLE:
        return "its flows were seen to balance"
    return None if check is None else check(solution)


class ColumnGeneration(ExtendedModel):
    def __init__(self, wanted: Wanted, solvers: Solvers, label: str) -> None:
        task, nothing = wanted.task, Counts.empty(wanted.task.space)
        self.moves, self._wanted = Moves(task, wanted.episodes, nothing.keys), wanted
        self._pool: list[Batch] = []
        self._edits, self._listed = wanted.edits, task.support.keys
        blank = Inputs(confidence_radii(self.moves, nothing), np.ones(task.space.n_pairs), nothing.visits, 1.0, 1.0)
        if wanted.edits:
            self._fit_edits(blank)
        formulation, solvers = self._restricted(blank, []), solvers.with_strict_pivots()
        self.session = Session(formulation, solvers, "portal", label)
        self._balancing = Session(replace(formulation, linear=True), solvers, "portal", label)
        if not solver_spec(self.session.solver).features.duals:
            raise NotByColumns(f"{self.session.solver} gives no duals")

    def _fit_edits(self, inputs: Inputs) -> None:
        """With the shortest list of moves on which they come to the same as on the longest."""
        if (own := self._edits.model) is not None:
            try:
                self._edits = replace(self._edits, model=with_additions(own, with_entropy=self._wanted.entropy))
            except InputError as error:
                raise NotByColumns(error) from None
        task = self._wanted.task
        *shorter, longest = [*move_listings(task), *_every_move(task)]
        try:
            instance = self._probe(inputs, longest)
        except InputError as error:
            fault = error.__cause__ or error
            raise NotByColumns(f"your change fails on a model with no h, g or radii by move ({fault})") from None
        with pyomo_silenced():
            if changed := changed_rows(*self.outline(inputs), PRICED_ROWS):
                raise NotByColumns(f"your change alters {listing(changed, 3)}")
        if not all(variable.is_continuous() for variable in instance.component_data_objects(pyo.Var)):
            raise NotByColumns("your change has integers, which leave no duals")
        for listed in shorter:
            with suppress(InputError):
                if all_numbers(self._probe(inputs, listed)) == all_numbers(instance):
                    return
        self._listed = longest

    def _probe(self, inputs: Inputs, listed: Ints) -> Model:
        self._listed = listed
        formulation, values = self.outline(inputs)
        with pyomo_silenced():
            return formulation.instance(values)

    @property
    def basis(self) -> Any:
        return [batch.document() for batch in self._pool]

    @basis.setter
    def basis(self, basis: Any) -> None:
        self._pool = [Batch.read(batch) for batch in basis or ()]

    def _restricted(self, inputs: Inputs, pool: list[Batch]) -> Formulation:
        columns = list(map(Kernels(inputs.radii).columns, pool))
        entropy = self._wanted.entropy
        return restricted_formulation(inputs, columns, entropy=entropy, edits=self._edits, listed=self._listed)

    def outline(self, inputs: Inputs) -> tuple[Formulation, Values]:
        return self._restricted(inputs, Kernels(inputs.radii).first_batches()), shared_values(inputs)

    def bound(self, inputs: Inputs) -> tuple[Formulation, Values]:
        """The last restricted model, whose optimum is the full one's."""
        self._generate(inputs, None)
        return self.session.formulation, shared_values(inputs)

    def solve(self, inputs: Inputs, solves: SolveLog, check: Check | None) -> Solution:
        solution = self._generate(inputs, check)
        return solves.record(self.session, shared_values(inputs), solution)

    def _generate(self, inputs: Inputs, check: Check | None) -> Solution:
        kernels, values = Kernels(inputs.radii), shared_values(inputs)
        pool, feasible = list(self._pool or kernels.first_batches()), False
        for _ in range(MAX_ROUNDS):
            self.session = self.session.following(self._restricted(inputs, pool))
            solution = self.session.solve(values, partial(_fault, feasible, check))
            if solution.outcome is Outcome.UNBOUNDED or (feasible and solution.outcome is not Outcome.OPTIMAL):
                return solution
            feasible = True
            if solution.outcome is not Outcome.OPTIMAL:
                if (verdict := self._balance(inputs, pool)) is not None:
                    return verdict
                continue
            size = abs(solution.objective or 0.0) + 1e-2 * float(np.abs(inputs.costs).mean() or 1.0)
            solution, added = self._priced(kernels, pool, solution, GAP * size)
            if not added:
                self._keep(kernels, pool, solution)
                return solution
            pool += added
        return Solution(Outcome.TIMED_OUT, self.session.solver, f"columns were still added after {MAX_ROUNDS} rounds")

    def _priced(
        self, kernels: Kernels, pool: list[Batch], solution: Solution, gap: float
    ) -> tuple[Solution, list[Batch]]:
        """The solution with its gap, and the columns to add if that is more than `gap`."""
        if solution.duals is None or solution.objective is None:
            return Solution(Outcome.FAILED, solution.solver, f"{solution.raw_status}, but with no duals"), []
        t_max, least, added = self._wanted.task.t_max or 1.0, 0.0, list[Batch]()
        for prices in phase_prices(kernels.space, solution.duals):
            best = kernels.best_batch(prices)
            reduced = kernels.reduced_costs(best, prices)
            known = np.min([kernels.reduced_costs(one, prices) for one in pool if one.after == prices.after], axis=0)
            least = min(least, float(reduced.min()))
            # A column that is there already may have a reduced cost just under 0, from the solver's tolerance.
            if len(pairs := np.flatnonzero(reduced < np.minimum(known, 0) - gap / t_max)):
                added.append(replace(best, pairs=pairs))
        return replace(solution, gap=abs(t_max * least)), added

    def _balance(self, inputs: Inputs, pool: list[Batch]) -> Solution | None:
        """An infeasible restricted model proves nothing. Add to the pool until it is feasible, or give the verdict."""
        kernels = Kernels(inputs.radii)
        edits = Edits(self._edits.model, self._with_imbalance)
        for _ in range(MAX_ROUNDS):
            formulation = replace(self._restricted(inputs, pool), edits=edits, linear=True)
            self._balancing = self._balancing.following(formulation)
            solution = self._balancing.solve(shared_values(inputs))
            if (imbalance := solution.objective) is None:
                return solution
            if imbalance <= BALANCED:
                break
            solution, added = self._priced(kernels, pool, solution, BALANCED / 10)
            if solution.gap is None:
                return solution
            if (least := imbalance - solution.gap) > BALANCED:
                self._keep(kernels, pool, solution)
                return Solution(Outcome.INFEASIBLE, solution.solver, f"flows miss by {least:.3g} or more")
            if not added:
                break
            pool += added
        return None

    def _with_imbalance(self, instance: Model) -> Model:
        instance = self._edits.apply(instance)
        minimise_imbalance(instance)
        return instance

    def _keep(self, kernels: Kernels, pool: list[Batch], solution: Solution) -> None:
        if solution.duals is not None:
            prices = phase_prices(kernels.space, solution.duals)
            self._pool = pool if len(pool) <= MAX_KEPT_BATCHES * len(prices) else list(map(kernels.best_batch, prices))
