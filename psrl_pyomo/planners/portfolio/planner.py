"""The portfolio planner. Only the arms' bounds and `_certified` bear on safety. All else may be any heuristic."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, cast

import numpy as np

from psrl_pyomo.errors import InputError, logger
from psrl_pyomo.formats.counts import counts_document, counts_from_document
from psrl_pyomo.formulations.formulation import Edits, Formulation, Values
from psrl_pyomo.mdp.counts import Counts, Episodes
from psrl_pyomo.mdp.policy import Policy
from psrl_pyomo.mdp.portfolio import FunctionPolicy, Portfolio
from psrl_pyomo.mdp.space import Floats, sum_by
from psrl_pyomo.mdp.task import Task
from psrl_pyomo.planners.gate import certified_plan
from psrl_pyomo.planners.outcomes import Guarantee, Reason
from psrl_pyomo.planners.portfolio.arms import OPTIMISM, PRIOR_EPISODES, Arm
from psrl_pyomo.planners.portfolio.cells import CellProposer, beyond_cells
from psrl_pyomo.planners.portfolio.proposing import AIMS, ArmProposer
from psrl_pyomo.planners.portfolio.tables import TableProposer
from psrl_pyomo.planners.portfolio.weighting import Weighting
from psrl_pyomo.planners.protocol import Plan, Planner
from psrl_pyomo.planners.settings import Settings
from psrl_pyomo.planners.solve_log import SolveLog
from psrl_pyomo.safety.certificate import Certificate
from psrl_pyomo.safety.evidence import verified
from psrl_pyomo.safety.intervals.worst_case import WorstCase
from psrl_pyomo.safety.portfolio import INTERVALS_PART, ArmProof, PortfolioCertificate, arm_delta, mixture_bound

MAX_PROPOSED = 12  # Proposed arms that are kept at one time.
MAX_INTERVAL_ENTRIES = 20_000  # On a larger problem the intervals would never beat counting, and take long.
ROUND_GROWTH, MIN_ROUND = 0.03, 10  # The weights hold for this share of the episodes so far, and at least this many.
ARM_GROWTH = 0.3  # A round also ends once a new arm has about this much more play, as its bound is falling fast.
HORIZON_SHARE, MIN_HORIZON = 0.15, 200  # An arm is judged by its bound after this much more play.
EXPLORATION = 3.0  # In full, the explorer has this over the square root of the episodes as its weight.
ROOM_SHARE = 0.4  # And at most this share of the room under p, so that new arms can be proved too.
DEAR_EXPLORING = 2.0  # Beyond this many times the baseline's cost, the explorer plays that much less often.
CHALLENGER_SHARE = 0.55  # Of the room, for an arm that looks better than any that is proved.
PROVING_RISK = 60.0  # About the sum of a new arm's bounds over its episodes, until it is proved.
EXPLORER_GROWTH = 0.1  # It is planned again after this much more exploring.
BASELINE, EXPLORER = "baseline", "explorer"


@dataclass
class Clock:
    """All the small numbers that one plan hands to the next."""

    episodes: int = 0
    joined: int = 0
    proposed: int = 0
    next_proposal: float = 0.0
    explored: int = 0
    exploring_cost: float = 0.0
    next_explorer: float = 0.0
    worth: float = 1.0
    price: float = 0.0


class PortfolioPlanner(Planner):
    guarantee = Guarantee.CERTIFIED

    def __init__(self, task: Task, settings: Settings, edits: Edits) -> None:
        if edits:
            raise InputError("the portfolio learner cannot hold its arms to a changed model. Leave the change out.")
        baseline = task.baseline if task.system is None else task.system.baseline
        if baseline is None:
            raise InputError(f"{task.name} has no baseline, which the portfolio learner starts from. Add `baseline`.")
        self.task, self._clock = task, Clock()
        self._arms = [
            Arm(name, policy, 0.0, 0.0, 0.0, own=True) for name, policy in ((BASELINE, baseline), *task.candidates)
        ]
        self._weighting = Weighting(len(self._arms) + MAX_PROPOSED + 2 * len(AIMS) + 1, task.p, settings)
        self.solves = SolveLog(self._weighting.session)
        self._proposer = _proposer(task, settings, self.solves)
        entries = len(task.space.living_pairs) * int(task.space.living.sum())
        self._uses_intervals = task.has_states and entries <= MAX_INTERVAL_ENTRIES
        self._interval_counts, self._explorer = Counts.empty(task.space), cast(Arm | None, None)
        # The arm, cost and failure of each episode since the last plan.
        self._round: list[tuple[int, float, bool]] = []
        self._only_baseline = Portfolio((BASELINE,), (baseline,), (1.0,))
        self._playing = self._only_baseline
        self.trace: list[list[Any]] = []

    def _delta(self, arm: Arm) -> float:
        return arm_delta(
            self.task.delta, self._uses_intervals, self._clock.joined if arm.joined is None else arm.joined
        )

    def _everyone(self) -> list[Arm]:
        return [*self._arms, *filter(None, [self._explorer])]

    def observe(self, batch: Episodes) -> None:
        assert batch.arm is not None
        space = self.task.space
        cost = batch.cost if self.task.costs is None else self.task.costs[batch.pair]
        totals = sum_by(batch.episode, np.nan_to_num(cost, nan=1.0), batch.size)
        harmed, ended = (
            sum_by(batch.episode, mask[batch.target], batch.size) > 0 for mask in (space.unsafe, space.goal)
        )
        self._round += zip(batch.arm.tolist(), totals.tolist(), (harmed | ~ended).tolist(), strict=True)
        self._clock.episodes += batch.size
        if self._proposer is not None:
            self._proposer.observe(
                batch, [self._playing.names[arm] for arm in batch.arm.tolist()] if batch.paths else []
            )

    def _settle_round(self) -> None:
        """An arm is frozen before its first episode, and every episode that it plays from then on counts."""
        by_name = {arm.name: arm for arm in self._everyone()}
        for place, name in enumerate(self._playing.names):
            if not (own := [(cost, failed) for arm, cost, failed in self._round if arm == place]):
                continue
            (arm := by_name[name]).record([cost for cost, _ in own], sum(failed for _, failed in own))
            if arm is self._explorer:
                self._clock.explored += len(own)
                self._clock.exploring_cost += math.fsum(cost for cost, _ in own)
            else:
                arm.prove(self._delta(arm))
        self._round = []

    def plan(self, counts: Counts) -> Plan:
        self._settle_round()
        clock, arms = self._clock, self._arms
        if clock.episodes >= clock.next_proposal:
            self._propose(counts)
        if not self._has_room():
            self._join(arms[0])
            self._playing = self._only_baseline
            return self._plan_in_force(max(int(ROUND_GROWTH * clock.episodes), MIN_ROUND))
        if self._proposer is not None and clock.explored >= clock.next_explorer:
            self._plan_explorer(self._proposer, counts)
        weights = self._weights(self.solves)
        played = [(arm, weight) for arm, weight in zip(self._everyone(), weights.tolist(), strict=True) if weight]
        for arm, _ in played:
            self._join(arm)
        self._playing = _portfolio(played)
        self.trace += [[clock.episodes + 1, arm.name, weight, arm.proof.bound, arm.cost] for arm, weight in played]
        young = [
            ARM_GROWTH * (arm.episodes + MIN_ROUND) / weight for arm, weight in played if arm is not self._explorer
        ]
        return self._plan_in_force(max(int(min(ROUND_GROWTH * clock.episodes, *young, math.inf)), MIN_ROUND))

    def _has_room(self) -> bool:
        return (
            mixture_bound([1.0], [min(arm.proof.bound for arm in self._arms)]) <= self.task.p
            and self._clock.episodes > 0
        )

    def _join(self, arm: Arm) -> None:
        if arm.joined is None and arm is not self._explorer:
            arm.joined, self._clock.joined = self._clock.joined, self._clock.joined + 1

    def _plan_in_force(self, lasts: int | None = None) -> Plan:
        if self._playing is self._only_baseline:
            return Plan(self._playing, Reason.UNCERTIFIED, lasts=lasts)
        return replace(certified_plan(self._certified(self._playing)), lasts=lasts)

    def _certified(self, portfolio: Portfolio) -> Certificate:
        """Each proof has passed its own test when it was made, so only their mean is worked out here."""
        by_name = {arm.name: arm.proof for arm in self._everyone()}
        proofs, task = tuple(by_name[name] for name in portfolio.names), self.task
        bound, ones = (
            mixture_bound(portfolio.weights, [proof.bound for proof in proofs]),
            np.ones(task.space.living.sum()),
        )
        policy = cast(Policy, portfolio)
        return PortfolioCertificate(
            task, self._interval_counts, policy, ones, bound, proofs=proofs, uses_intervals=self._uses_intervals
        )

    def _propose(self, counts: Counts) -> None:
        clock = self._clock
        if self._uses_intervals:
            self._interval_counts = counts
            self._prove_by_intervals(self._everyone())
        if self._proposer is None or not self._has_room():
            clock.next_proposal = clock.episodes * (1 + ROUND_GROWTH)
            return
        clock.next_proposal, clock.next_explorer = clock.episodes * self._proposer.growth, 0
        idle = [arm for arm in self._arms if not arm.own and arm.name not in self._playing.names]
        idle.sort(key=lambda arm: (arm.episodes == 0, arm.cost + clock.price * arm.proof.bound))
        safest, room = min(self._arms, key=lambda arm: arm.proof.bound), MAX_PROPOSED - len(self._playing.names)
        dropped = {arm.name for at, arm in enumerate(idle) if (at >= room or not arm.episodes) and arm is not safest}
        self._arms[:] = [arm for arm in self._arms if arm.name not in dropped]
        fresh = []
        for found in self._proposer.propose(counts, self._arms):
            clock.proposed += 1
            fresh.append(
                Arm(
                    f"arm {clock.proposed}",
                    found.policy,
                    found.cost,
                    found.risk,
                    self._proposer.evidence,
                    predicted=found.predicted,
                )
            )
        self._prove_by_intervals(fresh)
        self._arms += fresh

    def _prove_by_intervals(self, arms: Sequence[Arm]) -> None:
        if self._uses_intervals and arms:
            worst = WorstCase(replace(self.task, delta=self.task.delta * INTERVALS_PART), self._interval_counts)
            for arm in arms:
                proof = worst.certificate(cast(Policy, arm.policy))
                arm.by_intervals = ArmProof(proof.risk_bound, w=proof.w)

    def _plan_explorer(self, proposer: ArmProposer, counts: Counts) -> None:
        clock = self._clock
        clock.next_explorer = clock.explored * (1 + EXPLORER_GROWTH) + 2
        if (found := proposer.explorer(counts, clock.price)) is not None:
            self._explorer, clock.worth = Arm(EXPLORER, found[0], self._arms[0].cost, 1.0), found[1]
            self._prove_by_intervals([self._explorer])

    def _hopes(self) -> tuple[Floats, Floats]:
        """Each arm's hoped cost and bound. A candidate that is not yet tried is hoped to beat all others."""
        baseline, horizon = self._arms[0], HORIZON_SHARE * self._clock.episodes + MIN_HORIZON
        spread = math.sqrt(baseline.squares / max(baseline.episodes, 1)) + 1e-3 * abs(baseline.cost) + 1e-12
        optimism = OPTIMISM if self._proposer is None else self._proposer.optimism
        costs = np.array([arm.hoped_cost(spread, optimism) for arm in self._arms])
        untried = np.array([arm.evidence < PRIOR_EPISODES for arm in self._arms])
        costs[untried] = costs[~untried].min(initial=baseline.cost) - spread
        return costs, np.array([arm.hoped_bound(horizon, self._delta(arm)) for arm in self._arms])

    def _weights_model(self, solves: SolveLog | None) -> tuple[Values, Floats]:
        """The LP's data: an arm's cost, less the worth at the price of risk of what play will take off its bound."""
        clock, (costs, hoped) = self._clock, self._hopes()
        bounds = np.array([arm.proof.bound for arm in self._everyone()])
        clock.price = (
            self._weighting.solve(self._weighting.values(costs, bounds[: len(costs)]), solves).risk_price or 0.0
        )
        scores = costs + clock.price * (hoped - bounds[: len(costs)])
        floor, safest = np.zeros(len(bounds)), bounds[: len(costs)].min()
        room = np.minimum((self.task.p - safest) / np.maximum(bounds - safest, 1e-12), 1.0)
        if (challenger := self._challenger(costs, hoped, bounds[: len(costs)])) is not None:
            floor[challenger] = CHALLENGER_SHARE * room[challenger]
        if self._explorer is None:
            return self._weighting.values(scores, bounds, floor), bounds
        usual = DEAR_EXPLORING * abs(self._arms[0].cost) * (clock.explored + MIN_ROUND)
        floor[-1] = min(clock.worth * EXPLORATION / math.sqrt(clock.episodes + 1), ROOM_SHARE * room[-1])
        floor[-1] *= usual / clock.exploring_cost if clock.exploring_cost > usual > 0 else 1.0
        return self._weighting.values(np.r_[scores, scores.min()], bounds, floor, pinned=True), bounds

    def _challenger(self, costs: Floats, hoped: Floats, bounds: Floats) -> int | None:
        """An unproved arm whose gain, over as many episodes again, would pay for the room that proving it takes."""
        worth, young = costs + self._clock.price * hoped, bounds > 2 * hoped
        if young.all() or not young.any():
            return None
        proving = PROVING_RISK * self._clock.price * np.sqrt(bounds)
        profit = np.where(
            young & (hoped < 2 * self.task.p), (worth[~young].min() - worth) * self._clock.episodes - proving, 0.0
        )
        return int(profit.argmax()) if profit.max() > 0 else None

    def _weights(self, solves: SolveLog) -> Floats:
        values, bounds = self._weights_model(solves)
        return self._weighting.safe_weights(self._weighting.solve(values, solves), bounds)

    def result(self, playing: Plan) -> Plan:
        """For deployment: the cheapest weights on the arms that have been played, with no exploring."""
        arms = [arm for arm in self._arms if arm.episodes]
        if playing.certificate is None or not arms or min(arm.proof.bound for arm in arms) >= self.task.p:
            return playing
        bounds = np.array([arm.proof.bound for arm in arms])
        costs = np.array([2 * arm.cost - arm.hoped_cost(0.0) for arm in arms])  # As much caution as learning has hope.
        weights = self._weighting.safe_weights(
            self._weighting.solve(self._weighting.values(costs, bounds), None), bounds
        )
        played = [(arm, weight) for arm, weight in zip(arms, weights.tolist(), strict=True) if weight]
        found = certified_plan(verified(self._certified(_portfolio(played))))
        return playing if found.policy is None else found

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
        return self._weighting.session.formulation, self._weights_model(None)[0]

    def advice(self, counts: Counts, episodes: int, reason: Reason) -> tuple[str, int | None]:
        baseline, p = self._arms[0], self.task.p
        seen = f"{baseline.failures:,} of its {baseline.episodes:,} episodes were unsafe or cut short"
        more = next(
            (n for n in (2**k for k in range(4, 40)) if baseline.hoped_bound(n, self._delta(baseline)) < p), None
        )
        if more is None or baseline.failures >= p * baseline.episodes > 0:
            return f"{seen}, which leaves no room under p to try anything else. Use a safer baseline, or raise p.", None
        return f"its own bound is not yet under p, as {seen}. It needs some {more:,} more episodes.", more

    def state(self) -> dict[str, Any]:
        playing = self._playing
        return super().state() | {
            "clock": asdict(self._clock),
            "arms": [arm.state() for arm in self._arms],
            "explorer": self._explorer and self._explorer.state(),
            "round": self._round,
            "playing": None
            if playing is self._only_baseline
            else list(zip(playing.names, playing.weights, strict=True)),
            "interval_counts": counts_document(self._interval_counts),
            "proposer": self._proposer and self._proposer.state(),
            "trace": self.trace,
        }

    def restore(self, state: dict[str, Any]) -> Plan:
        super().restore(state)
        space = self.task.space
        functions = [arm.policy for arm in self._arms if isinstance(arm.policy, FunctionPolicy)]
        self._clock, self._round, self.trace = Clock(**state["clock"]), list(map(tuple, state["round"])), state["trace"]
        self._arms = [Arm.restored(arm, space, functions) for arm in state["arms"]]
        self._explorer = state["explorer"] and Arm.restored(state["explorer"], space, functions)
        self._interval_counts = counts_from_document(space, state["interval_counts"])
        if self._proposer is not None:
            self._proposer.restore(state["proposer"])
        if state["playing"] is not None:
            by_name = {arm.name: arm for arm in self._everyone()}
            self._playing = _portfolio([(by_name[name], weight) for name, weight in state["playing"]])
            everyone = _portfolio([(arm, 1 / len(by_name)) for arm in by_name.values()])
            if verified(self._certified(everyone)).risk_bound != self._certified(everyone).risk_bound:
                raise InputError("the saved arms' bounds do not hold. Restore the file.")
        return self._plan_in_force()


def _portfolio(played: Sequence[tuple[Arm, float]]) -> Portfolio:
    return Portfolio(*map(tuple, zip(*((arm.name, arm.policy, weight) for arm, weight in played), strict=True)))


def _proposer(task: Task, settings: Settings, solves: SolveLog) -> ArmProposer | None:
    if task.system is None:
        return TableProposer(task, settings, solves)
    if (obstacle := beyond_cells(task.system)) is None:
        return CellProposer(task, settings, solves)
    others = f"its {len(task.candidates)} candidate(s)" if task.candidates else "the baseline alone. Add `candidates`"
    logger.warning(f"no arms can be proposed for {task.name}, as {obstacle}. It goes on with {others}.")
    return None
