"""Holding episodes against a bound on the risk and on each further limit, for a learner and for a monitor."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from psrl_pyomo.mdp import RISK, TableTask, Task
from psrl_pyomo.numerics.arrays import Floats, Ints, Mask
from psrl_pyomo.safety.alarms import ExcessAlarm
from psrl_pyomo.safety.certificate import Certificate
from psrl_pyomo.safety.episodes.limits import refutes
from psrl_pyomo.safety.intervals.limits import confidence_intervals


@dataclass
class SteadyAlarm:
    """For a chance that never changes. It then rings sooner than `ExcessAlarm`, and counts only as far as its ring."""

    delta: float
    episodes: int = 0
    failures: int = 0

    def add(self, hit: Mask, chance: float) -> int | None:
        failed, ring = np.flatnonzero(hit), None
        if len(failed) and self.failures + len(failed) > chance * self.episodes:
            failures = self.failures + 1 + np.arange(len(failed))
            refuting = refutes(failures, self.episodes + failed + 1, chance, self.delta)
            if refuting.any():
                failed = failed[: refuting.argmax() + 1]
                ring = int(failed[-1])
        self.episodes += len(hit) if ring is None else ring + 1
        self.failures += len(failed)
        return ring


Alarm = TypeVar("Alarm", SteadyAlarm, ExcessAlarm)


class Watch(Generic[Alarm]):
    """`bounds` and `alarms` go by name, with the risk first."""

    def __init__(self, bounds: dict[str, float], alarms: Sequence[Alarm]) -> None:
        self.bounds = bounds
        self.alarms: dict[str, Alarm] = dict(zip(bounds, alarms, strict=True))

    def add(self, failed: Sequence[Mask]) -> tuple[int, str] | None:
        """For each bound, the episodes that count against it. Return the place and the name of the first ring."""
        rings = []
        for (name, bound), hit in zip(self.bounds.items(), failed, strict=False):
            place = self.alarms[name].add(hit, bound)
            if place is not None:
                rings.append((place, name))
        return min(rings, default=None)


def fate_words(name: str) -> str:
    """What befell the episodes that count against the risk, or against a further limit."""
    return "were unsafe" if name == RISK else f"ended in the states of {name!r}"


def learner_watch(task: Task, further: bool) -> Watch[SteadyAlarm]:
    """The `further` limits are watched only where they are guaranteed, and they share a δ."""
    limits = {limit.name: limit.p for limit in task.limits} if further else {}
    limit_alarms = [SteadyAlarm(task.delta / len(limits)) for _ in limits]
    return Watch({RISK: task.p, **limits}, [SteadyAlarm(task.delta), *limit_alarms])


def monitor_watch(certificate: Certificate, delta: float) -> Watch[ExcessAlarm]:
    """A deployed system may change at any time."""
    bounds = {RISK: certificate.risk_bound, **certificate.named_limit_bounds()}
    return Watch(bounds, [ExcessAlarm(delta / len(bounds)) for _ in bounds])


def start_limits(task: TableTask) -> Floats:
    """The most that the chance of starting in each state can be."""
    space, most = task.space, task.start.copy()
    if task.start_episodes is not None and (counted := confidence_intervals(task, task.no_counts()).start):
        most[space.living] = counted.unseen[0]
        most[np.flatnonzero(space.living)[counted.outcome]] = counted.upper
    return most


class StartWatch:
    """Whether some state opens episodes more often than `start` allows. The states that can open one share a δ."""

    def __init__(self, task: TableTask) -> None:
        self._most = start_limits(task)
        self._delta = task.delta / np.count_nonzero(self._most)
        self._episodes, self._alarms = 0, dict[int, ExcessAlarm]()

    def add(self, starts: Ints) -> int | None:
        """The place of the first episode that shows it. An alarm catches up only when its own state comes."""
        for place, state in enumerate(starts.tolist()):
            self._episodes += 1
            if self._most[state] < 1:
                alarm = self._alarms.setdefault(state, ExcessAlarm(self._delta))
                hit = np.arange(alarm.trials, self._episodes) == self._episodes - 1
                if alarm.add(hit, self._most[state]) is not None:
                    return place
        return None

    def state(self) -> list[Any]:
        return [self._episodes, [[state, alarm.state()] for state, alarm in self._alarms.items()]]

    def restore(self, saved: list[Any]) -> None:
        self._episodes = saved[0]
        self._alarms = {state: ExcessAlarm(self._delta).restored(alarm) for state, alarm in saved[1]}
