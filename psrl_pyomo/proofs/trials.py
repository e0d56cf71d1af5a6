"""A series of trials of one policy: when it may stop, and the check of its certificate."""

import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import lru_cache
from typing import Any, ClassVar, TypeVar

import numpy as np

from psrl_pyomo import strict
from psrl_pyomo.mdp.playable import Playable
from psrl_pyomo.mdp.space import Mask
from psrl_pyomo.mdp.system_policies import FunctionPolicy
from psrl_pyomo.mdp.task import RISK, Task
from psrl_pyomo.proofs.alarms import ExcessAlarm
from psrl_pyomo.proofs.assumptions import FAIR_TRIALS, ONE_DRAW, TRIALS, ending_assumptions
from psrl_pyomo.proofs.certificate import Certificate, Document, Evidence, Facts, Verdict, require_name
from psrl_pyomo.proofs.confidence import eager_holds, eager_proves, least_bound, refutes
from psrl_pyomo.proofs.shares import refuting_delta, trials_delta

SEQUENCE = "half-at-zero-mixture"
MAX_EPISODES = 2**32  # There are no more seeds.
T = TypeVar("T")


@dataclass(frozen=True, kw_only=True, repr=False)
class TrialsCertificate(Certificate):
    """`failures` has a count for the risk, and then for each further limit. The rest prove nothing."""

    evidence: ClassVar[str] = "trials"

    episodes: int
    failures: tuple[int, ...]
    accidents: int
    mean_cost: float | None
    seed: int


def verify_trials(certificate: TrialsCertificate) -> Verdict:
    task, episodes, bound = certificate.task, certificate.episodes, certificate.risk_bound
    for failures, stated in zip(certificate.failures, (bound, *certificate.limit_bounds), strict=True):
        if not (0 <= failures <= episodes and eager_holds(failures, episodes, stated, trials_delta(task))):
            reason = f"{failures:,} failures in {episodes:,} episodes do not prove the bound {stated:.12g}"
            return Verdict(False, bound, reason)
    if not 0 <= certificate.accidents <= certificate.failures[0]:
        return Verdict(False, bound, "it has accidents that it does not count as failures")
    # A function may have played a table's environment.
    return certificate.verdict_on_limit(must_fit=not isinstance(certificate.policy, FunctionPolicy))


def in_order(blocks: Iterable[tuple[int, Sequence[T]]], first: int) -> Iterator[Sequence[T]]:
    """Blocks come as they finish, each with its first episode's number. How long one took depends on its outcomes."""
    waiting: dict[int, Sequence[T]] = {}
    for number, block in blocks:
        waiting[number] = block
        while first in waiting:
            ready = waiting.pop(first)
            first += len(ready)
            yield ready


@lru_cache(maxsize=64)
def episodes_to_prove(failures: int, p: float, delta: float) -> float:
    """In all, if no further one fails. Infinite if no number would do."""
    numbers = range(failures + 1, MAX_EPISODES)
    place = bisect_left(numbers, True, key=lambda episodes: eager_holds(failures, episodes, p, delta))
    return numbers[place] if place < len(numbers) else math.inf


class Stop(StrEnum):
    REFUTED = "refuted"
    LOST = "lost"  # More than p of the episodes fail with no accident seen, so no number of them would do.
    WORSENING = "worsening"
    PROVED = "proved"


class TrialCount:
    """It stops at the first episode that settles the question, however the episodes are cut into blocks.

    Arrays have a column for the risk, and one for each further limit.
    """

    def __init__(self, task: Task) -> None:
        self.limits = {RISK: task.p, **{limit.name: limit.p for limit in task.limits}}
        self._delta, self._alarm = trials_delta(task), ExcessAlarm(refuting_delta(task))
        self.failures, self.hits = np.zeros((2, len(self.limits)), dtype=np.int64)
        self.episodes, self.judged = 0, False
        self.stop: Stop | None = None
        self.culprit = RISK  # The limit for which it stopped.

    def add(self, failed: Mask, hit: Mask, judged: Mask) -> int:
        """Take the next episodes, a row for each, and return how many count. One that `hit` was seen to fail."""
        episodes = self.episodes + 1 + np.arange(len(failed))
        failures, hits = self.failures + failed.cumsum(axis=0), self.hits + hit.cumsum(axis=0)
        judged = self.judged | np.logical_or.accumulate(judged)
        proved, stops = judged.copy(), []
        for column, (name, p) in enumerate(self.limits.items()):
            stops.append((refutes(hits[:, column], episodes, p, self._delta), Stop.REFUTED, name))
            stops.append((refutes(failures[:, column] - hits[:, column], episodes, p, self._delta), Stop.LOST, name))
            proved &= eager_proves(failures[:, column], episodes, p, self._delta)
        ring = self._alarm.add(failed[:, 0], self.limits[RISK])
        stops += [(np.arange(len(failed)) == ring, Stop.WORSENING, RISK), (proved, Stop.PROVED, RISK)]
        last = min((int(where.argmax()) for where, _, _ in stops if where.any()), default=len(failed) - 1)
        self.stop, self.culprit = next(((stop, name) for where, stop, name in stops if where[last]), (None, RISK))
        self.episodes, self.judged = int(episodes[last]), bool(judged[last])
        self.failures, self.hits = failures[last], hits[last]
        return last + 1

    def least_episodes(self) -> float:
        counted = zip(self.failures.tolist(), self.limits.values(), strict=True)
        return max(episodes_to_prove(failures, p, self._delta) for failures, p in counted)

    def bounds(self) -> list[float]:
        """They hold wherever it stopped, unless nothing judged the steps or the risk was seen to change."""
        if not self.judged or self.stop is Stop.WORSENING:
            return [1.0] * len(self.limits)
        found = []
        for failures, p in zip(self.failures.tolist(), self.limits.values(), strict=True):
            least = least_bound(eager_holds, failures, self.episodes, self._delta)
            found.append(min(least, p) if eager_holds(failures, self.episodes, p, self._delta) else least)
        return found

    def state(self) -> dict[str, Any]:
        counts = {"episodes": self.episodes, "failures": self.failures.tolist(), "hits": self.hits.tolist()}
        return counts | {"judged": self.judged, "alarm": self._alarm.state(), "stop": [self.stop, self.culprit]}

    def restore(self, state: dict[str, Any]) -> None:
        self.episodes, self.judged = state["episodes"], state["judged"]
        self.failures, self.hits = np.array(state["failures"]), np.array(state["hits"])
        stop, self.culprit = state["stop"]
        self.stop = None if stop is None else Stop(stop)
        self._alarm.restored(state["alarm"])


class ByTrials(Evidence[TrialsCertificate]):
    name = TrialsCertificate.evidence
    keys = ("sequence", "episodes", "failures", "limit_failures", "accidents", "mean_cost", "seed")
    proves_limits = True
    brings_policy = True
    subject = "Under this policy, in the simulator"
    method = "It was played on fresh episodes. One that was unsafe, was cut short, hung or raised an error has failed."

    def misfit(self, task: Task, policy: Playable) -> str | None:
        return None

    def obstacle(self, logged: bool) -> str:
        return "it plays the environment, and takes no log"

    def verify(self, certificate: TrialsCertificate) -> Verdict:
        return verify_trials(certificate)

    def assumptions(self, certificate: TrialsCertificate) -> list[str]:
        stated = [*TRIALS, *FAIR_TRIALS]
        if len(certificate.policy.parts) > 1:
            stated.append(ONE_DRAW)
        return stated + ending_assumptions(certificate.task)

    def read(self, document: Document, task: Task, policy: Playable, bound: float) -> TrialsCertificate:
        require_name(document, "sequence", SEQUENCE)
        names, cost = [limit.name for limit in task.limits], document["mean_cost"]
        further = strict.keys("`limit_failures`", document["limit_failures"], names)
        return TrialsCertificate.of(
            task,
            policy,
            bound,
            failures=tuple(strict.whole("failures", one) for one in (document["failures"], *map(further.get, names))),
            mean_cost=None if cost is None else strict.number("mean_cost", cost),
            seed=strict.typed("seed", document["seed"], int),
            episodes=strict.whole("episodes", document["episodes"]),
            accidents=strict.whole("accidents", document["accidents"]),
        )

    def write(self, certificate: TrialsCertificate) -> Document:
        failures, *further = certificate.failures
        return {
            "sequence": SEQUENCE,
            "episodes": certificate.episodes,
            "failures": failures,
            "limit_failures": {limit.name: one for limit, one in zip(certificate.task.limits, further, strict=True)},
            "accidents": certificate.accidents,
            "mean_cost": certificate.mean_cost,
            "seed": certificate.seed,
        }

    def facts(self, certificate: TrialsCertificate) -> Facts:
        facts = [
            ("Episodes", f"{certificate.episodes:,}"),
            ("Of which were accidents", f"{certificate.accidents:,}"),
            ("Of which failed: accidents, cuts and errors", f"{certificate.failures[0]:,}"),
        ]
        if certificate.mean_cost is not None:
            facts.append(("Mean cost of an episode", f"{certificate.mean_cost:.4g}"))
        return [*facts, ("Seed", str(certificate.seed))]
