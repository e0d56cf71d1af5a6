"""The best policy so far that never randomises. Policy iteration gives the first, with no Pyomo and no solver."""

import math
from collections.abc import Iterator
from dataclasses import replace

from psrl_pyomo.errors import SolverError
from psrl_pyomo.numerics.arrays import Ints
from psrl_pyomo.optimisers.optimum import Optimum, roundings
from psrl_pyomo.planners.known.model import KnownModel
from psrl_pyomo.planners.known.result import SolveResult

NOISE = 1e-9  # Visits below this are a solver's rounding.


def out_of_time(solver: str) -> SolverError:
    return SolverError(f"{solver} found no pure policy within the time limit. Give it longer.")


class BestPure:
    """`objective` is to be minimised, and is infinite while there is no policy."""

    def __init__(self, model: KnownModel, optimum: Optimum, p: float) -> None:
        self.model, self.optimum, self.p, self.slack = model, optimum, p, model.cost_slack(optimum)
        self.objective = math.inf
        self.chosen: Ints | None = None

    def guess(self) -> None:
        for chosen in self._guesses():
            self.offer(chosen)

    def _guesses(self) -> Iterator[Ints]:
        model, optimum = self.model, self.optimum
        if model.mixer is not None:
            yield from (corner.chosen for corner in model.mixer.corners)
            return
        yield from (corner.chosen for corner in optimum.corners)
        vertex = model.vertex(self.p, optimum)
        yield from roundings(model.phases, vertex.astype(float), optimum.corners[0].chosen, NOISE)

    def offer(self, chosen: Ints, objective: float | None = None) -> None:
        """The objective is the exact cost, unless the user has changed the model."""
        exact = self.model.evaluate(self.model.phases.pure_policy(chosen))
        objective = exact.cost if objective is None else objective
        if self.model.meets(exact, self.p) and objective < self.objective:
            self.objective, self.chosen = objective, chosen

    def result(self, solver: str, bound: float, sense: float = 1.0) -> SolveResult:
        """No pure policy is below `bound`. The sense is −1 for an objective of the user's that is maximised."""
        assert self.chosen is not None
        policy = self.model.phases.pure_policy(self.chosen)
        exact = self.model.evaluate(policy)
        bound, mixed = min(bound, self.objective), self.optimum.cost
        return replace(
            self.model.result(self.p, solver, self.model.answer(policy, exact), sense * self.objective, None),
            status="optimal" if self.objective - bound <= self.slack else "feasible",
            randomised_cost=mixed,
            purity_cost=max(exact.cost - mixed, 0.0),
            lower_bound=bound if sense > 0 else None,
            gap=(self.objective - bound) / (abs(self.objective) or 1.0),
        )
