"""Verify evidence by intervals.

Claim: if W ≥ 0, with W = 1 on unsafe and 0 on goal states, and every living state x with W(x) < 1 has

    W(x)  ≥  Σ_a before(a | x) · max { Σ_y Q(y) W(y) :  Q a distribution inside the intervals of (x, a) },

then the policy's risk is at most Σ μ W in every model inside the intervals. Where the start μ was counted from
logged episodes, the claim takes the worst μ inside its own intervals.

A policy with a table for each step has a W for each: the next step's stands on the right, and 0 after the last. A
portfolio's bound is the weighted mean of its parts' bounds, which all rest on the same intervals.

The chance of ending in a limit's states is the risk in a task whose unsafe states are just those, and whose goals are
all other ends. Where accidents can be recovered from, an episode may get there under either of a policy's tables. That
task then has each state twice, before and after the first accident, and both copies have the state's counts.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from psrl_pyomo.mdp.phases import END, phases_of
from psrl_pyomo.mdp.playable import Playable, Portfolio
from psrl_pyomo.mdp.space import Counts, Floats, Ints, Mask, Space, Support, sum_by
from psrl_pyomo.mdp.table_policies import Policy, StepPolicy, Tables, tabular_parts
from psrl_pyomo.mdp.task import TableTask
from psrl_pyomo.proofs.certificate import IntervalCertificate, Verdict, mixture_bound
from psrl_pyomo.proofs.confidence import EPS, Intervals, confidence_intervals, outcome_values
from psrl_pyomo.proofs.shares import delta_of_each

UNDERFLOW = 1e-290  # More than all that underflow can lose from a sum.


def verify_intervals(certificate: IntervalCertificate) -> Verdict:
    """Check the risk, and each further limit that it states a bound on, with equal shares of δ."""
    task, counts, policy = certificate.task, certificate.counts, certificate.policy
    if not certificate.limit_bounds:
        return _verify_risk(certificate)
    if len(certificate.limit_w) != len(task.limits):
        return Verdict(False, certificate.risk_bound, "it needs a W for each limit")
    if not (verdict := _verify_risk(replace(certificate, task=risk_task(task)))).holds:
        return verdict
    proofs = zip(task.limits, limit_tasks(task), certificate.limit_w, certificate.limit_bounds, strict=True)
    for limit, own, w, bound in proofs:
        fault = _verify_risk(IntervalCertificate(own.task, own.counts(counts), own.policy(policy), bound, w)).reason
        if bound < 1 and not own.fits(policy):
            fault = "intervals prove nothing of a table for each step, as unsafe moves take no step of their own"
        if fault:
            return Verdict(False, certificate.risk_bound, f"for the limit {limit.name!r}, {fault}")
    return verdict


def _verify_risk(certificate: IntervalCertificate) -> Verdict:
    task, claimed = certificate.task, certificate.risk_bound
    intervals, rows = confidence_intervals(task, certificate.counts), np.atleast_2d(certificate.w)
    parts = [part for part, _ in tabular_parts(certificate.policy)]
    if not parts or rows.shape != (sum(len(part.tables) for part in parts), intervals.n_living):
        return Verdict(False, claimed, "it needs a W for each of the policy's tables")

    def refuse(failing: Mask, reason: str) -> Verdict:
        name = task.space.names(task.space.living)[int(np.argmax(failing))]
        return Verdict(False, claimed, f"at state {name!r}, {reason}", name)

    if (failing := np.sum(~(np.isfinite(rows) & (rows >= 0)), axis=0) > 0).any():
        return refuse(failing, "W is negative or not finite")
    rows = np.minimum(rows, 1.0)
    for part, own in zip(parts, _by_part(parts, rows), strict=True):
        following = own if isinstance(part, Policy) else [*own[1:], np.zeros(intervals.n_living)]
        for table, w, next_w in zip(part.tables, own, following, strict=True):
            if fault := _step_fault(intervals, table.before[task.space.living_pairs], w, next_w):
                return refuse(*fault)
    if not (proved := policy_bound(task, intervals, certificate.policy, rows)) <= claimed:
        blamed = task.start[task.space.living] * rows[0]
        return refuse(blamed == blamed.max(), f"W proves only {proved:.12g}, not the bound {claimed:.12g}")
    return certificate.verdict_on_limit()


def _step_fault(intervals: Intervals, weights: Floats, w: Floats, next_w: Floats) -> tuple[Mask, str] | None:
    """Find the states at which one table's inequality fails, and why."""
    state, size, rows = intervals.row_state, len(w), len(intervals.unseen)
    total = sum_by(state, np.where(weights >= 0, weights, np.nan), size)
    if (failing := ~(np.abs(total - 1) <= 1e-9)).any():
        return failing, "the policy's row is not a distribution"
    least = sum_by(intervals.row, intervals.lower, rows)
    most = sum_by(intervals.row, intervals.upper - intervals.unseen[intervals.row], rows)
    most += intervals.unseen * (size + 2)
    if (failing := sum_by(state, ~((least <= 1) & (most >= 1)), size) > 0).any():
        return failing, "no distribution fits the intervals"
    step = sum_by(state, weights * _worst_step(intervals, outcome_values(next_w)), size)
    step = _up(step / total, 2 * np.bincount(state)) + UNDERFLOW
    if (failing := ~((w == 1) | (step <= w))).any():
        at = np.argmax(failing)
        return failing, f"W is {w[at]:.12g}, but one step can lead to {step[at]:.12g}"
    return None


def _by_part(parts: Sequence[Tables], rows: Floats) -> list[Floats]:
    return np.split(rows, np.cumsum([len(part.tables) for part in parts])[:-1])


def policy_bound(task: TableTask, intervals: Intervals, policy: Playable, w: Floats) -> float:
    parts, weights = zip(*tabular_parts(policy), strict=True)
    bounds = [start_bound(task, intervals, own[0]) for own in _by_part(parts, np.atleast_2d(w))]
    return bounds[0] if len(bounds) == 1 else mixture_bound(weights, bounds)


def start_bound(task: TableTask, intervals: Intervals, w: Floats) -> float:
    """Compute Σ μ W, rounded up. `Task` has checked that μ is a distribution on the living states."""
    if intervals.start is not None:
        return min(float(_worst_step(intervals.start, outcome_values(w))[0]) + UNDERFLOW, 1.0)
    start = task.start[task.space.living]
    return min(float(_up(np.sum(start * w) / np.sum(start), 2 * np.count_nonzero(start))) + UNDERFLOW, 1.0)


def _worst_step(intervals: Intervals, values: Floats) -> Floats:
    """Bound each row's maximum from above. For any number τ, and any distribution Q in the intervals,

        Σ Q W  =  τ + Σ Q (W − τ)  ≤  τ + Σ upper (W − τ)⁺ − Σ lower (τ − W)⁺.

    So `respond` need not be trusted: it only picks the τ, and a poor one makes the bound larger.
    """
    row, rows = intervals.row, len(intervals.unseen)
    ranked = np.sort(values)[::-1]
    cut = respond(intervals, values).cut
    tau = ranked[cut]
    # Σ_y (W(y) − τ)⁺ over all outcomes, for each τ in `ranked`, as a sum of terms that are not negative.
    excess = np.concatenate([[0.0], np.cumsum((ranked[:-1] - ranked[1:]) * np.arange(1, len(ranked)))])
    gap = values[intervals.outcome] - tau[row]
    terms = np.bincount(row, minlength=rows)
    listed = sum_by(row, (intervals.upper - intervals.unseen[row]) * np.maximum(gap, 0), rows)
    gain = _up(tau + listed, terms) + _up(intervals.unseen * excess[cut], cut)
    loss = sum_by(row, intervals.lower * np.maximum(-gap, 0), rows) * (1 - (terms + 8) * EPS)
    return _up(np.maximum(gain - loss, 0), 0)


def _up(value: Any, terms: Any) -> Floats:
    """Round above the exact value of a sum of `terms` non-negative terms, each from a few operations."""
    return value * (1 + (terms + 8) * EPS)


@dataclass(frozen=True)
class Response:
    """A kernel Q, kept sparse.

    Each row gives `unseen` to every outcome ranked before its `cut`, `extra` more to its listed outcomes,
    and `rest` to the outcome ranked at the cut.
    """

    intervals: Intervals
    order: Ints
    cut: Ints
    extra: Floats
    rest: Floats

    def expect(self, values: Floats) -> Floats:
        """Σ_y Q(y) values(y) for each row."""
        intervals, ranked = self.intervals, values[self.order]
        ahead = np.concatenate([[0.0], np.cumsum(ranked)])
        listed = sum_by(intervals.row, self.extra * values[intervals.outcome], len(self.cut))
        return listed + intervals.unseen * ahead[self.cut] + self.rest * ranked[self.cut]


def respond(intervals: Intervals, values: Floats) -> Response:
    """Start from the lower limits, and give what is left to the largest values first."""
    row, unseen, width = intervals.row, intervals.unseen, len(values)
    order = np.argsort(-values, kind="stable")
    rank = np.empty(width, dtype=np.int64)
    rank[order] = np.arange(width)
    listed_rank = rank[intervals.outcome]
    left = 1 - sum_by(row, intervals.lower, len(unseen))
    room = intervals.upper - intervals.lower - unseen[row]

    # For all rows at once, bit by bit: the most outcomes that can be filled before the mass runs out.
    cut = np.zeros(len(unseen), dtype=np.int64)
    for bit in reversed(range((width - 1).bit_length())):
        trial = np.minimum(cut + (1 << bit), width - 1)
        needed = unseen * trial + np.bincount(row, room * (listed_rank < trial[row]), len(unseen))
        cut = np.where(needed < left, trial, cut)
    filled = room * (listed_rank < cut[row])
    rest = left - unseen * cut - sum_by(row, filled, len(unseen))
    return Response(intervals, order, cut, intervals.lower + filled, rest)


class LimitTask:
    """A further limit as a risk. Its states are the phases' nodes, then the limit's end, and the other ends."""

    def __init__(self, whole: TableTask, number: int) -> None:
        self._phases, self._limit = phases_of(whole.space), whole.limits[number]
        phases, kinds = self._phases, np.arange(self._phases.n_nodes + 2) - self._phases.n_nodes
        names = [*whole.space.names(phases.node_state[: phases.n_before_nodes])]
        names += [f"{name} after an accident" for name in whole.space.names(phases.node_state[len(names) :])]
        actions = tuple(whole.space.pair_action[pair] for pair in phases.choice_pair)
        space = Space((*names, "limit's end", "other end"), kinds == 1, kinds == 0, phases.choice_node, actions)
        _, choice, target = self._lifted(whole.support.pair, whole.support.target)
        self.task = TableTask(
            name=whole.name,
            p=self._limit.p,
            space=space,
            start=np.r_[phases.start(whole.start), 0, 0],
            support=Support.build(space, list(zip(choice.tolist(), target.tolist(), strict=True))),
            delta=delta_of_each(whole),
            horizon=whole.horizon,
            start_episodes=whole.start_episodes,
            unknown_starts=whole.unknown_starts,
        )

    def _lifted(self, pair: Ints, target: Ints) -> tuple[Ints, Ints, Ints]:
        """Give each move in each phase: its place among those given, its pair here, and the state that it leads to."""
        entry, choice, node = self._phases.lift(pair, target)
        return entry, choice, np.where(node == END, self._phases.n_nodes + ~self._limit.states[target[entry]], node)

    def counts(self, counts: Counts) -> Counts:
        entry, choice, target = self._lifted(counts.pair, counts.target)
        return Counts.empty(self.task.space).plus(choice, target, counts.hits[entry])

    def fits(self, policy: Playable) -> bool:
        """Say whether its steps are counted here as they are played. Passing on from an unsafe move takes none."""
        by_step = any(isinstance(part.policy, StepPolicy) for part in policy.parts)
        return not (by_step and self._phases.space.passing.any())

    def policy(self, policy: Playable) -> Playable:
        if isinstance(policy, Portfolio):
            return replace(policy, arms=tuple(map(self.policy, policy.arms)))
        if isinstance(policy, StepPolicy):
            return StepPolicy(tuple(map(self._table, policy.steps)))
        assert isinstance(policy, Policy)
        return self._table(policy)

    def _table(self, policy: Policy) -> Policy:
        weights = self._phases.weights(policy)
        return Policy(self.task.space, weights, weights)


@lru_cache(maxsize=4)
def limit_tasks(task: TableTask) -> list[LimitTask]:
    return [LimitTask(task, number) for number in range(len(task.limits))]


def risk_task(task: TableTask) -> TableTask:
    """Give the task of the risk alone, with its share of δ."""
    return replace(task, delta=delta_of_each(task), limits=()) if task.limits else task
