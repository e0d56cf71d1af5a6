"""`evaluate`: the exact cost and risk of a policy."""

from psrl_pyomo.api.load_policy import load_policy
from psrl_pyomo.formats.policies import PolicyLike
from psrl_pyomo.formats.problems import ProblemLike, load_problem
from psrl_pyomo.mdp.evaluation import Evaluation, Evaluator
from psrl_pyomo.mdp.portfolio import Portfolio


def evaluate(problem: ProblemLike, policy: PolicyLike | Portfolio) -> Evaluation:
    """Compute a policy's exact cost and risk from the problem's transition probabilities.

    Args:
        problem: A `Problem`, the path of a problem file, a shipped problem's name, or a dict with a file's keys.
        policy: Any kind of policy, the path of a JSON or CSV policy file, or "baseline" for the problem's own.

    Returns:
        An `Evaluation`, up to the horizon if the problem has one.

    Raises:
        InputError: The problem or policy is invalid, they do not fit each other, or the problem has no `transitions`.
    """
    problem = load_problem(problem)
    return Evaluator(problem).of(load_policy(policy, problem))
