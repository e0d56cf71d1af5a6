"""A policy or a baseline, in any form that a caller may give it."""

from dataclasses import replace

from psrl_pyomo.errors import InputError
from psrl_pyomo.formats.policies import NOT_BY_STEP, PolicyLike, read_policy
from psrl_pyomo.formats.problems import ProblemLike, load_problem
from psrl_pyomo.mdp.policy import Policy
from psrl_pyomo.mdp.step_policy import StepPolicy
from psrl_pyomo.mdp.task import Problem


def load_table(policy: PolicyLike, problem: ProblemLike) -> Policy:
    """A table from a file, a `Policy` or "baseline", checked against the problem."""
    if isinstance(found := load_tables(policy, problem), StepPolicy):
        raise InputError(NOT_BY_STEP)
    return found


def load_tables(policy: PolicyLike, problem: ProblemLike) -> Policy | StepPolicy:
    """As `load_table`, or one for each step."""
    problem = load_problem(problem)
    task = problem.task
    if isinstance(policy, Policy):
        return replace(policy.checked(task.space), space=task.space)
    if not isinstance(policy, str) or policy != "baseline":
        found = policy if isinstance(policy, StepPolicy) else read_policy(policy, task.space)
        return found.checked(task.space, task.horizon) if isinstance(found, StepPolicy) else found
    if task.baseline is None:
        raise InputError(f"{problem.source} has no baseline. Add `baseline` or `safe_actions`, or give a policy.")
    return task.baseline


def with_baseline(problem: Problem, baseline: PolicyLike | None) -> Problem:
    keep = baseline is None or (isinstance(baseline, str) and baseline == "baseline")
    return problem if keep else problem.with_baseline(load_table(baseline, problem))  # type: ignore[arg-type]
