"""One environment and one policy, in this process, that play an episode for any seed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from psrl_pyomo.environments.live import LiveEnvironment
from psrl_pyomo.environments.model import ModelEnvironment
from psrl_pyomo.environments.policy_watch import Traced
from psrl_pyomo.environments.systems import SystemEnvironment
from psrl_pyomo.errors import ContradictionError, PsrlError, describe_exception
from psrl_pyomo.formats.holdings import held_generators
from psrl_pyomo.mdp import Controller, SystemTask
from psrl_pyomo.mdp.playable import own_stream
from psrl_pyomo.numerics.steering import steer
from psrl_pyomo.recording.episodes import SystemEpisodes, TableEpisodes
from psrl_pyomo.trials.clock import Clock, Overdue
from psrl_pyomo.trials.subject import Subject

UNSAFE = "unsafe"
CUT = "it was cut short, by a time limit before its end or its `horizon`, or by `step_limit=`"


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


class Rig:
    def __init__(self, subject: Subject, rules: Rules) -> None:
        self.subject, self.rules, self.policy = subject, rules, subject.policy
        self.clock, self._unused = Clock(rules.timeout), np.random.default_rng(0)
        self._make()

    def _make(self) -> None:
        problem, limit = self.subject.problem, self.rules.step_limit
        self.environment: SystemEnvironment | LiveEnvironment | ModelEnvironment
        if isinstance(problem.task, SystemTask):
            self.environment = SystemEnvironment(problem, problem.task, 0, limit, steered=True)
        elif problem.environment is None or self.rules.simulate:
            self.environment = ModelEnvironment(problem.tabular("a simulator"), limit)
        else:
            self.environment = LiveEnvironment(problem.tabular("a table"), 0, limit, steered=True)
        self.generators = held_generators(self.policy)

    def remake(self) -> None:
        """As another process would, whose global generators begin anywhere."""
        self.close()
        steer([], int(np.random.default_rng().integers(2**32)))
        self.policy = self.subject.reloaded()
        self._make()

    def close(self) -> None:
        self.environment.close()

    def start(self, seed: int) -> Controller:
        steer(self.generators, seed)
        return self.policy.start(own_stream(seed) if self.policy.draws else self._unused)

    def timed(self, work: Callable[[], Any]) -> tuple[Any, str | None]:
        """Its result, or else why it failed. Only a step that the problem rules out raises."""
        try:
            result = self.clock.timed(work)
        except ContradictionError:
            raise
        except (Exception, SystemExit, Overdue) as error:
            cause = str(error).rstrip(".") if isinstance(error, PsrlError) else describe_exception(error)
            return None, self.rules.overdue if self.clock.rang else cause
        return (None, self.rules.overdue) if self.clock.rang else (result, None)

    def play(self, seed: int, wrap: Callable[[Controller], Controller] = lambda controller: controller) -> Outcome:
        episode, cause = self.timed(lambda: self.environment.trial(self.policy, wrap(self.start(seed)), seed))
        return Outcome(cause) if episode is None else _outcome(episode)

    def trace(self, seed: int) -> tuple[Outcome, list[list[Any]]]:
        traced: list[Traced] = []

        def wrap(controller: Controller) -> Controller:
            traced.append(Traced(controller))
            return traced[0]

        self.look_next()
        with self.clock.listening():
            outcome = self.play(seed, wrap)
        return outcome, traced[0].steps if traced else []

    def look_next(self) -> None:
        if self.environment.draws is not None:
            self.environment.draws.look_next = True


def _outcome(episode: SystemEpisodes | TableEpisodes) -> Outcome:
    hits, known, cost = episode.lone()
    cause = None
    if hits[0]:
        cause = UNSAFE
    elif not known:
        cause = CUT
    if isinstance(episode, SystemEpisodes):
        [path] = episode.paths
        steps = len(path.costs) if path.finished and not path.terminated and episode.task.horizon is None else None
        return Outcome(cause, hits, known, cost, path.judged, truncated_at=steps)
    return Outcome(cause, hits, known, cost, judged=True, start=int(episode.task.space.pair_state[episode.pair[0]]))
