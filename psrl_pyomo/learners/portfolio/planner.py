"""The portfolio planner. It chooses arms and weights by any heuristic, and the book proves what they play."""

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any, cast

import numpy as np

from psrl_pyomo.errors import InputError, logger
from psrl_pyomo.files.rows import counts_document, counts_from_document
from psrl_pyomo.learners.gates import certified_plan
from psrl_pyomo.learners.portfolio.arms import (
    BASELINE,
    EXPLORER,
    MIN_FAILURES,
    OPTIMISM,
    PRIOR_EPISODES,
    Allocation,
    Appetite,
    Arm,
    Pacing,
    Suggestion,
    Weighting,
    bounds_of,
)
from psrl_pyomo.learners.portfolio.cells import CellProposer
from psrl_pyomo.learners.portfolio.proposing import AIMS, MIXED_AIMS, ArmProposer, TableProposer
from psrl_pyomo.learners.portfolio.search import SearchProposer
from psrl_pyomo.learners.portfolio.trainer import TrainerProposer
from psrl_pyomo.mdp.episodes import Episodes, Needs
from psrl_pyomo.mdp.phases import further_names
from psrl_pyomo.mdp.playable import Playable, Portfolio
from psrl_pyomo.mdp.space import Counts
from psrl_pyomo.mdp.task import RISK, SystemTask, Task
from psrl_pyomo.models.portals import Formulation, Values
from psrl_pyomo.planning.planner import Guarantee, Plan, Planner, Reason
from psrl_pyomo.planning.settings import Settings
from psrl_pyomo.proofs.book import ArmBook
from psrl_pyomo.proofs.registry import verified
from psrl_pyomo.solvers.session import SolveLog

MAX_PROPOSED = 12  # Proposed arms that are kept at one time.
ROUND_GROWTH, MIN_ROUND = 0.03, 10  # The weights hold for this share of the episodes so far, and at least this many.
ARM_GROWTH = 0.3  # A round also ends once a new arm has about this much more play, as its bound is falling fast.
EXPLORER_GROWTH = 0.1  # It is planned again after this much more exploring.
FAILURE_MARGIN = 0.05  # Valued at just the baseline's usual cost, an arm that always fails would tie with it, and play.
MIN_FINAL_WEIGHT = 1e-3  # An arm with less changes next to nothing, and is one more policy to review.
UNJUDGED = (
    "nothing has said of any step whether it was unsafe, so no bound can be proved. Put `unsafe` or `cost` in each "
    "step's info. If only accidents are flagged, say so with an `unsafe` function that gives False for other steps."
)

PROPOSERS: list[Any] = [TableProposer, TrainerProposer, CellProposer, SearchProposer]


class PortfolioPlanner(Planner):
    guarantee = limit_guarantee = Guarantee.CERTIFIED
    counts_episodes = True

    def __init__(self, task: Task, settings: Settings, seed: int = 0) -> None:
        if task.baseline is None:
            raise InputError(f"{task.name} has no baseline, which the portfolio learner starts from. Add `baseline`.")
        self.task, self._book = task, ArmBook(task)
        self._pacing = Pacing(prices=[0.0] * (1 + len(further_names(task))))
        self._arms = [
            Arm.new(task, name, Suggestion(policy, 0.0, 0.0), evidence=0.0, own=True)
            for name, policy in ((BASELINE, task.baseline), *task.candidates)
        ]
        fresh = 3 * len(MIXED_AIMS) + len(self._pacing.prices) if further_names(task) else 2 * len(AIMS)
        self._weighting = Weighting(len(self._arms) + MAX_PROPOSED + fresh + 1, task, settings)
        self.solves = SolveLog(self._weighting.session)
        self._settings, self._seed = settings, seed
        self._take(make_proposer(task, settings, self.solves))
        self._explorer: Arm | None = None
        usual_limit = task.p if isinstance(task, SystemTask) else math.nextafter(1, 0)
        self._arm_limit = usual_limit if settings.learning.arm_limit is None else settings.learning.arm_limit
        # For each episode since the last plan: its arm, cost and failure, and what it adds to each limit and budget.
        self._round: list[tuple[Any, ...]] = []
        self._only_baseline = Portfolio((BASELINE,), (task.baseline,), (1.0,))
        self._playing = self._only_baseline
        self.trace: list[list[Any]] = []

    def _take(self, proposer: ArmProposer | None) -> None:
        self._proposer = proposer
        if proposer is not None:
            proposer.seed = self._seed

    def needs(self) -> Needs:
        if (proposer := self._proposer) is None:
            return Needs()
        return Needs(steps=frozenset(filter(proposer.needs_steps, self._playing.names)))

    def conclude(self) -> None:
        if self._proposer is not None:
            self._proposer.conclude()

    def close(self) -> None:
        if self._proposer is not None:
            self._proposer.close()

    def _everyone(self) -> list[Arm]:
        return list(self._arms) if self._explorer is None else [*self._arms, self._explorer]

    def refutation(self, batch: Episodes) -> tuple[int, str] | None:
        assert batch.arm is not None
        self._book.judged |= batch.judged
        if not self._book.judged and self._playing is not self._only_baseline:
            return 0, UNJUDGED
        by_name, rings = {arm.name: arm for arm in self._everyone()}, []
        failed, accidents = [batch.failed, *batch.further()], batch.unsafe & batch.fair
        for place in np.unique(batch.arm).tolist():
            arm, own = by_name[self._playing.names[place]], np.flatnonzero(batch.arm == place)
            if (ring := self._book.refutation(arm, [hit[own] for hit in failed], accidents[own])) is not None:
                seen = f"episodes of {arm.name!r} now fail more often than was proved of it"
                rings.append(
                    (int(own[ring]), f"{seen}. The system has changed, or how episodes are cut or overridden.")
                )
        return min(rings, default=None)

    def prove_apart(self) -> bool:
        if self._book.uses_intervals:
            return False
        self._settle_round()
        for arm in self._arms:
            self._book.start_afresh(arm)
            if arm.name in self._playing.names:
                self._book.join(arm)
        return True

    def observe(self, batch: Episodes) -> None:
        assert batch.arm is not None
        columns = batch.arm, batch.costs, batch.failed, *batch.further()
        self._round += zip(*(column.tolist() for column in columns), strict=True)
        for place in np.unique(batch.arm).tolist():
            own = batch.arm == place
            self._book.tally(self._playing.names[place], batch.failed[own], batch.unsafe[own], batch.costs[own])
        if not self._book.judged and not self._pacing.episodes:
            logger.warning(f"so far {UNJUDGED}")
        self._pacing.episodes += batch.size
        if self._proposer is not None:
            self._proposer.observe(batch, self._playing.names)

    def _settle_round(self) -> None:
        """An arm is frozen before its first episode, and every episode that it plays from then on counts."""
        by_name = {arm.name: arm for arm in self._everyone()}
        for place, name in enumerate(self._playing.names):
            if not (own := [row for row in self._round if row[0] == place]):
                continue
            _, costs, failed, *further = zip(*own, strict=True)
            arm = by_name[name]
            self._book.count(arm, len(own), sum(failed), list(map(sum, further[: len(self.task.limits)])))
            if arm is self._arms[0]:
                self._pacing.note_baseline(costs, failed)
            arm.revise(self._valued(costs, failed), sum(failed), list(map(math.fsum, further)))
            if arm is self._explorer:
                self._pacing.explored += len(own)
                self._pacing.exploring_cost += math.fsum(costs)
        self._round = []

    def _valued(self, costs: Sequence[float], failed: Sequence[bool]) -> list[float]:
        """A crash ends an episode early, and so can look cheap. Unless it has a price, it counts as no cheaper."""
        floor = self._failure_floor()
        return [max(cost, floor) if lost else cost for cost, lost in zip(costs, failed, strict=True)]

    def _failure_floor(self) -> float:
        if self.task.accident_cost is not None or not self._pacing.usual_episodes:
            return -math.inf
        usual = self._pacing.usual_cost / self._pacing.usual_episodes
        return usual + FAILURE_MARGIN * abs(usual)

    def plan(self, counts: Counts) -> Plan:
        self._settle_round()
        pacing, arms = self._pacing, self._arms
        self._consult_proposer(counts)
        if not self._has_room():
            self._book.join(arms[0])
            self._playing = self._only_baseline
            return Plan(self._playing, Reason.UNCERTIFIED, lasts=max(int(ROUND_GROWTH * pacing.episodes), MIN_ROUND))
        solution = self._weighting.solve(self._weights_data(self.solves), self.solves)
        weights = self._weighting.safe_weights(solution, bounds_of(self._everyone()))
        played = [(arm, weight) for arm, weight in zip(self._everyone(), weights.tolist(), strict=True) if weight]
        for arm, _ in played:
            if arm is not self._explorer:
                self._book.join(arm)
        self._add_to_trace(played)
        young = [
            ARM_GROWTH * (arm.episodes + MIN_ROUND) / weight for arm, weight in played if arm is not self._explorer
        ]
        lasts = max(int(min(ROUND_GROWTH * pacing.episodes, *young, math.inf)), MIN_ROUND)
        return replace(self._play(played), lasts=lasts)

    def _add_to_trace(self, played: Sequence[tuple[Arm, float]]) -> None:
        episode = self._pacing.episodes + 1
        self.trace += [[episode, arm.name, weight, arm.proof.bound, arm.cost] for arm, weight in played]

    def _has_room(self) -> bool:
        return self._weighting.has_room(bounds_of(self._arms)) and self._pacing.episodes > 0

    def _play(self, played: Sequence[tuple[Arm, float]]) -> Plan:
        certificate = self._book.certificate(played)
        self._playing = certificate.policy
        return certified_plan(certificate)

    def _consult_proposer(self, counts: Counts) -> None:
        pacing, proposer = self._pacing, self._proposer
        if pacing.episodes >= pacing.next_proposal:
            self._propose(counts)
        if proposer is not None and self._has_room() and pacing.explored >= pacing.next_explorer:
            self._plan_explorer(proposer, counts)

    def _propose(self, counts: Counts) -> None:
        pacing = self._pacing
        self._book.renew_intervals(counts, self._everyone())
        if self._proposer is None or not self._has_room():
            pacing.next_proposal = pacing.episodes * (1 + ROUND_GROWTH)
            return
        proposer, pacing.next_explorer = self._proposer, 0
        if proposer.paced:
            self._drop_idle_arms()
        proposer.failure_floor = self._failure_floor()
        fresh = []
        for found in proposer.propose(counts, self._arms):
            pacing.proposed += 1
            fresh.append(Arm.new(self.task, f"arm {pacing.proposed}", found, proposer.evidence))
        if proposer.paced:
            pacing.next_proposal = pacing.episodes * proposer.growth
        elif fresh:
            self._drop_idle_arms()
        self._book.prove_by_intervals(fresh)
        self._arms += fresh

    def _drop_idle_arms(self) -> None:
        """Keep the safest, the cheapest that is proved, and as many of the best that have played as fit."""

        def rank(arm: Arm) -> tuple[bool, float]:
            uses = [*arm.bounds, *arm.further[len(arm.limit_proofs) :]]
            return arm.episodes == 0, arm.cost + np.dot(self._pacing.prices, uses)

        idle = sorted((arm for arm in self._arms if not arm.own and arm.name not in self._playing.names), key=rank)
        safest = self._arms[self._weighting.safest(bounds_of(self._arms))]
        room = MAX_PROPOSED - len(self._playing.names)
        proved = self._final_arms() if self._arm_limit <= self.task.p else []  # Otherwise any arm may be in the result.
        dropped = {arm.name for at, arm in enumerate(idle) if at >= room or not arm.episodes}
        dropped -= {safest.name, min(proved, key=lambda arm: arm.cost, default=safest).name}
        self._arms[:] = [arm for arm in self._arms if arm.name not in dropped]

    def _plan_explorer(self, proposer: ArmProposer, counts: Counts) -> None:
        pacing, baseline = self._pacing, self._arms[0]
        pacing.next_explorer = pacing.explored * (1 + EXPLORER_GROWTH) + 2
        if (found := proposer.explorer(counts, pacing.prices)) is not None:
            policy, pacing.worth = found
            expected = Suggestion(policy, baseline.cost, 1.0, further=baseline.further)
            self._explorer = Arm.new(self.task, EXPLORER, expected, PRIOR_EPISODES)
            self._book.prove_by_intervals([self._explorer])

    def _weights_data(self, solves: SolveLog | None) -> Values:
        optimism = OPTIMISM if self._proposer is None else self._proposer.optimism
        allocation = Allocation(self._weighting, self._pacing, self._arms, self._book.deltas, optimism)
        appetite = Appetite() if self._proposer is None or self._explorer is None else self._proposer.appetite
        return allocation.values([RISK, *further_names(self.task)], self._explorer, appetite, solves)

    def result(self, playing: Plan) -> Plan:
        if playing.certificate is None:
            return playing
        return self._final()

    def _final_arms(self) -> list[Arm]:
        return [arm for arm in self._at_present() if arm.episodes and arm.proof.bound <= self._arm_limit]

    def _at_present(self) -> list[Arm]:
        """Give the arms, with bounds that count every episode so far."""
        arms, size = [], 1 + len(self.task.limits)
        for arm in self._arms:
            own = [row[2 : 2 + size] for row in self._round if self._playing.names[row[0]] == arm.name]
            arms.append(self._book.at_present(arm, len(own), np.reshape(own, (-1, size)).sum(0).astype(int).tolist()))
        return arms

    def _final(self) -> Plan:
        """For deployment: the cheapest weights on the arms that have been played and proved, with no exploring."""
        proved = self._final_arms()
        arms = [] if self._doubted() else proved
        while arms and self._weighting.has_room(bounds := bounds_of(arms)):
            costs = np.array([2 * arm.cost - arm.hoped_cost(0.0) for arm in arms])  # An upper estimate of each cost.
            solution = self._weighting.solve(self._weighting.values(costs, arms), None)
            weights = self._weighting.safe_weights(solution, bounds).tolist()
            safest = arms[self._weighting.safest(bounds)]
            slight = [
                arm for arm, w in zip(arms, weights, strict=True) if 0 < w < MIN_FINAL_WEIGHT and arm is not safest
            ]
            if not slight:
                played = [(arm, weight) for arm, weight in zip(arms, weights, strict=True) if weight]
                if (found := certified_plan(verified(self._book.certificate(played)))).policy is not None:
                    return found
                break
            arms = [arm for arm in arms if arm is not slight[0]]
        return Plan(self._only_baseline, Reason.UNCERTIFIED)

    def _doubted(self) -> Arm | None:
        return next(filter(self._book.in_doubt, self._arms), None)

    def model(self, counts: Counts) -> tuple[Formulation, Values]:
        if self._proposer is not None and len(counts.keys):
            self._proposer.propose(counts, [])
        if self._proposer is None or self._proposer.formulation is None:
            raise InputError("this run has no model to propose arms from.")
        return self._proposer.formulation

    def weights_model(self) -> tuple[Formulation, Values]:
        self._settle_round()
        if not self._has_room():
            raise InputError("no arm's bound is under p yet, so there is nothing to weight. Give a later episode.")
        return self._weighting.session.formulation, self._weights_data(None)

    def advice(self, counts: Counts, episodes: int, reason: Reason) -> tuple[str, int | None]:
        if not self._book.judged:
            return UNJUDGED, None
        if arm := self._doubted():
            seen = f"since its bound was proved, {arm.name!r} has failed more often than that allows"
            return f"{seen}, so the system may have changed. If it has not, more episodes will settle it.", None
        if self._playing is not self._only_baseline:
            return f"no arm's own bound is under the arm limit of {self._arm_limit:g}. Raise it, or play on.", None
        baseline, limits = self._arms[0], self._weighting.limits
        worst = int((baseline.bounds / np.maximum(limits, 1e-300)).argmax())
        failures, p = [baseline.failures, *baseline.limit_failures][worst], limits[worst]
        fate = f"counted against {self.task.limits[worst - 1].name!r}" if worst else "unsafe or cut short"
        seen = f"{failures:,} of its {baseline.episodes:,} episodes were {fate}"
        deltas, doublings = self._book.deltas(baseline), [2**power for power in range(4, 40)]
        more = next((count for count in doublings if baseline.hoped_bounds(count, deltas)[worst] < p), None)
        if more is None or failures >= p * baseline.episodes > 0:
            return f"{seen}, which leaves no room under p to try anything else. Use a safer baseline, or raise p.", None
        return f"its own bound is not yet under p, though only {seen}. It needs some {more:,} more episodes.", more

    def caveat(self, counts: Counts, policy: Playable) -> str | None:
        if not isinstance(self.task, SystemTask) or (self._proposer is None and len(self._arms) == 1):
            return None
        final = self._final().policy
        return left_out(self._arms, cast(Portfolio, final).names, self._arm_limit)

    def state(self) -> dict[str, Any]:
        proposer, playing = self._proposer, None
        if self._playing is not self._only_baseline:
            playing = list(zip(self._playing.names, self._playing.weights, strict=True))
        return super().state() | {
            "clock": asdict(self._pacing) | {"joined": self._book.joined},
            "book": self._book.state(),
            "arms": [arm.state() for arm in self._arms],
            "explorer": None if self._explorer is None else self._explorer.state(),
            "round": self._round,
            "playing": playing,
            "interval_counts": counts_document(self._book.interval_counts),
            "proposer": None if proposer is None else proposer.state(),
            "proposer_name": None if proposer is None else proposer.name,
            "trace": self.trace,
        }

    def restore(self, state: dict[str, Any]) -> Plan:
        super().restore(state)
        space, book, pacing = self.task.listed, self._book, dict(state["clock"])
        functions = [function for arm in self._arms for function in arm.policy.functions]
        if isinstance(self.task, SystemTask):
            if self.task.search.controller is not None:
                functions.append(self.task.search.controller)
            self._take(stored_proposer(self.task, self._settings, self.solves, state))
        book.joined = pacing.pop("joined")
        book.interval_counts = counts_from_document(book.interval_counts.space, state["interval_counts"])
        self._pacing, self._round, self.trace = Pacing(**pacing), list(map(tuple, state["round"])), state["trace"]
        self._arms = [Arm.restored(arm, space, functions) for arm in state["arms"]]
        self._explorer = Arm.restored(state["explorer"], space, functions) if state["explorer"] else None
        book.restore(state["book"])
        if self._proposer is not None:
            self._proposer.restore(state["proposer"])
            if self._explorer is not None and not self._proposer.paced:  # A file holds only its stand-in.
                self._explorer.policy = self._proposer.live_explorer()
        if state["playing"] is None:
            return Plan(self._playing, Reason.UNCERTIFIED)
        by_name = {arm.name: arm for arm in self._everyone()}
        everyone = book.certificate([(arm, 1 / len(by_name)) for arm in by_name.values()])
        if verified(everyone) is not everyone:
            raise InputError("the saved arms' bounds do not hold. Restore the file.")
        return self._play([(by_name[name], weight) for name, weight in state["playing"]])


def left_out(arms: Sequence[Arm], final: Sequence[str], limit: float) -> str | None:
    """`arms` begins with the baseline, and `final` names those of the final policy."""
    findings = [_fate(arm, limit) for arm in arms[1:] if arm.own and arm.proof.bound > limit]
    if list(final) == [BASELINE]:
        findings.insert(0, "the final policy is still the baseline, as nothing cheaper has been proved safe so far")
    cure = " Go on with `resume=True` and more `episodes=`." * (list(final) == [BASELINE])
    return f"{'; '.join(findings)}.{cure}" if findings else None


def _fate(arm: Arm, limit: float) -> str:
    seen = f"failed in {arm.failures:,} of its {arm.episodes:,} episodes"
    if arm.failures >= MIN_FAILURES and arm.failures > limit * arm.episodes:
        return f"the candidate {arm.name!r} {seen}, which is too often"
    return f"the candidate {arm.name!r} is not proved safe yet, and {seen}"


def make_proposer(task: Task, settings: Settings, solves: SolveLog) -> ArmProposer | None:
    if isinstance(task, SystemTask) and not task.search.enabled:
        return None
    obstacles = []
    for proposer in PROPOSERS:
        if isinstance(task, proposer.serves) and proposer.wants(task):
            if (obstacle := proposer.obstacle(task)) is None:
                return proposer(task, settings, solves)
            obstacles.append(obstacle)
    others = f"its {len(task.candidates)} candidate(s)" if task.candidates else "the baseline alone"
    logger.warning(
        f"no arms can be proposed for {task.name}, as {' and '.join(obstacles)}. It goes on with {others}. "
        "Add `candidates`, or a `controller` or a `trainer` under `search`."
    )
    return None


def stored_proposer(task: Task, settings: Settings, solves: SolveLog, state: dict[str, Any]) -> ArmProposer | None:
    """Make the proposer that a stored run began with."""
    name = state["proposer_name"]
    for proposer in PROPOSERS:
        if name and proposer.name == name:
            return proposer(task, settings, solves)
    return None
