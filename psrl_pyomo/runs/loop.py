"""The learner proper: counts in, a safe policy out. It is given a task and never a problem."""

from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from typing import Any, cast

import numpy as np

from psrl_pyomo.errors import InputError, RefutedError, UncertifiedError, logger
from psrl_pyomo.formats.counts import counts_document, counts_from_document
from psrl_pyomo.formats.policies import policy_arrays, policy_from_arrays
from psrl_pyomo.formats.provenance import provenance_document, provenance_from_document
from psrl_pyomo.mdp import Counts, Playable, TableTask, Task
from psrl_pyomo.planners.outcomes import OTHER_GATES, Guarantee, Reason
from psrl_pyomo.planners.protocol import Plan, Planner
from psrl_pyomo.recording.episodes import Episodes
from psrl_pyomo.runs.checks import RunChecks
from psrl_pyomo.runs.schedule import Schedule
from psrl_pyomo.safety.assumptions import in_order
from psrl_pyomo.safety.certificate import Certificate, IntervalCertificate, Provenance
from psrl_pyomo.safety.evidence import verify_certificate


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
        if kept.certificate is not None:  # An older certificate stays valid.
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
        if (earlier := state.get("guarantee", self.planner.guarantee)) != self.planner.guarantee:
            raise InputError(
                f"its episodes were played under the guarantee `{earlier}`, so it cannot go on under "
                f"`{self.planner.guarantee}`. Give it its gate and `certify` as they were, or start anew."
            )
        self.episodes, self.plans = state["episodes"], state["plans"]
        self.counts = counts_from_document(space, state)
        self.checks.restore(state)
        self.stopped = state.get("stopped")
        stored_provenance = provenance_from_document(state.get("provenance", {}))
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
                np.array(proof["W"]),
                state["risk_bound"],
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
