"""The learner proper: counts in, a safe policy out. It is given a task and never a problem."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from psrl_pyomo.errors import InputError, RefutedError, UncertifiedError, logger
from psrl_pyomo.files.certificates import provenance_document, provenance_from_document
from psrl_pyomo.files.policies import policy_arrays, policy_from_arrays
from psrl_pyomo.files.rows import counts_document, counts_from_document
from psrl_pyomo.mdp.episodes import Draws, Episodes, TableEpisodes
from psrl_pyomo.mdp.playable import Playable
from psrl_pyomo.mdp.space import Counts, Floats
from psrl_pyomo.mdp.task import SystemTask, TableTask, Task
from psrl_pyomo.planning.planner import OTHER_GATES, Guarantee, Plan, Planner, Reason
from psrl_pyomo.proofs.alarms import ExcessAlarm, StartWatch, fate_words, learner_watch
from psrl_pyomo.proofs.assumptions import VOUCHED, in_order, time_limit_assumption
from psrl_pyomo.proofs.certificate import Certificate, IntervalCertificate, Provenance
from psrl_pyomo.proofs.registry import verify_certificate

AUTO_FACTOR = 1.1
AUTO_PAUSE = 0.01  # As a share of the episodes so far. It bounds the number of plans on any problem.

CHANGED = "An assumption is false: the system may have changed, or its states may not be Markov."
UNREPEATED = "Each episode began afresh. None was played again to see that, as a machine's cannot be."
ONCE_ESTIMATED = "In the episodes before the run was resumed, its further limits were only estimated."
POOLED = "It was not seen whether the environment drew afresh each time that the run went on, and that is assumed."
REPEATS = (
    "the environment draws from a generator that the seed of `reset` does not set, so a run that goes on may count "
    "its episodes twice. Make it use `self.np_random`."
)


@dataclass(frozen=True)
class Schedule:
    """Plan once `earliest` episodes are done and some pair's visits have reached its `targets` entry.

    With no targets, the first is enough.
    """

    earliest: int = 0
    targets: Floats | None = None

    @classmethod
    def after_plan(
        cls, replan: str | float, episodes: int, visits: Floats, hold: Floats | None, pause: float = 0.0
    ) -> "Schedule":
        if replan == "every" or (hold is not None and np.isinf(hold).all()):
            return cls(episodes + 1, hold)
        factor, wait = (AUTO_FACTOR, int(episodes * max(pause, AUTO_PAUSE))) if replan == "auto" else (float(replan), 0)
        return cls(episodes + max(wait, 1), np.maximum(np.ceil(visits * factor), visits + 1))

    def due(self, episodes: int, visits: Floats) -> bool:
        return episodes >= self.earliest and (self.targets is None or bool((visits >= self.targets).any()))

    def expected_wait(self, episodes: int, visits: Floats) -> int:
        """A guess at the episodes until a plan is due, if the pairs are visited at their rates so far."""
        if self.targets is None:
            return max(self.earliest - episodes, 1)
        soonest = float(((self.targets - visits) / (visits + 1)).min(initial=4.0))
        return int(max(soonest * (episodes + 1), self.earliest - episodes, 1))

    def lasts(self, episodes: int, visits: Floats, batch: Episodes) -> int:
        """How many of the next episodes come before a plan is due. It looks at none after that point."""
        if batch.size == 1:
            return 1
        reached = 0
        if self.targets is not None and ((missing := self.targets - visits) > 0).all():
            if not isinstance(batch, TableEpisodes):
                return batch.size
            crossing = np.bincount(batch.pair, minlength=len(visits)) >= missing
            if not crossing.any():
                return batch.size
            steps = crossing[batch.pair]
            keys = np.sort(batch.pair[steps] * batch.size + batch.episode[steps])
            pairs = np.flatnonzero(crossing)
            last = keys.searchsorted(pairs * batch.size) + missing[pairs].astype(np.int64) - 1
            reached = int((keys[last] % batch.size).min()) + 1
        return min(max(reached, self.earliest - episodes, 1), batch.size)


class RunChecks:
    """A simulator is the problem itself, so only a `real` system can wear or start elsewhere."""

    def __init__(self, task: Task, planner: Planner, real: bool, assumed: Collection[str]) -> None:
        self._task, self._planner, self._assumed = task, planner, assumed
        self._watch = learner_watch(task, planner.limit_guarantee in (Guarantee.CERTIFIED, Guarantee.BASELINE))
        self._wear = ExcessAlarm(task.delta) if real else None
        proves = planner.guarantee in (Guarantee.CERTIFIED, Guarantee.RADII, Guarantee.FINAL)
        self._starts = StartWatch(task) if real and proves and isinstance(task, TableTask) else None
        self._pools = proves
        self.resumed = False  # Whether the next episode is the first of an environment that was made anew.
        self._own_generator = self._pooled = False
        self.waived, self.notes = set[str](), set(planner.assumptions)
        if isinstance(task, SystemTask) and planner.guarantee is Guarantee.CERTIFIED:
            self.notes.add(UNREPEATED)
        if "independent" in assumed:
            self.notes.add(VOUCHED["independent"])
        if isinstance(task, SystemTask) and task.horizon is None and task.system and task.system.time_limit:
            self.notes.add(time_limit_assumption(task.system.time_limit))

    def refutation(self, batch: Episodes, risk_bound: float | None) -> tuple[int, str] | None:
        """The place of the episode at which learning must stop, and why."""
        if self._planner.guarantee is Guarantee.NONE:
            return None
        found = self._sitting(batch), self._limits(batch, risk_bound), self._worn(batch, risk_bound), self._start(batch)
        return min(
            filter(None, [*found, self._lost(batch), self._planner.refutation(batch)]),
            key=lambda ring: ring[0],
            default=None,
        )

    def _limits(self, batch: Episodes, risk_bound: float | None) -> tuple[int, str] | None:
        if self._planner.guarantee is Guarantee.FINAL:  # It makes no claim about the episodes as a whole.
            return None
        if (ring := self._watch.add([batch.unsafe, *batch.limit_endings()])) is None:
            return None
        place, name = ring
        alarm = self._watch.alarms[name]
        seen = f"{alarm.failures:,} of {alarm.episodes:,} episodes {fate_words(name)}"
        refuted = f"which refutes p = {self._watch.bounds[name]:g} with confidence {1 - alarm.delta:g}"
        cause = CHANGED if risk_bound else "The baseline is not safe. Start again with a safer one, or a larger p."
        return place, f"{seen}, {refuted}. {cause}"

    def _lost(self, batch: Episodes) -> tuple[int, str] | None:
        """An accident stands in for an outcome that was never reported. Intervals would take it for no other end."""
        by_intervals = self._planner.limit_guarantee is Guarantee.CERTIFIED and not self._planner.counts_episodes
        if not (self._task.limits and by_intervals and isinstance(batch, TableEpisodes) and batch.lost):
            return None
        cure = '`algorithm="portfolio"` can allow for that.'
        return batch.size - 1, f"an outcome was never reported, and may have been in a further limit's states. {cure}"

    def _worn(self, batch: Episodes, risk_bound: float | None) -> tuple[int, str] | None:
        if self._wear is None or risk_bound is None or (place := self._wear.add(batch.unsafe, risk_bound)) is None:
            return None
        return place, f"of late, episodes are unsafe more often than their bound of {risk_bound:.3g} allows. {CHANGED}"

    def _start(self, batch: Episodes) -> tuple[int, str] | None:
        if self._starts is None or not isinstance(batch, TableEpisodes) or (batch.lost and not batch.fair):
            return None
        starts = batch.starts()
        if (place := self._starts.add(starts)) is None:
            return None
        if "start" in self._assumed:
            self.waived.add("start")
            return None
        state = batch.task.space.states[starts[place]]
        return place, f"more episodes begin in {state!r} than `start` allows. Give `start` its true probabilities."

    def _sitting(self, batch: Episodes) -> tuple[int, str] | None:
        """Episodes from an environment that was made anew may repeat the earlier ones."""
        self._own_generator |= batch.draws is Draws.OWN
        if not self._pools or not (self.resumed or (self._pooled and self._own_generator)):
            return None
        resumed, self.resumed = self.resumed, False
        if batch.draws is Draws.FRESH and not self._own_generator:
            self._pooled = True
        elif "sittings" in self._assumed:
            self.notes.add(VOUCHED["sittings"])
        elif resumed and not self._pooled and self._planner.prove_apart():
            logger.warning(
                "the seed of `reset` is not seen to drive the environment, so this sitting may repeat earlier ones. "
                'It is proved apart from them. If it does draw afresh, say `assume="sittings"`.'
            )
        elif not self._own_generator:
            self._pooled = True
            self.notes.add(POOLED)
        elif resumed and not self._pooled:
            raise InputError(f'{REPEATS} If it does draw afresh, say `assume="sittings"`.')
        else:
            return 0, REPEATS
        return None

    def state(self) -> dict[str, Any]:
        watches = [{"episodes": one.episodes, "failures": one.failures} for one in self._watch.alarms.values()]
        return {
            "watch": watches[0],
            "limit_watches": watches[1:],
            "wear": self._wear.state() if self._wear else None,
            "starts": self._starts.state() if self._starts else None,
            "own_generator": self._own_generator,
            "pooled": self._pooled,
        }

    def restore(self, state: dict[str, Any]) -> None:
        watches = [state["watch"], *state["limit_watches"]]
        if len(watches) < len(self._watch.alarms):
            self.notes.add(ONCE_ESTIMATED)
        for alarm, saved in zip(self._watch.alarms.values(), watches, strict=False):
            alarm.episodes, alarm.failures = saved["episodes"], saved["failures"]
        if self._wear is not None and state["wear"]:
            self._wear.restored(state["wear"])
        if self._starts is not None and state["starts"]:
            self._starts.restore(state["starts"])
        self._own_generator, self._pooled = state["own_generator"], state["pooled"]


class LearningLoop:
    """`playing` holds the policy in force. Its `reason`, if any, says why no new plan is being played."""

    def __init__(
        self,
        task: Task,
        planner: Planner,
        replan: str | float,
        counts: Counts,
        provenance: Provenance,
        checks: RunChecks,
    ) -> None:
        self.task, self.planner, self.counts, self.provenance = task, planner, counts, provenance
        self.stopped: str | None = None  # Why the guarantee is void, once it is.
        self.checks = checks
        self.replan = planner.auto_replan if replan == "auto" else replan
        self.episodes = 0
        self.plans = 0
        self.schedule = Schedule()
        self.playing = Plan(None)
        self._named_gates = False

    def stamped(self, plan: Plan) -> Certificate | None:
        """A plan's certificate with where its data came from, unless the guarantee is void."""
        proof = None if self.stopped else plan.certificate
        return None if proof is None else replace(proof, provenance=self.provenance)

    def take_on_trust(self, waived: Collection[str] = (), notes: Collection[str] = ()) -> None:
        """Every later certificate lists them."""
        known = self.provenance
        notes = tuple(dict.fromkeys([*known.notes, *sorted(notes)]))
        self.provenance = replace(known, waived=in_order({*known.waived, *waived}), notes=notes)

    def refuse_if_stopped(self) -> None:
        if self.stopped:
            raise RefutedError(self.stopped)

    def due(self) -> bool:
        return self.schedule.due(self.episodes, self.counts.visits)

    def policy(self) -> Playable:
        """The policy for the next episode, planning first if a plan is due."""
        self.refuse_if_stopped()
        if self.due():
            plan = self.planner.plan(self.counts)
            if plan.reason is Reason.REFUSED_BY_RADII and not self._named_gates:
                logger.warning(f"a plan was {plan.reason}, so the baseline plays. {OTHER_GATES}")
                self._named_gates = True
            self.playing = plan if plan.policy is not None else self._without_plan(plan)
            self.schedule = self._schedule_after(plan)
            self.plans += 1
        return self.in_force

    @property
    def in_force(self) -> Playable:
        assert self.playing.policy is not None
        return self.playing.policy

    def _schedule_after(self, plan: Plan) -> Schedule:
        if plan.lasts is not None:
            return Schedule(self.episodes + plan.lasts)
        return Schedule.after_plan(self.replan, self.episodes, self.counts.visits, plan.hold, plan.pause)

    def _without_plan(self, plan: Plan) -> Plan:
        kept = self.playing
        if kept.certificate is not None:  # The last certificate stays valid.
            return Plan(kept.policy, plan.reason, kept.risk_bound, kept.certificate)
        if self.task.baseline is not None:
            return Plan(self.task.baseline, plan.reason)
        cure = "Add `baseline` or `safe_actions` to the problem, pass `baseline=POLICY`, or start from"
        if not len(self.counts.keys):
            raise InputError(
                f"{self.task.name} has no baseline, so no first episode is known to be safe. {cure} a `log=`."
            )
        least = "" if plan.risk_bound is None else f"; the least p that it certifies is {plan.risk_bound:.6g}"
        raise UncertifiedError(
            f"{self.task.name} has no baseline, and the data give no safe policy at p = {self.task.p:g} "
            f"({plan.reason}{least}). {cure} a longer log."
        )

    def absorb(self, batch: Episodes) -> Episodes:
        """Count the episodes up to the next plan, and return those. The rest must count as never played."""
        batch = batch.head(self.schedule.lasts(self.episodes, self.counts.visits, batch))
        if refutation := self.checks.refutation(batch, self.playing.risk_bound):
            place, why = refutation
            batch = batch.head(place + 1)
            self.stopped = f"learning has stopped: {why}"
        if self.checks.waived or self.checks.notes:
            self.take_on_trust(self.checks.waived, self.checks.notes)
        if endings := batch.endings():
            self.provenance = replace(
                self.provenance, endings=dict(Counter(self.provenance.endings) + Counter(endings))
            )
        self.counts = batch.added_to(self.counts)
        self.episodes += batch.size
        self.planner.observe(batch)
        return batch

    def state(self) -> dict[str, Any]:
        playing, targets = self.playing, self.schedule.targets
        policy, proof, saved_proof = playing.policy, playing.certificate, None
        if isinstance(proof, IntervalCertificate):  # A portfolio's planner keeps its own.
            saved_proof = {"W": proof.w.tolist(), "counts": counts_document(proof.counts)["counts"]}
            if proof.limit_w:
                saved_proof |= {
                    "limit_W": [w.tolist() for w in proof.limit_w],
                    "limit_bounds": list(proof.limit_bounds),
                }
        return {
            "episodes": self.episodes,
            "plans": self.plans,
            "guarantee": self.planner.guarantee,
            "earliest": self.schedule.earliest,
            "targets": None if targets is None else np.minimum(targets, 1e300).tolist(),
            "policy": policy_arrays(policy),
            "on_baseline": policy is self.task.baseline,
            "reason": playing.reason,
            "risk_bound": playing.risk_bound,
            "certificate": saved_proof,
            "planner": self.planner.state(),
            **self.checks.state(),
            "stopped": self.stopped,
            "provenance": provenance_document(self.provenance),
            **counts_document(self.counts),
        }

    def restore(self, state: dict[str, Any]) -> None:
        task, space = self.task, self.counts.space
        if (earlier := state["guarantee"]) not in (None, self.planner.guarantee):
            raise InputError(
                f"its episodes were played under the guarantee `{earlier}`, so it cannot go on under "
                f"`{self.planner.guarantee}`. Give it its gate and `certify` as they were, or start anew."
            )
        self.episodes, self.plans = state["episodes"], state["plans"]
        self.counts = counts_from_document(space, state)
        self.checks.restore(state)
        self.stopped = state["stopped"]
        stored_provenance = provenance_from_document(state["provenance"])
        self.provenance = replace(
            stored_provenance, environment=self.provenance.environment, sources=self.provenance.sources
        )
        targets = None if state["targets"] is None else np.array(state["targets"], dtype=float)
        if targets is not None and targets.shape != (space.n_pairs,):
            raise ValueError("`targets` does not fit the problem")
        self.schedule = Schedule(state["earliest"], targets)
        policy = task.baseline if state["on_baseline"] else policy_from_arrays(space, state["policy"])
        certificate = None
        if policy is not None and (proof := state["certificate"]) is not None:
            counts = counts_from_document(space, proof)
            certificate = IntervalCertificate(
                cast(TableTask, task),
                counts,
                policy,
                state["risk_bound"],
                np.array(proof["W"]),
                limit_w=tuple(map(np.array, proof.get("limit_W", ()))),
                limit_bounds=tuple(proof.get("limit_bounds", ())),
            )
            if not (verdict := verify_certificate(certificate)).holds:
                raise InputError(f"the saved policy's certificate does not hold: {verdict.reason}.")
        elif policy is not None and policy is not task.baseline and self.planner.guarantee is Guarantee.CERTIFIED:
            raise InputError("the saved policy has lost its certificate. Restore the file.")
        stored = Plan(policy, Reason(state["reason"]), state["risk_bound"], certificate)
        if certificate is not None and not certificate.within_limits:  # It was saved with its limits only estimated.
            stored, self.schedule = Plan(task.baseline or policy, Reason.BREAKS_LIMITS), Schedule()
        self.playing = self.planner.restore(state["planner"]) or stored
