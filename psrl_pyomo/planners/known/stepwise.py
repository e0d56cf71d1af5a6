"""A known model under a horizon, solved by backward induction and never unrolled."""

import numpy as np

from psrl_pyomo.errors import InputError
from psrl_pyomo.mdp import StepPolicy, TableProblem
from psrl_pyomo.mdp.evaluation import Evaluation, Evaluator
from psrl_pyomo.mdp.horizon import Steps
from psrl_pyomo.optimisers.induction import Induction
from psrl_pyomo.optimisers.optimum import Optimum
from psrl_pyomo.optimisers.policy_iteration import NOISE
from psrl_pyomo.optimisers.tradeoff import Mixture
from psrl_pyomo.planners.known.model import KnownModel
from psrl_pyomo.planners.known.solvable import Answer, Solvable

MAX_STEP_PAIRS = 50_000_000  # The policy's two tables then take 800 MB.


class StepwiseModel(Solvable):
    frontier: Induction
    method = "backward induction"

    def __init__(self, problem: TableProblem, precision: float | None = None) -> None:
        task = problem.task
        assert task.horizon is not None
        if task.space.n_pairs * task.horizon > MAX_STEP_PAIRS:
            raise InputError(
                f"{task.space.n_pairs:,} pairs at each of {task.horizon:,} steps are over the limit of "
                f"{MAX_STEP_PAIRS:,}. Shorten the horizon, or leave it out if episodes seldom reach it."
            )
        self.problem, self.evaluate = problem, Evaluator(problem)
        steps = Steps(self.evaluate.chain, task.horizon, task.discount)
        self.frontier = Induction(steps, self.evaluate.step_costs, task.accident_cost or 0.0, precision or 10 * NOISE)

    def own_answer(self, p: float, optimum: Optimum) -> Answer:
        answer, own, anchor = self._played(optimum.mixture), optimum.mixture, optimum.anchor
        if not (share := self.safer_share(p, answer.exact, optimum)):
            return answer
        weights = np.r_[(1 - share) * own.weights, share * anchor.weights]
        return self._played(Mixture(own.corners + anchor.corners, weights))

    def _played(self, mixture: Mixture) -> Answer:
        """At each step and node, each corner's action is played in proportion to that corner's visits."""
        phases, tables = self.evaluate.chain.phases, []
        drawing = np.zeros(phases.n_nodes, dtype=bool)
        for step, plays in enumerate(zip(*map(self.frontier.plays, mixture.corners), strict=True)):
            occupation = mixture.weights @ np.array(plays)
            elsewhere = phases.pure_policy(phases.first_choice + mixture.corners[0].chosen[step])
            tables.append(phases.policy(occupation, elsewhere))
            drawing |= np.bincount(phases.choice_node, occupation > 0) > 1
        policy = StepPolicy(tuple(tables))
        return Answer(policy, self.evaluate(policy), phases.space.names(np.unique(phases.node_state[drawing])))

    def least_total(self, optimum: Optimum, exact: Evaluation) -> float:
        rows = self.frontier.widened(self.requirements.rows)
        return self.frontier.backwards(self.frontier.costs + optimum.prices @ rows)[1]


def own_model(problem: TableProblem, precision: float | None = None) -> Solvable:
    """For what needs no Pyomo model."""
    return KnownModel(problem, precision) if problem.task.horizon is None else StepwiseModel(problem, precision)
