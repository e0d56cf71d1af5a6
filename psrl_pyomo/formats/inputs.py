"""A policy or a baseline, in any form that a caller may give it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from psrl_pyomo.errors import InputError, logger
from psrl_pyomo.fileio.documents import read_document
from psrl_pyomo.fileio.kinds import naming_kind
from psrl_pyomo.fileio.names import as_name
from psrl_pyomo.fileio.text import PathLike, located, open_text
from psrl_pyomo.formats.certificates.reader import folder_fault, load_certificate
from psrl_pyomo.formats.functions import (
    held_functions,
    is_onnx,
    is_python_only,
    is_reference,
    loaded_function,
    named_functions,
)
from psrl_pyomo.formats.policies import is_csv, policy_from_csv, policy_from_document
from psrl_pyomo.formats.strict_policies import Functions
from psrl_pyomo.mdp import FunctionPolicy, Playable, Policy, Problem, Space, SystemTask
from psrl_pyomo.mdp.requirements import ROUNDING
from psrl_pyomo.safety.certificate import LOGGED_BEHAVIOUR, Certificate
from psrl_pyomo.safety.evidence import covered_steps

TRIES = 8  # A function that gives one action this many times at each state is taken to be deterministic.
_ABSENT = object()


class HoldsPolicy(Protocol):
    @property
    def policy(self) -> Playable | None: ...


PolicyLike = Playable | HoldsPolicy | PathLike | Mapping[str, Any] | Callable[..., Any]


@dataclass(frozen=True)
class Given:
    """A policy taken out of the result or the file that held it, with what that said of it."""

    policy: Any  # A `Playable`, its document, a function, or the path of a table.
    source: str = "the policy"
    safe_for: float | None = None  # The least p that it was shown to keep.
    certificate: Certificate | None = None
    from_log: bool = False


def unwrap(given: Any) -> Given:
    if isinstance(given, Given):
        return given
    if is_onnx(given):
        return Given(str(given))
    if isinstance(given, Playable | Mapping) or is_reference(given) or is_python_only(given):
        return Given(given)
    if isinstance(given, PathLike):
        return _from_file(Path(given))
    kind = type(given).__name__
    policy: Any = getattr(given, "policy", _ABSENT)
    if not isinstance(policy, Playable | None):
        raise InputError(f"expected a policy, a result that holds one, or a file, and got a value of type {kind}.")
    if policy is None:
        raise InputError(f"this {kind} holds no policy, as none was found that keeps its limits.")
    certificate = given if isinstance(given, Certificate) else getattr(given, "certificate", None)
    return _held(policy, f"the {kind}", getattr(given, "summary", None) or vars(given), certificate)


def _from_file(path: Path) -> Given:
    if path.is_dir():
        certificate = load_certificate(path) if (path / "certificate.json").exists() else None
        if certificate is not None and (fault := folder_fault(path, certificate)):
            raise InputError(f"{path}: {fault}. Restore it, or give the policy's own file.")
        return _held(read_document(path / "policy.json"), str(path), read_document(path / "summary.json"), certificate)
    if path.suffix == ".py":
        raise InputError(f"{path}: name the policy in it too, as {path}:NAME.")
    if is_csv(path) and not _opens_as_json(path):
        return Given(path, str(path))
    with naming_kind(path, {}):
        document = read_document(path)
    if "risk_bound" not in document:
        return Given(document, str(path))
    certificate = load_certificate(path)
    return _held(certificate.policy, str(path), {}, certificate)


def _opens_as_json(path: Path) -> bool:
    """A name such as `policy.csv.json` may hold either."""
    with open_text(path) as stream:
        return stream.read(1) == "{"


def _held(policy: Any, source: str, facts: Mapping[str, Any], certificate: Certificate | None) -> Given:
    """What has no guarantee, and a bound on logged behaviour, vouch for nothing."""
    behaviour = certificate is not None and certificate.claim == LOGGED_BEHAVIOUR
    if behaviour or facts.get("guarantee") == "none" or (facts.get("guarantee") == "final" and not certificate):
        stated: list[Any] = [1.0]
    elif certificate:
        stated = [certificate.risk_bound]
    else:
        stated = [facts.get(key) for key in ("risk", "risk_bound", "p")]
    safe_for = next((bound for bound in stated if bound is not None), None)
    return Given(policy, source, safe_for, certificate, from_log=behaviour or "evidence" in facts)


def is_named(given: Any, name: str) -> bool:
    return isinstance(given, str) and given == name


def read_policy(given: PolicyLike | Given, problem: Problem, *, tabulate: bool = False) -> Playable:
    """In the problem's own terms. A file may play only the functions that the problem names, and so runs no others."""
    policy = _read_policy(given, problem, tabulate)
    if problem.interface is None or policy.interface is not None or not policy.takes_readings:
        return policy
    return replace(policy, interface=problem.interface)


def _read_policy(given: PolicyLike | Given, problem: Problem, tabulate: bool) -> Playable:
    task, space = problem.task, problem.task.listed
    if is_named(given, "baseline"):
        if task.baseline is not None:
            return task.baseline
        if problem.functions is None or problem.functions.baseline is None:
            raise InputError(f"{problem.source} has no baseline. Add `baseline` or `safe_actions`, or give a policy.")
        given = problem.functions.baseline
    found = unwrap(given)
    policy = found.policy
    if is_reference(policy) or is_python_only(policy):
        if space is not None and not tabulate:
            raise InputError(
                "a function may draw or remember, so nothing that holds for a table of its answers need hold for it. "
                "Make that table with `load_policy`, check it, and then judge and deploy the table. Or play the "
                "function itself, by `certify` with no log."
            )
        function = loaded_function(problem, policy)
        return function if space is None else _tabulated(problem, space, function)
    if isinstance(policy, Playable):
        policy = task.fit(policy)
        if all(one.function for one in policy.functions):
            return policy
        policy = policy.document()
    with located(found.source):
        if isinstance(policy, Path):
            return task.fit(policy_from_csv(space, policy))
        return task.fit(policy_from_document(space, policy, found.source, _playable_functions(problem)))


def _playable_functions(problem: Problem) -> Functions:
    if not isinstance(problem.task, SystemTask):
        return None
    unloaded = named_functions(problem) if problem.task.system is None else []
    return [*held_functions(problem), *(loaded_function(problem, one) for one in unloaded)]


def _tabulated(problem: Problem, space: Space, function: FunctionPolicy) -> Policy:
    """A function is asked once and for all at each state."""
    if not function.agent.is_plain:
        raise InputError(f"{function.reference} may have memory, so no table stands for it. Wrap it in a function.")
    table: dict[str, dict[str, float]] = {}
    unused = np.random.default_rng(0)
    for state in space.names(space.action_count > 1):
        given = [function.start(unused).act(state_as_given(state)) for _ in range(TRIES)]
        with located(f"{function.reference} at state {state!r}"):
            action, *others = {action_meant(problem, state, item) for item in given}
            if others:
                raise InputError("it gives different actions. Give a policy that randomises as a policy file.")
            table[state] = {space.pairs[space.pair(state, action)][1]: 1.0}
    return Policy.from_tables(space, table)


def state_as_given(state: str) -> int | str:
    """A function gets a state by number, if its name is one."""
    return int(state) if state.isdigit() else state


def action_meant(problem: Problem, state: str, given: Any) -> str:
    """A function gives an action by its name, or else by its number."""
    offered = problem.tabular("a table").task.space.actions(state)
    if type(given) is str and given in offered:
        return given
    action = as_name(given)
    listed = (problem.environment or {}).get("action_names") or offered
    return listed[int(action)] if action not in offered and action.isdigit() and int(action) < len(listed) else action


def with_baseline(problem: Problem, baseline: PolicyLike | None) -> Problem:
    if baseline is None or is_named(baseline, "baseline"):
        return problem
    given = unwrap(baseline)
    if problem.task.listed is None and is_reference(given.policy):
        return problem.naming_baseline(given.policy)
    problem = vouched_for(problem.with_baseline(read_policy(given, problem, tabulate=True)), given)
    if problem.vouched_p is not None and problem.dynamics is None:
        raise InputError(
            f"`baseline=` is {given.source}, which was shown safe only for p = {problem.vouched_p:.6g}, and not for "
            f"{problem.task.p:g}. Raise p, or give its policy alone if you know that to be safe."
        )
    return problem


def vouched_for(problem: Problem, baseline: Given) -> Problem:
    """A result that was safe only for a larger p, or for a shorter horizon, must not pass for a safe baseline."""
    safe_for, proof = baseline.safe_for or 0.0, baseline.certificate
    there, here = None if proof is None else proof.provenance.environment, problem.environment
    if there and here and any(there.get(key) != here.get(key) for key in ("id", "args")):
        logger.warning(
            "the baseline was proved on another environment, and here is safe on your word alone. "
            "To have it proved, give it among the `candidates=`."
        )
    if proof is not None and (problem.task.horizon or math.inf) > covered_steps(proof):
        safe_for = 1.0
    return replace(problem, vouched_p=safe_for) if safe_for > problem.task.p * (1 + ROUNDING) else problem
