"""All of a certificate's alarms together, with δ shared among them."""

from dataclasses import dataclass, field, replace

import numpy as np

from psrl_pyomo.display import Shown
from psrl_pyomo.mdp import RISK
from psrl_pyomo.monitoring.actions import ActionWatch
from psrl_pyomo.monitoring.played import Played
from psrl_pyomo.safety.certificate import LOGGED_BEHAVIOUR, Certificate
from psrl_pyomo.safety.evidence import covered_steps
from psrl_pyomo.safety.watch import monitor_watch

ACTIONS = "actions"


@dataclass(frozen=True, repr=False)
class MonitorResult(Shown):
    """What the episodes so far say of a certificate. No alarm is no proof that it still holds.

    Attributes:
        alarm: Whether they refute a bound, or were not played by the policy. Once true, it stays so.
        episodes: How many were seen.
        unsafe_episodes: Those that reached an unsafe state.
        lost_episodes: Others that stopped with no ending and no reason. Each counts as unsafe.
        risk_bound: The certificate's bound, which the episodes are held against.
        delta: The most that the chance of a false alarm can be, over all looks together.
        cause: What raised the first alarm: "risk", "actions", or the name of a further limit.
        reason: The same in words.
        alarm_episode: The episode at which it was raised, counted from 1.
        actions_checked: Whether every episode's actions could be held against the policy.
        failed_checks: The checks that the log fails. They cast doubt on the certificate, but raise no alarm.
    """

    alarm: bool
    episodes: int
    unsafe_episodes: int
    lost_episodes: int
    risk_bound: float
    delta: float
    cause: str | None = None
    reason: str | None = None
    alarm_episode: int | None = None
    actions_checked: bool = True
    failed_checks: list[str] = field(default_factory=list)


class Alarms:
    def __init__(self, certificate: Certificate) -> None:
        task, space = certificate.task, certificate.task.listed
        self._task, self._actions, delta = task, None, task.delta
        self._covered = covered_steps(certificate)
        if space is not None and certificate.claim != LOGGED_BEHAVIOUR and not certificate.policy.functions:
            delta /= 2
            self._actions = ActionWatch(space, certificate.policy, delta)
        self._watch = monitor_watch(certificate, delta)
        self.result = MonitorResult(
            False, 0, 0, 0, certificate.risk_bound, task.delta, actions_checked=self._actions is not None
        )

    def add(self, played: Played) -> None:
        so_far, space, unsafe = self.result, self._task.listed, played.unsafe
        endings, alarms = [], []
        checked = self._actions is not None and bool(played.lengths.all())
        if space is not None:
            step = played.before(~space.passing[space.pair_state[played.pair]])
            within = step < self._covered
            unsafe = unsafe | played.reached(space.unsafe, within)
            endings = [played.reached(limit.states, within) for limit in self._task.limits]
            if self._actions is not None and checked:
                alarms = [(at, ACTIONS, why) for at, why in self._actions.add(played, step, within)]
        whole = np.flatnonzero(played.whole)
        if ring := self._watch.add([failed[whole] for failed in (unsafe | played.lost, *endings)]):
            at, name = ring
            what = "are unsafe" if name == RISK else f"end in the states of {name!r}"
            reason = f"episodes {what} more often than the bound {self._watch.bounds[name]:.4g} allows"
            alarms.append((int(whole[at]), name, reason))
        self.result = replace(
            so_far,
            episodes=so_far.episodes + len(unsafe),
            unsafe_episodes=so_far.unsafe_episodes + int(unsafe.sum()),
            lost_episodes=so_far.lost_episodes + int((played.lost & ~unsafe).sum()),
            actions_checked=so_far.actions_checked and checked,
        )
        if alarms and not so_far.alarm:
            at, cause, reason = min(alarms)
            self.result = replace(
                self.result, alarm=True, cause=cause, reason=reason, alarm_episode=so_far.episodes + at + 1
            )
