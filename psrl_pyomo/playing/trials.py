"""Load a policy with the hashes of all that it rests on, and play its trials, one for any seed, in this process."""

import hashlib
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeGuard
from uuid import uuid4

import numpy as np

from psrl_pyomo.errors import ContradictionError, InputError, PsrlError, describe_exception
from psrl_pyomo.files.functions import (
    fingerprint,
    function_key,
    is_onnx,
    is_python_only,
    is_reference,
    loaded_function,
    located_file,
    onnx_files,
    problem_sources,
    reference_file,
)
from psrl_pyomo.files.matching import changed_file
from psrl_pyomo.files.policies import Given, PolicyLike, is_named, read_policy, unwrap
from psrl_pyomo.files.sources import beside, files_read, local_imports, name_for, named_weights
from psrl_pyomo.mdp.episodes import Draws, SystemEpisodes, TableEpisodes, kept
from psrl_pyomo.mdp.playable import Controller, Playable, own_stream
from psrl_pyomo.mdp.portable.agents import file_hash
from psrl_pyomo.mdp.portable.readings import flat
from psrl_pyomo.mdp.problem import Problem
from psrl_pyomo.mdp.randomness import steer
from psrl_pyomo.mdp.system_policies import FunctionPolicy, is_bare_function
from psrl_pyomo.mdp.task import SystemTask
from psrl_pyomo.playing.binding import bound_system, system_of
from psrl_pyomo.playing.draws import ResetSeeds
from psrl_pyomo.playing.environment import FAULTS, Clock
from psrl_pyomo.playing.live import SystemEnvironment, TableEnvironment
from psrl_pyomo.playing.simulator import SimulatedTrials

UNSAFE = "unsafe"
DIGESTED = 48  # Episode n gets a digest with the chance DIGESTED / n, so the least seeds of any series have one.
WATCHED = 4  # The files that this many first episodes open are pinned.


@dataclass(frozen=True)
class TrialRules:
    seed: int  # That of the series, from which each episode's follows.
    step_limit: int
    timeout: float
    simulate: bool

    @property
    def overdue(self) -> str:
        return f"it took over {self.timeout:g} s, which `timeout=` sets"


class Outcome(NamedTuple):
    """How a trial went. `cause` says why it failed, and `hits` if it was unsafe and broke each further limit."""

    cause: str | None
    hits: list[bool] | None = None  # None, as are the rest, if it raised or hung.
    known: bool = False  # Whether it got to its end, so that it counts against no limit that it did not break.
    cost: float | None = None
    judged: bool = False
    start: int | None = None  # On a table.
    truncated_at: int | None = None  # On a system with no horizon: the steps after which it was ended.
    ending: str = "error"
    digest: str | None = None  # A hash of its course, which must be the same if it is played again.


@dataclass(frozen=True)
class Block:
    """Episodes from one `player`, with where its environment draws from, and the hash of each file that they opened."""

    first: int
    outcomes: list[Outcome]
    player: str | None = None
    draws: Draws | None = None
    reads: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class PinnedPolicy:
    """A policy on trial. `digest` hashes its content, and `reads` each file that `problem_sources` leaves out."""

    problem: Problem
    policy: Playable
    reads: dict[str, str]
    digest: str

    @property
    def files(self) -> dict[str, str]:
        return problem_sources(self.problem) | self.reads

    @property
    def stays_here(self) -> bool:
        """Whether some of it was given from Python, and so cannot go to a worker."""
        system, functions = system_of(self.problem), list(self.policy.functions)
        if system and system.unsafe:
            functions.append(system.unsafe)
        return any(is_python_only(one.reference) for one in functions)

    def reloaded(self) -> Playable:
        """Run a function's file again. Any other policy is data, or has no file."""
        if not _has_file(self.policy):
            return self.policy
        return _load(self.problem, _unchanged_reference(self.problem, self.policy))[0]


class TrialPlayer:
    """Plays a policy on one environment. It calls `heartbeat` before each episode, and before loading anew."""

    def __init__(
        self,
        pinned: PinnedPolicy,
        rules: TrialRules,
        heartbeat: Callable[[bool], None] = lambda loading: None,
        environment: SystemEnvironment | None = None,
    ) -> None:
        self.pinned, self.rules, self.policy, self._heartbeat = pinned, rules, pinned.policy, heartbeat
        self._clock, self._unused = Clock(rules.timeout), np.random.default_rng(0)
        self._name, self._seeds = uuid4().hex, ResetSeeds(rules.seed)
        self._environment = environment or self._made()

    def _made(self) -> SystemEnvironment | TableEnvironment | SimulatedTrials:
        problem, limit = self.pinned.problem, self.rules.step_limit
        if problem.task.listed is None:
            return SystemEnvironment(problem, 0, limit)
        if problem.environment is None or self.rules.simulate:
            return SimulatedTrials(problem.tabular("a simulator"), limit)
        return TableEnvironment(problem.tabular("a table"), 0, limit)

    def remake(self) -> None:
        """Load the policy and make the environment anew, as another process would."""
        self._heartbeat(True)
        self.close()
        steer([], int(np.random.default_rng().integers(2**32)))
        self.policy, self._environment = self.pinned.reloaded(), self._made()

    def close(self) -> None:
        self._environment.close()

    @property
    def draws(self) -> Draws:
        return Draws.FRESH if self._environment.draws is None else self._environment.draws.draws

    def block(self, first: int, size: int) -> Block:
        problem, outcomes = self.pinned.problem, []
        code = str([problem.source, problem.environment, [one.reference for one in self.policy.functions]])
        reading: Any = files_read(code) if first < WATCHED else nullcontext(())
        with reading as opened, self._clock.listening():
            for number in range(first, first + size):
                seed, looked_at = self._seeds(number), number < WATCHED or number == first + size - 1
                outcomes.append(self._play(seed, seed * (number + 1) < DIGESTED * 2**32, looked_at))
        reads = {name_for(problem, path): file_hash(path) for path in sorted(opened)}
        return Block(first, outcomes, self._name, self.draws, reads)

    def digest(self, seed: int) -> str | None:
        with self._clock.listening():
            return self._play(seed, digested=True, looked_at=True).digest

    def skip(self, seed: int) -> bool:
        """Begin an episode and leave it. Say whether that could be done."""
        self._heartbeat(False)
        if self._environment.draws is None:
            return False
        with self._clock.listening():
            return self._timed(partial(self._environment.skip, seed))[1] is None

    def trace(self, seed: int) -> tuple[Outcome, list[list[Any]]]:
        """Play an episode, and keep each step's observation and action."""
        steps: list[list[Any]] = []
        with self._clock.listening():
            return self._play(seed, False, False, lambda controller: _Traced(controller, steps)), steps

    def _timed(self, work: Callable[[], Any]) -> tuple[Any, str | None]:
        """Give its result, or else why it failed. Only what shows the problem to be wrong raises."""
        try:
            result = self._clock.timed(work)
        except ContradictionError:
            raise
        except FAULTS as error:
            cause = str(error).rstrip(".") if isinstance(error, PsrlError) else describe_exception(error)
            return None, self.rules.overdue if self._clock.timed_out else cause
        return (None, self.rules.overdue) if self._clock.timed_out else (result, None)

    def _play(
        self, seed: int, digested: bool, looked_at: bool, wrap: Callable[[Controller], Controller] = lambda same: same
    ) -> Outcome:
        def trial() -> SystemEpisodes | TableEpisodes:
            steer(self.policy.generators, seed)
            controller = self.policy.start(own_stream(seed) if self.policy.draws else self._unused)
            return self._environment.trial(self.policy, wrap(controller), seed)

        self._heartbeat(False)
        if self._environment.draws is not None:
            self._environment.draws.look_next = looked_at
        episode, cause = self._timed(trial)
        return Outcome(cause) if episode is None else _outcome(episode, digested, self.rules.step_limit)


class _Traced(Controller):
    def __init__(self, inner: Controller, steps: list[list[Any]]) -> None:
        self._inner, self._steps = inner, steps

    def act(self, state: Any, action_mask: Any = None) -> Any:
        self._steps.append([kept(state), None])
        self._inner.after |= self.after
        self._steps[-1][1] = kept(action := self._inner.act(state, action_mask))
        return action


def _outcome(episode: SystemEpisodes | TableEpisodes, digested: bool, step_limit: int) -> Outcome:
    hits, known, cost = episode.lone()
    horizon = episode.task.horizon
    if isinstance(episode, SystemEpisodes):
        [path] = episode.paths
        steps = len(path.costs)
        truncated_at = steps if path.finished and not path.terminated and horizon is None else None
        digest = _digest([hits, cost, steps], path.observations[0], path.last) if digested else None
        outcome = Outcome(None, hits, known, cost, path.judged, None, truncated_at, episode.endings()[0], digest)
    else:
        steps, start = len(episode.pair), int(episode.task.space.pair_state[episode.pair[0]])
        digest = _digest([cost], episode.pair, episode.target) if digested else None
        outcome = Outcome(None, hits, known, cost, True, start, digest=digest)
    if hits[0] or not known:
        return outcome._replace(cause=UNSAFE if hits[0] else _why_cut(steps, step_limit, horizon))
    return outcome


def _why_cut(steps: int, step_limit: int, horizon: int | None) -> str:
    if steps >= step_limit:
        return f"it was cut short at the step limit of {step_limit:,}. Set a `horizon`, or raise `step_limit=`"
    end = "its end" if horizon is None else f"the `horizon` of {horizon:,}"
    return f"it was cut short by a time limit at step {steps:,}, before {end}"


def _digest(*values: Any) -> str:
    """Hash values to six digits, as machines may differ in the last."""
    digest = hashlib.sha256()
    for value in values:
        if isinstance(value, np.ndarray) and value.size > 1000:
            digest.update(value.tobytes())
        else:
            digest.update(
                " ".join(f"{one:.6g}" if isinstance(one, float) else str(one) for one in flat(value)).encode()
            )
    return digest.hexdigest()[:16]


def load_pinned_policy(problem: Problem, policy: PolicyLike) -> PinnedPolicy:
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
    return PinnedPolicy(problem, loaded, reads, fingerprint([content, sorted(map(file_hash, own))]))


def load_policy_and_files(problem: Problem, policy: PolicyLike) -> tuple[Playable, set[Path]]:
    """Load a policy, with the files that its functions are in, import, or open as they load, such as weights."""
    if is_named(policy, "logged"):
        raise InputError("`logged` is the behaviour that wrote a log. Give the `log=`.")
    found = Given(policy) if is_named(policy, "baseline") else unwrap(policy)
    given, certificate = found.policy, found.certificate
    hashes = certificate.provenance.reads if certificate else {}
    if hashes:  # It may play a function that the problem does not name, as it pins its file.
        if fault := changed_file(hashes, problem):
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
    if hashes and (new := [path for path in sorted(own) if file_hash(path) not in hashes.values()]):
        raise InputError(f"the certificate is not about this policy: it now reads {new[0]}, and did not then.")
    return loaded, own


def _has_file(policy: Any) -> TypeGuard[FunctionPolicy]:
    return is_bare_function(policy) and not is_python_only(policy.reference)


def _unchanged_reference(problem: Problem, policy: FunctionPolicy) -> str:
    if [policy.reference, policy.fingerprint] != function_key(problem, policy.reference):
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
    """Load a policy, with the files that it opened, such as weights."""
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
