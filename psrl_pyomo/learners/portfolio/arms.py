"""An arm: an entry in the book, with what is expected of it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from psrl_pyomo.files.strict_policies import policy_as_written
from psrl_pyomo.mdp.phases import budget_scales, further_names
from psrl_pyomo.mdp.playable import Playable
from psrl_pyomo.mdp.space import Floats, Space
from psrl_pyomo.mdp.system_policies import FunctionPolicy
from psrl_pyomo.mdp.task import Task
from psrl_pyomo.models.portals import Values, weights_formulation
from psrl_pyomo.planning.settings import Settings
from psrl_pyomo.proofs.book import Entry
from psrl_pyomo.proofs.certificate import mixture_bound
from psrl_pyomo.proofs.failures import least_bound, sequence_holds
from psrl_pyomo.proofs.portfolio import ArmProof
from psrl_pyomo.proofs.shares import arm_delta, arms_use_intervals, delta_of_each
from psrl_pyomo.solvers.outcome import Solution
from psrl_pyomo.solvers.session import SolveLog

PRIOR_EPISODES = 3.0  # A model's word on an arm weighs as much as this many of its own episodes.
OPTIMISM = 1.0  # In standard errors: enough that one unlucky start does not bury a good arm.
BASELINE, EXPLORER = "baseline", "explorer"

AIM = 0.5  # Of p. An arm with more risk takes very long to prove.
MIN_FAILURES = 2  # One may be bad luck.
ENOUGH_FAILURES = 3.0  # An arm has had its trial once a risk of p would have given this many.
MIN_EPISODES = 10  # For its cost to be known.

GROWTH, MOST_EPISODES = 0.02, 1e10

MIN_WEIGHT = 1e-6  # Below this a weight is a solver's noise.
OVER_BUDGET = 100.0  # Passing a budget by its whole size costs this many times what the choice of arm can.

FORESIGHT_SHARE, MIN_FORESIGHT = 0.15, 200  # An arm is judged by its bound after this much more play.
MIN_EXPLORED = 10  # Its first few episodes say little of what exploring costs.
DEAR_EXPLORING = 2.0  # Beyond this many times the baseline's cost, the explorer plays that much less often.
PROVING_RISK = 60.0  # About the sum of a new arm's bounds over its episodes, until it is proved.
UNPROVED = 0.5  # An arm whose bound is expected to fall by this share of a limit is still being proved.


@dataclass(frozen=True)
class Suggestion:
    """A policy, with its cost and risk in the model that gave it."""

    policy: Playable
    cost: float
    risk: float
    predicted: float | None = None  # Its cost before any correction by earlier arms' results.
    further: Sequence[float] = ()  # Its value for each further limit and budget.
    point: list[float] | None = None  # Where a search found it.


@dataclass
class Arm(Entry):
    """`cost` and `risk` are means over `evidence` episodes, of which a model's word may be part. They prove nothing."""

    cost: float
    risk: float
    further: list[float]  # As `risk`, for each further limit and then each budget.
    evidence: float = PRIOR_EPISODES
    squares: float = 0.0  # Of the costs' differences from their mean.
    predicted: float | None = None  # Its cost in the model that proposed it.
    own: bool = False  # The user's, and so never dropped for want of room.
    point: list[float] | None = None

    @classmethod
    def new(cls, task: Task, name: str, expected: Suggestion, evidence: float, own: bool = False) -> "Arm":
        further, limits = list(expected.further) or [0.0] * len(further_names(task)), len(task.limits)
        return cls(
            name,
            expected.policy,
            cost=expected.cost,
            risk=expected.risk,
            further=further,
            evidence=evidence,
            predicted=expected.predicted,
            own=own,
            point=expected.point,
            limit_failures=[0] * limits,
            limit_proofs=[ArmProof(1.0)] * limits,
        )

    def revise(self, costs: list[float], failures: int, further: Sequence[float]) -> None:
        """One cost at a time, so that the result does not depend on how episodes are batched."""
        before = self.evidence
        for cost in costs:
            gap, self.evidence = cost - self.cost, self.evidence + 1
            self.cost += gap / self.evidence
            self.squares += gap * (cost - self.cost)
        self.risk = (self.risk * before + failures) / self.evidence
        self.further = [
            (mean * before + total) / self.evidence for mean, total in zip(self.further, further, strict=True)
        ]

    def hoped_cost(self, usual_spread: float, optimism: float = OPTIMISM) -> float:
        variance = (self.squares + PRIOR_EPISODES * usual_spread**2) / (self.episodes + PRIOR_EPISODES)
        return self.cost - optimism * math.sqrt(variance / max(self.evidence, 1))

    def hoped_bounds(self, more: float, deltas: Sequence[float]) -> list[float]:
        """About what its bounds will be after some more episodes."""
        hoped, episodes = [], self.episodes + more
        for mean, delta, bound in zip([self.risk, *self.further], deltas, self.bounds, strict=False):
            risk = max(mean - OPTIMISM * math.sqrt(max(mean * (1 - mean), 0) / max(self.evidence, 1)), 0.0)
            level = (-math.log(delta) + 0.5 * math.log(10 + risk * episodes)) / episodes
            hoped.append(min(risk + math.sqrt(max(2 * risk * (1 - risk) * level, 0)) + level * (1 - risk), bound))
        return hoped

    def state(self) -> dict[str, Any]:
        state = vars(self) | {"policy": self.policy.document(), "limit_proofs": list(map(vars, self.limit_proofs))}
        for key, proof in (("counted", self.counted), ("by_intervals", self.by_intervals)):
            state[key] = vars(proof) | {"w": None if proof.w is None else proof.w.tolist()}
        return state

    @classmethod
    def restored(cls, state: dict[str, Any], space: Space | None, functions: Sequence[FunctionPolicy]) -> "Arm":
        state = state | {"policy": policy_as_written(space, state["policy"], functions)}
        for key in ("counted", "by_intervals"):
            proof = dict(state[key])
            if proof["w"]:
                proof["w"] = np.array(proof["w"])
            state[key] = ArmProof(**proof)
        state["limit_proofs"] = [ArmProof(**proof) for proof in state["limit_proofs"]]
        return cls(**state)


@dataclass(frozen=True)
class Verdicts:
    p: float

    def is_risky(self, arm: Arm) -> bool:
        return arm.failures >= MIN_FAILURES and arm.failures > AIM * self.p * arm.episodes

    def is_safe(self, arm: Arm) -> bool:
        return arm.episodes >= MIN_EPISODES and arm.episodes * self.p >= ENOUGH_FAILURES and not self.is_risky(arm)

    def best(self, arms: Sequence[Arm]) -> Arm | None:
        return min(filter(self.is_safe, arms), key=lambda arm: arm.cost, default=None)

    def is_open(self, arm: Arm, arms: Sequence[Arm]) -> bool:
        """Whether it may yet turn out to be the best of them."""
        if self.is_risky(arm) or self.is_safe(arm):
            return False
        return arm.episodes < MIN_EPISODES or (best := self.best(arms)) is None or arm.cost < best.cost


@dataclass(frozen=True)
class Rollout:
    """About how long it takes until a candidate is proved safe by itself, and may play every episode.

    Attributes:
        risk: The candidate's true risk.
        episodes: The run's length by then. None if it never gets there.
        candidate_episodes: How many of those the candidate plays.
    """

    risk: float
    episodes: int | None
    candidate_episodes: int | None


def rollout(task: Task, risk: float, baseline_risk: float) -> Rollout:
    """The candidate has all of the room that the baseline leaves."""
    deltas = [arm_delta(delta_of_each(task), arms_use_intervals(task), joined) for joined in (0, 1)]
    own, baselines = 0.0, 0.0
    while max(risk, baseline_risk) < task.p and own + baselines < MOST_EPISODES:
        if (bound := _bound(risk, own, deltas[1])) <= task.p:
            return Rollout(risk, _rounded(own + baselines), _rounded(own))
        safe = _bound(baseline_risk, baselines, deltas[0])
        weight = (task.p - safe) / (bound - safe) if safe < task.p else 0.0
        episodes = GROWTH * min(own + baselines + 10, (own + 10) / max(weight, 1e-300))
        own, baselines = own + weight * episodes, baselines + (1 - weight) * episodes
    return Rollout(risk, None, None)


def _bound(risk: float, episodes: float, delta: float) -> float:
    return least_bound(sequence_holds, round(risk * episodes), int(episodes), delta)


def _rounded(episodes: float) -> int:
    return int(float(f"{episodes:.2g}"))


class Weighting:
    """`bounds` has a row for each arm: its bound on the risk, and then on each further limit."""

    def __init__(self, places: int, task: Task, settings: Settings) -> None:
        self._places, self._task = places, task
        self.limits = np.array([task.p, *(limit.p for limit in task.limits)])
        self.session = settings.session(weights_formulation(places, task))

    def values(
        self,
        scores: Floats,
        arms: Sequence[Arm],
        floor: Floats | None = None,
        pinned: bool = False,
        hoped: Floats | None = None,
    ) -> Values:
        """With `pinned`, the last arm's weight is its floor. `hoped` stands in for the bounds."""
        floor, ceiling = np.zeros(len(scores)) if floor is None else floor, np.ones(len(scores))
        if pinned:
            ceiling[-1] = floor[-1]
        bounds = (bounds_of(arms) if hoped is None else hoped).T
        uses = np.transpose([arm.further[len(self._task.limits) :] for arm in arms])
        columns = {"score": scores - scores.min(), "bound": bounds[0], "floor": floor, "ceiling": ceiling}
        columns |= {"limit_bound": bounds[1:], "arm_use": uses}
        spare = (0, self._places - len(arms))
        values = {name: np.pad(np.atleast_2d(rows), ((0, 0), spare)).ravel() for name, rows in columns.items()}
        return values | {"penalty": OVER_BUDGET * (np.abs(scores).max() or 1.0) / budget_scales(self._task)}

    def solve(self, values: Values, solves: SolveLog | None) -> Solution:
        self.session.basis = None  # So that a plan depends on the saved state alone.
        return self.session.solve(values) if solves is None else solves.solve(self.session, values)

    def safest(self, bounds: Floats) -> int:
        return int((bounds / np.maximum(self.limits, 1e-300)).max(axis=1).argmin())

    def allows(self, weights: Floats, bounds: Floats) -> bool:
        means = [mixture_bound(weights.tolist(), column.tolist()) for column in bounds.T]
        return bool((means <= self.limits).all())

    def has_room(self, bounds: Floats) -> bool:
        return self.allows(np.ones(1), bounds[[self.safest(bounds)]])

    def safe_weights(self, solution: Solution, bounds: Floats) -> Floats:
        """There must be room. All of the weight goes to the safest arm if the solver gave nothing."""
        safest = (np.arange(len(bounds)) == self.safest(bounds)).astype(float)
        if solution.occupation is None:
            return safest
        weights = np.where(solution.occupation > MIN_WEIGHT, solution.occupation, 0.0)[: len(bounds)]
        weights /= weights.sum()
        excess = weights @ bounds - self.limits * (1 - 1e-10)
        weights += np.clip(excess / np.maximum((weights - safest) @ bounds, 1e-12), 0, 1).max() * (safest - weights)
        return weights if self.allows(weights, bounds) else safest


def bounds_of(arms: Sequence[Arm]) -> Floats:
    return np.array([arm.bounds for arm in arms])


@dataclass(frozen=True)
class Appetite:
    """How a proposer would have the room under p shared out."""

    exploration: float = 3.0  # In full, the explorer has this over the square root of the episodes as its weight.
    room_share: float = 0.4  # And at most this share of the room, so that new arms can be proved too.
    challenger_share: float = 0.55  # For an arm that looks better than any that is proved.


@dataclass
class Pacing:
    """How much has been played, proposed and explored, when more is due, and the last prices."""

    episodes: int = 0
    proposed: int = 0
    next_proposal: float = 0.0
    explored: int = 0
    exploring_cost: float = 0.0
    next_explorer: float = 0.0
    worth: float = 1.0
    prices: list[float] = field(default_factory=list)  # Of the risk, each further limit and each budget.
    usual_cost: float = 0.0  # The total over the baseline's episodes that did not fail.
    usual_episodes: int = 0

    def note_baseline(self, costs: Sequence[float], failed: Sequence[bool]) -> None:
        usual = [cost for cost, lost in zip(costs, failed, strict=True) if not lost]
        self.usual_cost += math.fsum(usual)
        self.usual_episodes += len(usual)


class Allocation:
    """`arms` begins with the baseline. `deltas` gives an arm's shares of δ."""

    def __init__(
        self,
        weighting: Weighting,
        pacing: Pacing,
        arms: Sequence[Arm],
        deltas: Callable[[Arm], list[float]],
        optimism: float,
    ) -> None:
        self._weighting, self._pacing, self._arms, self._bounds = weighting, pacing, arms, bounds_of(arms)
        baseline, more = arms[0], FORESIGHT_SHARE * pacing.episodes + MIN_FORESIGHT
        spread = math.sqrt(baseline.squares / max(baseline.episodes, 1)) + 1e-3 * abs(baseline.cost) + 1e-12
        self._costs = costs = np.array([arm.hoped_cost(spread, optimism) for arm in arms])
        untried = np.array([arm.evidence < PRIOR_EPISODES for arm in arms])
        costs[untried] = costs[~untried].min(initial=baseline.cost) - spread  # An untried candidate may beat them all.
        self._hoped = np.array([arm.hoped_bounds(more, deltas(arm)) for arm in arms])

    def values(self, names: Sequence[str], explorer: Arm | None, appetite: Appetite, solves: SolveLog | None) -> Values:
        """An arm's score is its cost, less the worth at today's prices of what play will take off its bounds."""
        weighting, pacing, arms = self._weighting, self._pacing, self._arms
        prices = weighting.solve(weighting.values(self._costs, arms), solves).prices or {}
        pacing.prices = [prices.get(name, 0.0) for name in names]
        scores = self._costs + (self._hoped - self._bounds) @ pacing.prices[: len(weighting.limits)]
        everyone = arms if explorer is None else [*arms, explorer]
        floor, safest = np.zeros(len(everyone)), self._bounds[weighting.safest(self._bounds)]
        room = ((weighting.limits - safest) / np.maximum(bounds_of(everyone) - safest, 1e-12)).min(axis=1, initial=1.0)
        challenger = self._challenger() if len(names) == 1 else self._most_wanted(solves)
        if challenger is not None:
            floor[challenger] = appetite.challenger_share * room[challenger]
        if explorer is None:
            return weighting.values(scores, everyone, floor)
        usual = DEAR_EXPLORING * abs(arms[0].cost) * (pacing.explored + MIN_EXPLORED)
        floor[-1] = min(
            pacing.worth * appetite.exploration / math.sqrt(pacing.episodes + 1), appetite.room_share * room[-1]
        )
        if pacing.exploring_cost > usual > 0:
            floor[-1] *= usual / pacing.exploring_cost
        return weighting.values(np.r_[scores, scores.min()], everyone, floor, pinned=True)

    def _challenger(self) -> int | None:
        """An unproved arm whose gain, over as many episodes again, would pay for the room that proving it takes."""
        price, bounds, hoped = self._pacing.prices[0], self._bounds[:, 0], self._hoped[:, 0]
        worth, young = self._costs + price * hoped, bounds > 2 * hoped
        if young.all() or not young.any():
            return None
        gain = (worth[~young].min() - worth) * self._pacing.episodes - PROVING_RISK * price * np.sqrt(bounds)
        profit = np.where(young & (hoped < 2 * self._weighting.limits[0]), gain, 0.0)
        return int(profit.argmax()) if profit.max() > 0 else None

    def _most_wanted(self, solves: SolveLog | None) -> int | None:
        """The unproved arm that would play most at the hoped bounds. One price cannot judge under several limits."""
        weighting, limits = self._weighting, self._weighting.limits
        unproved = np.maximum(self._bounds - self._hoped, 0) / np.maximum(limits, 1e-300)
        # While an arm is proved, its room could have gone to cheaper play.
        delay = (
            PROVING_RISK
            * np.sqrt(unproved / np.maximum(limits, 1e-300)).max(axis=1)
            / (self._pacing.episodes + MIN_FORESIGHT)
        )
        scores = self._costs + np.minimum(delay, 0.9) * max(self._costs[0] - self._costs.min(), 0) / 2
        weights = weighting.solve(weighting.values(scores, self._arms, hoped=self._hoped), solves).occupation
        wanted = 0.0 * delay if weights is None else weights[: len(delay)] * (unproved.max(axis=1) > UNPROVED)
        return int(wanted.argmax()) if wanted.max() > MIN_WEIGHT else None
