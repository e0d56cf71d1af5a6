"""One environment and one policy, in this process, that play an episode for any seed."""

import hashlib
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np

from psrl_pyomo.environments.clock import Clock, Overdue
from psrl_pyomo.environments.gymnasium_spaces import ResetSeeds
from psrl_pyomo.environments.live import LiveEnvironment
from psrl_pyomo.environments.model import ModelEnvironment
from psrl_pyomo.environments.systems import SystemEnvironment
from psrl_pyomo.errors import ContradictionError, PsrlError, describe_exception
from psrl_pyomo.formats.local_files import files_read, name_for
from psrl_pyomo.mdp import Controller, SystemTask
from psrl_pyomo.mdp.playable import own_stream
from psrl_pyomo.numerics.steering import steer
from psrl_pyomo.portable.beside import file_hash
from psrl_pyomo.portable.interface import flat
from psrl_pyomo.recording.episodes import Draws, SystemEpisodes, TableEpisodes
from psrl_pyomo.recording.systems import kept
from psrl_pyomo.trials.subject import Subject

UNSAFE = "unsafe"
MARKED = 48  # Episode n is marked with the chance MARKED / n, so that the least seeds of any series have marks.
WATCHED = 4  # The files that this many first episodes open are pinned.


@dataclass(frozen=True)
class Rules:
    seed: int  # That of the series, from which each episode's follows.
    step_limit: int
    timeout: float
    simulate: bool

    @property
    def overdue(self) -> str:
        return f"it took over {self.timeout:g} s, which `timeout=` sets"


class Outcome(NamedTuple):
    """`cause` is None unless it failed. `hits` says if it was unsafe, and then if it broke each further limit."""

    cause: str | None
    hits: list[bool] | None = None  # None, as are the rest, if it raised or hung.
    known: bool = False  # Whether it got to its end, so that it counts against no limit that it did not break.
    cost: float | None = None
    judged: bool = False
    start: int | None = None  # On a table.
    truncated_at: int | None = None  # On a system with no horizon: the steps after which it was ended.
    ending: str = "error"
    mark: str | None = None  # A hash of its course, which must be the same if it is played again.


@dataclass(frozen=True)
class Block:
    """Episodes from one `rig`, with where its environment draws from, and the hash of each file that they opened."""

    first: int
    outcomes: list[Outcome]
    rig: str | None = None
    draws: Draws | None = None
    reads: dict[str, str] = field(default_factory=dict)


class Rig:
    """`beat` is called before each episode, and before loading anew. `environment` is one that is in use already."""

    def __init__(
        self,
        subject: Subject,
        rules: Rules,
        beat: Callable[[bool], None] = lambda loading: None,
        environment: SystemEnvironment | None = None,
    ) -> None:
        self.subject, self.rules, self.policy, self._beat = subject, rules, subject.policy, beat
        self._clock, self._unused = Clock(rules.timeout), np.random.default_rng(0)
        self._name, self._seeds = uuid4().hex, ResetSeeds(rules.seed)
        self._environment = environment or self._made()

    def _made(self) -> SystemEnvironment | LiveEnvironment | ModelEnvironment:
        problem, limit = self.subject.problem, self.rules.step_limit
        if isinstance(problem.task, SystemTask):
            return SystemEnvironment(problem, problem.task, 0, limit)
        if problem.environment is None or self.rules.simulate:
            return ModelEnvironment(problem.tabular("a simulator"), limit)
        return LiveEnvironment(problem.tabular("a table"), 0, limit)

    def remake(self) -> None:
        """Load the policy and make the environment anew, as another process would."""
        self._beat(True)
        self.close()
        steer([], int(np.random.default_rng().integers(2**32)))
        self.policy, self._environment = self.subject.reloaded(), self._made()

    def close(self) -> None:
        self._environment.close()

    @property
    def draws(self) -> Draws:
        return Draws.FRESH if self._environment.draws is None else self._environment.draws.draws

    def block(self, first: int, size: int) -> Block:
        problem, outcomes = self.subject.problem, []
        code = str([problem.source, problem.environment, [one.reference for one in self.policy.functions]])
        reading: Any = files_read(code) if first < WATCHED else nullcontext(())
        with reading as opened, self._clock.listening():
            for number in range(first, first + size):
                seed, looked_at = self._seeds(number), number < WATCHED or number == first + size - 1
                outcomes.append(self._play(seed, seed * (number + 1) < MARKED * 2**32, looked_at))
        reads = {name_for(problem, path): file_hash(path) for path in sorted(opened)}
        return Block(first, outcomes, self._name, self.draws, reads)

    def mark(self, seed: int) -> str | None:
        with self._clock.listening():
            return self._play(seed, marked=True, looked_at=True).mark

    def skip(self, seed: int) -> bool:
        """Begin an episode and leave it. Say whether that could be done."""
        self._beat(False)
        with self._clock.listening():
            return self._environment.draws is not None and self._timed(lambda: self._environment.skip(seed))[1] is None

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
        except (Exception, SystemExit, Overdue) as error:
            cause = str(error).rstrip(".") if isinstance(error, PsrlError) else describe_exception(error)
            return None, self.rules.overdue if self._clock.rang else cause
        return (None, self.rules.overdue) if self._clock.rang else (result, None)

    def _play(
        self, seed: int, marked: bool, looked_at: bool, wrap: Callable[[Controller], Controller] = lambda same: same
    ) -> Outcome:
        def trial() -> SystemEpisodes | TableEpisodes:
            steer(self.policy.generators, seed)
            controller = self.policy.start(own_stream(seed) if self.policy.draws else self._unused)
            return self._environment.trial(self.policy, wrap(controller), seed)

        self._beat(False)
        if self._environment.draws is not None:
            self._environment.draws.look_next = looked_at
        episode, cause = self._timed(trial)
        return Outcome(cause) if episode is None else _outcome(episode, marked, self.rules.step_limit)


class _Traced(Controller):
    def __init__(self, inner: Controller, steps: list[list[Any]]) -> None:
        self._inner, self._steps = inner, steps

    def act(self, state: Any, action_mask: Any = None) -> Any:
        self._steps.append([kept(state), None])
        self._inner.after |= self.after
        self._steps[-1][1] = kept(action := self._inner.act(state, action_mask))
        return action


def _outcome(episode: SystemEpisodes | TableEpisodes, marked: bool, step_limit: int) -> Outcome:
    hits, known, cost = episode.lone()
    cause = UNSAFE if hits[0] else None if known else _why_cut(episode, step_limit)
    if isinstance(episode, SystemEpisodes):
        [path] = episode.paths
        steps = len(path.costs) if path.finished and not path.terminated and episode.task.horizon is None else None
        mark = _mark([hits, cost, len(path.costs)], path.observations[0], path.last) if marked else None
        return Outcome(cause, hits, known, cost, path.judged, None, steps, episode.endings()[0], mark)
    start = int(episode.task.space.pair_state[episode.pair[0]])
    mark = _mark([cost], episode.pair, episode.target) if marked else None
    return Outcome(cause, hits, known, cost, True, start, mark=mark)


def _why_cut(episode: SystemEpisodes | TableEpisodes, step_limit: int) -> str:
    steps = len(episode.paths[0].costs if isinstance(episode, SystemEpisodes) else episode.pair)
    if steps >= step_limit:
        return f"it was cut short at the step limit of {step_limit:,}. Set a `horizon`, or raise `step_limit=`"
    end = "its end" if episode.task.horizon is None else f"the `horizon` of {episode.task.horizon:,}"
    return f"it was cut short by a time limit at step {steps:,}, before {end}"


def _mark(*values: Any) -> str:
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
