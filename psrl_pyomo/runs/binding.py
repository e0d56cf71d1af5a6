"""Loading the functions that a problem names. Reading a problem never runs them: learning from it does."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from psrl_pyomo.environments.systems import describe_system
from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.names import as_name
from psrl_pyomo.fileio.text import located
from psrl_pyomo.formats.functions import function_key, is_reference, located_reference, reference_of, system_functions
from psrl_pyomo.formats.inputs import load_tables
from psrl_pyomo.formats.policies import any_policy_from_document
from psrl_pyomo.formats.portfolios import portfolio_from_document
from psrl_pyomo.mdp.policy import Policy
from psrl_pyomo.mdp.portfolio import ArmPolicy, FunctionPolicy, Portfolio
from psrl_pyomo.mdp.step_policy import StepPolicy
from psrl_pyomo.mdp.task import Problem
from psrl_pyomo.planners.user_code import load_reference

OWN_NAMES = re.compile(r"baseline|explorer|arm \d+")  # The planner tells its arms apart by name.
TRIES = 8  # A function that gives one action this many times at each state is taken to be deterministic.


def _loaded(problem: Problem, function: Any) -> FunctionPolicy:
    reference, mark = cast(list[str], function_key(problem, function))
    return FunctionPolicy(
        reference, mark, function if callable(function) else load_reference(located_reference(problem, function))
    )


def bound_problem(problem: Problem) -> Problem:
    """With its baseline, its candidates and its system in the task, ready for a learner."""
    functions, task = problem.functions, problem.task
    if functions is None or task.system is not None or task.candidates:
        return problem
    candidates: dict[str, ArmPolicy] = {}
    for candidate in functions.candidates:
        policy = _tables(problem, candidate) if task.has_states else _loaded(problem, candidate)
        name = str(reference_of(candidate)) if is_reference(candidate) or isinstance(candidate, str) else "candidate"
        taken = name in candidates or OWN_NAMES.fullmatch(name)
        candidates[name if not taken else f"{name} #{len(candidates) + 1}"] = policy
    task = replace(task, candidates=tuple(candidates.items()))
    if not task.has_states:
        unsafe = None if functions.unsafe is None else _loaded(problem, functions.unsafe)
        task = replace(task, system=describe_system(problem, _loaded(problem, functions.baseline), unsafe))
    elif functions.baseline is not None and task.baseline is None:
        task = replace(task, baseline=_table(problem, functions.baseline))
    return replace(problem, task=task)


def _tables(problem: Problem, candidate: Any) -> Policy | StepPolicy:
    if is_reference(candidate):
        return _table(problem, candidate)
    if isinstance(candidate, Mapping):
        candidate = any_policy_from_document(problem.task.space, candidate, problem.source)
    beside = Path(problem.source).parent / candidate if isinstance(candidate, str) else None
    return load_tables(beside if beside is not None and beside.is_file() else candidate, problem)


def _table(problem: Problem, candidate: Any) -> Policy:
    """A function is asked once and for all at each state, by number if the state's name is one."""
    space = problem.task.space
    function, names, table = _loaded(problem, candidate), (problem.environment or {}).get("action_names"), {}
    for state in space.names(space.action_count > 1):
        given = [function(int(state) if state.isdigit() else state) for _ in range(TRIES)]
        with located(f"{function.reference} at state {state!r}"):
            action, *others = {as_name(item.item() if isinstance(item, np.generic) else item) for item in given}
            if others:
                raise InputError("it gives different actions. Give a policy that randomises as a policy file.")
            if action not in space.actions(state) and action.isdigit():
                listed = names or space.actions(state)
                action = listed[int(action)] if int(action) < len(listed) else action
            table[state] = {space.pairs[space.pair(state, action)][1]: 1.0}
    return Policy.from_tables(space, table)


def read_portfolio(document: Mapping[str, Any], problem: Problem) -> Portfolio:
    """It may play only the functions that its problem names, so opening one runs no code that the file alone names."""
    task = problem.task
    if task.system is not None:
        functions = [task.system.baseline, *(cast(FunctionPolicy, policy) for _, policy in task.candidates)]
    else:
        functions = [] if task.has_states else [_loaded(problem, one) for one in system_functions(problem)]
    portfolio = portfolio_from_document(problem.task.space, document, functions)
    if not (min(portfolio.weights, default=-1) >= 0 and abs(sum(portfolio.weights) - 1) <= 1e-9):
        raise InputError("its weights are not a distribution. Restore the file.")
    return portfolio


def described_environment(problem: Problem) -> Mapping[str, Any] | None:
    """What a certificate records of it. On a system, that includes the judge of what is unsafe."""
    if problem.task.has_states or problem.environment is None or problem.functions is None:
        return problem.environment
    return {**problem.environment, "unsafe": function_key(problem, problem.functions.unsafe)}
