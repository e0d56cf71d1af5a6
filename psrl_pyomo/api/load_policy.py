"""`load_policy`: a table or a portfolio, for a problem."""

from pathlib import Path
from typing import Any

from psrl_pyomo.fileio.documents import read_document
from psrl_pyomo.fileio.text import PathLike, located
from psrl_pyomo.formats.inputs import load_tables
from psrl_pyomo.formats.policies import PolicyLike
from psrl_pyomo.formats.problems import ProblemLike, load_problem
from psrl_pyomo.mdp.policy import Policy
from psrl_pyomo.mdp.portfolio import Portfolio
from psrl_pyomo.mdp.step_policy import StepPolicy
from psrl_pyomo.runs.binding import bound_problem, read_portfolio


def load_policy(policy: PolicyLike | Portfolio, problem: ProblemLike) -> Any:
    """Read a policy, and check it against a problem's states and actions.

    Args:
        policy: A `Policy`, the path of a JSON or CSV policy file, or "baseline" for the problem's own.
        problem: A `Problem`, the path of a problem file, a shipped problem's name, or a dict with a file's keys.

    Returns:
        The `Policy`, or the `StepPolicy` or `Portfolio` if the file holds one. Any functions that it plays are loaded
        as the problem names them, and must be unchanged.

    Raises:
        InputError: The problem or policy is invalid, they do not fit each other, or "baseline" is asked of a problem
            that has none.
    """
    problem = load_problem(problem)
    if isinstance(policy, Portfolio):
        tables = [arm for arm in policy.arms if isinstance(arm, Policy | StepPolicy)]
        if all(arm.space.matches(problem.task.space) for arm in tables):
            return policy
        return Portfolio(policy.names, tuple(load_tables(arm, problem) for arm in tables), policy.weights)
    if isinstance(policy, PathLike) and ".json" in Path(policy).suffixes:
        with located(policy):
            if "arms" in (document := read_document(policy)):
                return read_portfolio(document, problem)
    if isinstance(policy, str) and policy == "baseline" and problem.functions is not None:
        problem = bound_problem(problem)
        if (system := problem.task.system) is not None:
            return Portfolio(("baseline",), (system.baseline,), (1.0,))
    return load_tables(policy, problem)
