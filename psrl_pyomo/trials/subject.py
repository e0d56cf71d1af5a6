"""A policy and its problem, loaded for trials, with the files that they rest on."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeGuard

from psrl_pyomo.errors import InputError
from psrl_pyomo.formats.certificates.matching import changed_file
from psrl_pyomo.formats.functions import (
    fingerprint,
    function_keys,
    is_onnx,
    is_python_only,
    is_reference,
    loaded_function,
    located_file,
    onnx_files,
    problem_sources,
    reference_file,
)
from psrl_pyomo.formats.inputs import Given, PolicyLike, is_named, read_policy, unwrap
from psrl_pyomo.formats.local_files import files_read, local_imports, name_for, named_weights
from psrl_pyomo.formats.sources import beside
from psrl_pyomo.mdp import FunctionPolicy, Playable, Problem, SystemTask
from psrl_pyomo.mdp.system_policies import is_bare_function
from psrl_pyomo.portable.beside import file_hash
from psrl_pyomo.runs.binding import bound_system


@dataclass(frozen=True)
class Subject:
    """`reads` has the hash of each file that `problem_sources` leaves out. `mark` stands for the policy's content."""

    problem: Problem
    policy: Playable
    reads: dict[str, str]
    mark: str

    @property
    def files(self) -> dict[str, str]:
        return problem_sources(self.problem) | self.reads

    @property
    def stays_here(self) -> bool:
        """Whether some of it was given from Python, and so cannot go to a worker."""
        task, functions = self.problem.task, list(self.policy.functions)
        if isinstance(task, SystemTask) and task.system and task.system.unsafe:
            functions.append(task.system.unsafe)
        return any(is_python_only(one.reference) for one in functions)

    def reloaded(self) -> Playable:
        """A function's file is run again. Any other policy is data, or has no file."""
        if not _has_file(self.policy):
            return self.policy
        return _load(self.problem, _unchanged_reference(self.problem, self.policy))[0]


def load_subject(problem: Problem, policy: PolicyLike) -> Subject:
    if problem.environment is None and problem.dynamics is None:
        raise InputError(
            f"{problem.source} has no `transitions` and no `environment`, so there is nothing to play. "
            "Add one, or give a `log=`."
        )
    problem = bound_system(problem)
    loaded, own = load_policy_and_files(problem, policy)
    paths = set(own)
    for name in problem_sources(problem):
        file = beside(problem, name)
        paths |= _rested_on(file) - {file.resolve()}
    reads = {name_for(problem, path): file_hash(path) for path in sorted(paths)}
    content = [loaded.fingerprint] if is_bare_function(loaded) else loaded.document()
    return Subject(problem, loaded, reads, fingerprint([content, sorted(map(file_hash, own))]))


def load_policy_and_files(problem: Problem, policy: PolicyLike) -> tuple[Playable, set[Path]]:
    """With the files that its functions are in, import, or open as they load, such as weights."""
    if is_named(policy, "logged"):
        raise InputError("`logged` is the behaviour that wrote a log. Give the `log=`.")
    found = Given(policy) if is_named(policy, "baseline") else unwrap(policy)
    given, certificate = found.policy, found.certificate
    pinned = certificate.provenance.reads if certificate else {}
    if pinned:  # It may play a function that the problem does not name, as it pins its file.
        if fault := changed_file(pinned, problem):
            raise InputError(f"the certificate is not about this policy: {fault}.")
        if certificate is not None and _has_file(certificate.policy):
            given = _unchanged_reference(problem, certificate.policy)
    if is_named(given, "baseline") and problem.functions and is_reference(problem.functions.baseline):
        given = problem.functions.baseline
    elif isinstance(given, str) and is_reference(given):
        _refuse_ambiguous(problem, given)
    elif _has_file(given) and given.function is not None:
        given = _unchanged_reference(problem, given)  # It is loaded again, to see what it reads.
    loaded, opened = _load(problem, given)
    references = [one.reference for one in loaded.functions if not is_python_only(one.reference)]
    own = {file for reference in references for file in _rested_on(located_file(problem, reference))}
    if references:
        own |= opened
    if pinned and (new := [path for path in sorted(own) if file_hash(path) not in pinned.values()]):
        raise InputError(f"the certificate is not about this policy: it now reads {new[0]}, and did not then.")
    return loaded, own


def _has_file(policy: Any) -> TypeGuard[FunctionPolicy]:
    return is_bare_function(policy) and not is_python_only(policy.reference)


def _unchanged_reference(problem: Problem, policy: FunctionPolicy) -> str:
    if [policy.reference, policy.fingerprint] not in function_keys(problem, policy.reference):
        raise InputError(f"{policy.reference}, or a file under `depends`, has changed since that policy was made.")
    return policy.reference


def _refuse_ambiguous(problem: Problem, reference: str) -> None:
    here, there = reference_file(reference), located_file(problem, reference)
    if here.is_file() and file_hash(here) != file_hash(there):
        raise InputError(
            f"there is one {here} in the working folder and another beside the problem. Give its full path."
        )


def _files_of(path: Path) -> list[Path]:
    return onnx_files(path.resolve()) if is_onnx(path) else [path.resolve(), *local_imports(path)]


def _rested_on(path: Path) -> set[Path]:
    files = _files_of(path)
    return {*files, *(one for file in files for weights in named_weights(file) for one in _files_of(weights))}


def _load(problem: Problem, given: Any) -> tuple[Playable, set[Path]]:
    """With the files that it opened, such as weights."""
    is_file = isinstance(given, str) and is_reference(given)
    files = _files_of(located_file(problem, given)) if is_file else []
    if isinstance(problem.task, SystemTask):  # A stored policy can load its functions only while that is unbound.
        problem = replace(problem, task=replace(problem.task, system=None))
    with files_read(str(files[0]) if files else "") as opened:
        if isinstance(given, FunctionPolicy) and given.function is not None:
            policy: Playable = given
        elif is_reference(given) or is_python_only(given):
            policy = loaded_function(problem, given)
        else:
            policy = read_policy(given, problem)
        for function in policy.functions:
            _ = function.agent  # A class or a maker may load its weights only now.
    return policy, opened
