"""Candidates: policies that are only tried, and so may come from another problem."""

import json
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from psrl_pyomo.fileio.text import PathLike
from psrl_pyomo.formats.functions import function_key, is_onnx, is_reference, named_functions
from psrl_pyomo.formats.inputs import PolicyLike, read_policy, unwrap
from psrl_pyomo.formats.problems import SHIPPED
from psrl_pyomo.mdp import Playable, Problem
from psrl_pyomo.mdp.problem import UserFunctions


def with_candidates(problem: Problem, candidates: PolicyLike | Sequence[PolicyLike] | None) -> Problem:
    """After the problem's own. Their files are found from the working folder."""
    if not candidates:
        return problem
    given = candidates if isinstance(candidates, list | tuple) else [candidates]
    entries = [_as_listed(problem, one) if isinstance(one, PathLike) else unwrap(one).policy for one in given]
    functions = problem.functions or UserFunctions()
    functions = replace(functions, candidates=(*functions.candidates, *entries))
    return replace(problem, task=replace(problem.task, candidates=()), functions=functions)


def _as_listed(problem: Problem, path: PathLike) -> str:
    """As the problem's own file would name it, so that a run resumes from any working folder."""
    folder = Path(problem.source).parent
    if folder == SHIPPED or not Path(path).exists():
        return str(path)
    return Path(os.path.relpath(Path(path).resolve(), folder.resolve())).as_posix()


def read_candidate(given: Any, problem: Problem) -> Playable:
    """Its functions may be named by other paths here. That is for candidates alone, as no bound comes with them."""
    if isinstance(given, PathLike) and (beside := Path(problem.source).parent / given).exists():
        given = beside
    if problem.task.listed is not None or is_reference(given) or given == "baseline":
        return read_policy(given, problem, tabulate=True)
    found = unwrap(given)
    if isinstance(found.policy, Playable) and all(one.function for one in found.policy.functions):
        return read_policy(found, problem)
    stored = found.policy.document() if isinstance(found.policy, Playable) else found.policy
    return read_policy(replace(found, policy=_renamed(stored, problem)), problem)


def _renamed(stored: Any, problem: Problem) -> Any:
    files = [one for one in named_functions(problem) if isinstance(one, str) and not is_onnx(one)]
    marks = {one: key[1] for one in files if (key := function_key(problem, one))}

    def rename(keys: dict[str, Any]) -> dict[str, Any]:
        if not isinstance(reference := keys.get("function"), str):
            return keys
        name = ":" + reference.rpartition(":")[2]
        same = [one for one, mark in marks.items() if one.endswith(name) and mark == keys.get("fingerprint")]
        return keys if reference in same or not same else keys | {"function": same[0]}

    return json.loads(json.dumps(stored), object_hook=rename) if isinstance(stored, dict) else stored
