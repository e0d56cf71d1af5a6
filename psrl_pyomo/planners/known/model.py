"""A known model, with what policy iteration says of it. Nothing here needs Pyomo or a solver."""

import numpy as np

from psrl_pyomo.fileio.text import located
from psrl_pyomo.mdp import Policy, TableProblem, proportional
from psrl_pyomo.mdp.evaluation import Evaluation, Evaluator
from psrl_pyomo.mdp.horizon import Unrolled
from psrl_pyomo.numerics.arrays import Floats, Mask, sum_by
from psrl_pyomo.optimisers.endings import refuse_negative_loop
from psrl_pyomo.optimisers.frontier import Frontier
from psrl_pyomo.optimisers.optimum import Optimum
from psrl_pyomo.optimisers.policy_iteration import NOISE, dual_shortfall, improve
from psrl_pyomo.planners.known.solvable import Answer, Solvable


class KnownModel(Solvable):
    """`problem` has no horizon: if the user's has one, it is unrolled, and `answer` folds the policy back."""

    frontier: Frontier

    def __init__(self, problem: TableProblem, precision: float | None = None) -> None:
        self._unrolled = None if problem.task.horizon is None else Unrolled(problem.task)
        self.problem = problem if self._unrolled is None else self._unrolled.problem(problem)
        self.evaluate = evaluate = Evaluator(self.problem)
        with located(problem.source):
            refuse_negative_loop(evaluate.chain, evaluate.costs)
            for budget in self.problem.task.budgets:
                with located(f"the budget {budget.name!r}"):
                    refuse_negative_loop(evaluate.chain, budget.amounts[evaluate.chain.phases.choice_pair])
            self.frontier = Frontier(evaluate.chain, evaluate.costs, precision or 10 * NOISE)
        self.phases = self.frontier.chain.phases

    def own_answer(self, p: float, optimum: Optimum) -> Answer:
        policy = self.phases.policy(optimum.occupation, self.phases.pure_policy(optimum.corners[0].chosen))
        return self.answer(*self.within(p, policy, optimum))

    def answer(self, policy: Policy, exact: Evaluation) -> Answer:
        randomised = self.evaluate.randomised_states(policy)
        if self._unrolled is None:
            return Answer(policy, exact, randomised)
        states = dict.fromkeys(state.rpartition("@")[0] for state in randomised)
        return Answer(self._unrolled.by_step(policy), exact, list(states))

    def least_total(self, optimum: Optimum, exact: Evaluation) -> float:
        """If V(x) ≤ charge + Σ P V at every choice, then μ · V bounds every policy's total charge.

        Rounding breaks that by some ε at each step, so ε is taken off for each step of an episode.
        """
        frontier, charges = self.frontier, self.frontier.costs + optimum.prices @ self.requirements.rows
        if self.mixer is None and frontier.dual is not None and frontier.dual[0] == optimum.prices[0]:
            values = frontier.dual[1]
        else:
            values = improve(frontier.chain, charges, frontier.usable, optimum.corners[0].chosen)[1]
        shortfall = dual_shortfall(frontier.chain, charges, frontier.usable, values)
        return float(frontier.chain.start @ values) - shortfall * exact.length

    def within(self, p: float, policy: Policy, optimum: Optimum) -> tuple[Policy, Evaluation]:
        """Take back what rounding put above a limit, by mixing in a little of a safer policy."""
        exact = self.evaluate(policy)
        if not (share := self.safer_share(p, exact, optimum)):
            return policy, exact
        occupation = (1 - share) * self.evaluate.occupation(policy) + share * optimum.anchor.occupation
        policy = self.phases.policy(occupation, policy)
        return policy, self.evaluate(policy)

    def vertex(self, p: float, optimum: Optimum) -> Mask:
        """The choices of an optimal vertex, under the risk limit alone."""
        safe, bold = optimum.corners
        return self.frontier.basis(p, safe, bold, optimum.prices[0])

    def reproduces(self, policy: Policy, occupation: Floats, tolerance: float = 1e-6) -> bool:
        return bool(np.allclose(self.evaluate.occupation(policy), occupation, tolerance, tolerance))


def merged_policy(problem: TableProblem, policy: Policy) -> Policy:
    """The paper's single table, ∝ γ + β. It keeps the cost, but not the risk if unsafe states recover."""
    chain = Evaluator(problem).chain
    phases, space = chain.phases, problem.task.space
    visits = sum_by(phases.choice_pair, chain.occupation(phases.weights(policy)), space.n_pairs)
    table = proportional(space, visits, policy.after)
    return Policy(space, table, table)
