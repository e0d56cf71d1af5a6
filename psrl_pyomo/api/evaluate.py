"""`evaluate`: the exact cost and risk of a policy."""

from psrl_pyomo.api.states import explain, require_place
from psrl_pyomo.fileio.text import PathLike
from psrl_pyomo.formats.inputs import PolicyLike, read_policy
from psrl_pyomo.formats.problems import ProblemLike, load_problem
from psrl_pyomo.mdp.evaluation import Evaluation, Evaluator


def evaluate(
    problem: ProblemLike, policy: PolicyLike, *, states: PathLike | None = None, overwrite: bool = False
) -> Evaluation:
    """Compute a policy's exact cost and risk from the problem's transition probabilities.

    Args:
        problem: A `Problem`, the path of a problem file, a shipped problem's name, or a dict with a file's keys.
        policy: A policy of any kind, a result or a run that holds one, the file or folder of any of those, or
            "baseline" for the problem's own.
        states: A CSV file to write with each state's visits, cost to go, risk to go and share of the risk.
        overwrite: Whether that file may be replaced.

    Returns:
        An `Evaluation`, up to the horizon if the problem has one.

    Raises:
        InputError: The problem or policy is invalid, they do not fit each other, or the problem has no `transitions`.
    """
    require_place(states, overwrite, problem, policy)
    why = ", so there are no transition probabilities to sum its cost and risk over"
    problem = load_problem(problem).tabular("`evaluate`", why)
    policy = read_policy(policy, problem)
    exact = Evaluator(problem)(policy)
    explain(exact, problem, policy, states)
    return exact
