"""What every form of a known model gives, with no Pyomo and no solver."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from psrl_pyomo.errors import SolverError, logger
from psrl_pyomo.mdp import RISK, TableProblem, Tables
from psrl_pyomo.mdp.evaluation import Evaluation, Evaluator, requirement_values
from psrl_pyomo.mdp.requirements import ROUNDING, Requirements
from psrl_pyomo.numerics.arrays import Floats
from psrl_pyomo.optimisers.corner_mixing import Conflict, CornerMixer
from psrl_pyomo.optimisers.optimum import Optimum, single_optimum
from psrl_pyomo.optimisers.tradeoff import Tradeoff
from psrl_pyomo.planners.known.result import SolveResult

AGREEMENT = 5e-7  # Relative: half of the 1e-6 to which we promise the optimal cost.
ITERATION = "policy iteration"


@dataclass(frozen=True)
class Answer:
    """A policy for the user's own problem, and the states at which it is seen to randomise."""

    policy: Tables
    exact: Evaluation
    randomised: list[str]


class Solvable(ABC):
    problem: TableProblem
    evaluate: Evaluator
    frontier: Tradeoff
    method = ITERATION

    @abstractmethod
    def own_answer(self, p: float, optimum: Optimum) -> Answer:
        """The policy that mixes the optimum's corners."""

    @abstractmethod
    def least_total(self, optimum: Optimum, exact: Evaluation) -> float:
        """A bound below cost + prices · requirements, over all policies."""

    @property
    def requirements(self) -> Requirements:
        return self.evaluate.requirements

    @cached_property
    def mixer(self) -> CornerMixer | None:
        return CornerMixer(self.frontier, self.requirements) if len(self.requirements.names) > 1 else None

    def optimum(self, p: float) -> Optimum | None:
        return single_optimum(self.frontier, p) if self.mixer is None else self.mixer.optimum(p)

    def least_risk(self) -> float | None:
        return self.frontier.safest.risk if self.mixer is None else self.mixer.least(0, self.problem.task.p)

    def meets(self, exact: Evaluation, p: float) -> bool:
        return exact.ends and bool(self.requirements.met(requirement_values(exact), p).all())

    def cost_slack(self, optimum: Optimum) -> float:
        sizes = np.abs(self.frontier.costs)
        usual = abs(optimum.cost) + 1e-2 * float(optimum.corners[0].occupation @ sizes)
        return AGREEMENT * (usual or 1e-1 * float(sizes.max()))

    def safer_share(self, p: float, exact: Evaluation, optimum: Optimum) -> float:
        """The share of the optimum's anchor that takes back what rounding put above a limit."""
        bounds, values = self.requirements.bounds(p), requirement_values(exact)
        if not (over := values > bounds).any() or not exact.ends:
            return 0.0
        aim = (bounds - ROUNDING * np.abs(bounds))[over]
        inner = (self.frontier.widened(self.requirements.rows) @ optimum.anchor.occupation)[over]
        if (inner >= aim).any():
            return 0.0 if self.meets(exact, p) else 1.0
        return float(((values[over] - aim) / (values[over] - inner)).max())

    def solved(self, p: float) -> SolveResult:
        """With no solver. The LP's dual proves it optimal."""
        if (optimum := self.optimum(p)) is None:
            return self.infeasible(p, self.method)
        answer = self.own_answer(p, optimum)
        exact = answer.exact
        if not self.meets(exact, p):
            raise SolverError(f"{self.method} could not prove its policy optimal")
        allowed = np.maximum(self.requirements.bounds(p), requirement_values(exact))
        bound = self.least_total(optimum, exact) - float(optimum.prices @ allowed)
        result = self.result(p, self.method, answer, exact.cost, optimum.prices)
        if exact.cost - bound <= self.cost_slack(optimum):
            return replace(result, lower_bound=min(bound, exact.cost))
        if not optimum.cramped:
            raise SolverError(f"{self.method} could not prove its policy optimal")
        # Within a solver's tolerance of the least risk, the LP would only stall.
        logger.warning(
            f"p = {p:.6g} is so near the least risk that rounding alone moves the cost. The policy keeps the limit, "
            "but is not proved to be the cheapest."
        )
        return replace(result, status="feasible", lower_bound=max(bound, self.frontier.cheapest.cost))

    def result(
        self, p: float, solver: str, answer: Answer, objective: float | None, prices: Floats | None
    ) -> SolveResult:
        return SolveResult(
            "optimal",
            p,
            solver,
            answer.exact.cost,
            answer.exact.risk,
            objective=objective,
            policy=answer.policy,
            randomised_states=answer.randomised,
            limits=answer.exact.limits,
            budgets=answer.exact.budgets,
            prices=None if prices is None else dict(zip(self.requirements.names, prices.tolist(), strict=True)),
        )

    def infeasible(self, p: float, solver: str) -> SolveResult:
        """Where `optimum` is None."""
        if self.mixer is not None:
            return SolveResult("infeasible", p, solver, least_risk=self.least_risk(), conflicts=self.mixer.conflicts(p))
        least = self.frontier.safest.risk
        return SolveResult(
            "infeasible", p, solver, least_risk=least, conflicts={RISK: Conflict(p, least, least - p, least - p)}
        )
