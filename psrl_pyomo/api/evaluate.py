"""`evaluate`: the exact cost and risk of a policy."""

from psrl_pyomo.formats.inputs import load_policy
from psrl_pyomo.formats.policies import PolicyLike
from psrl_pyomo.formats.problems import ProblemLike, load_problem
from psrl_pyomo.mdp.evaluation import Evaluation, Evaluator


def evaluate(problem: ProblemLike, policy: PolicyLike) -> Evaluation:
    """The exact cost and risk of a policy, a policy file or `baseline`."""
    problem = load_problem(problem)
    return Evaluator(problem)(load_policy(policy, problem))
