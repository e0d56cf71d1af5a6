"""The certified planner: propose by any means, and play only what the verifier accepts."""

from dataclasses import replace
from typing import Any

import numpy as np

from psrl_pyomo.formats.policies import policy_arrays, policy_from_arrays
from psrl_pyomo.formulations.formulation import Edits, Formulation, Values
from psrl_pyomo.formulations.portals import proposal_formulation
from psrl_pyomo.learning.estimate import Estimate
from psrl_pyomo.learning.planner import Plan, Planner
from psrl_pyomo.learning.proposal import Candidate, Proposer
from psrl_pyomo.learning.settings import Settings
from psrl_pyomo.mdp.counts import MOST_VISITS, Counts
from psrl_pyomo.mdp.phases import phases_of
from psrl_pyomo.mdp.policy import Policy
from psrl_pyomo.mdp.space import Floats, Ints, argmin_by
from psrl_pyomo.mdp.task import Task
from psrl_pyomo.safety.worst_case import WorstCase
from psrl_pyomo.solvers.added_constraints import meets_added_constraints
from psrl_pyomo.solvers.outcome import Solution
from psrl_pyomo.solvers.session import Session

LEARNING_ROUNDS = 2
DEPLOYMENT_ROUNDS = 12


def safest_policy(worst: WorstCase, chosen: Ints | None = None) -> tuple[Ints, Floats]:
    """The living pairs of least worst-case risk and their W, searching from `chosen` or the most tried."""
    if chosen is None:
        phases = phases_of(worst.task.space)
        visits = worst.counts.visits[worst.task.space.living_pairs]
        chosen = argmin_by(phases.first_choice[: phases.n_before_nodes], worst.intervals.row_state, -visits)
    return worst.safest(chosen)


def certified_plan(worst: WorstCase, policy: Policy, w: Floats | None = None) -> Plan:
    """The one gate to being played: `certificate` has verified the bound, and it must be at most p."""
    certificate = worst.certificate(policy, w)
    if certificate.risk_bound <= worst.task.p:
        return Plan(policy, risk_bound=certificate.risk_bound, certificate=certificate)
    return Plan(None, "uncertified", certificate.risk_bound)


class CertifiedPlanner(Planner):
    """With `explore` it plans for learning. Without, for deployment: no optimism and no bonus."""

    guarantee = "certified"

    def __init__(self, task: Task, settings: Settings, edits: Edits, *, explore: bool = True) -> None:
        super().__init__()
        self.task, self._settings, self._edits, self._explore = task, settings, edits, explore
        self._safest: Ints | None = None
        self._policy: Policy | None = None
        self._price = 0.0
        self._pattern = b""
        self.proposer: Proposer | None = None
        self.chosen: Candidate | None = None
        self._prepare_session(Estimate(task, Counts.empty(task.space)))  # Show a missing solver now.
        if edits:
            formulation, values = self.model(Counts.empty(task.space))
            formulation.instance(values)

    def _prepare_session(self, estimate: Estimate) -> None:
        """The compiled model lasts until a move is seen for the first time."""
        kernel = estimate.frequencies
        pattern = kernel.pair.tobytes() + kernel.target.tobytes()
        if self.session is None or pattern != self._pattern:
            formulation = proposal_formulation(self.task, kernel, self._edits)
            self.session = (
                Session(formulation, self._settings.solvers, self._settings.learning.route)
                if self.session is None
                else self.session.following(formulation)
            )
            self._pattern = pattern
        self.session.basis = None  # So that a plan depends on the saved state alone.

    def _proposer(self, worst: WorstCase, safest: Ints, w: Floats) -> Proposer:
        estimate = Estimate(self.task, worst.counts)
        if self._explore:
            estimate.make_optimistic(self._price, self._settings.learning.bonus_scale)
        self._prepare_session(estimate)
        return Proposer(worst, estimate, safest, w, self._solve)

    def _solve(self, values: Values) -> Solution:
        assert self.session is not None
        solution = self.session.solve(values)
        self._record(self.session, values, solution)
        return solution

    def model(self, counts: Counts) -> tuple[Formulation, Values]:
        worst = WorstCase(self.task, counts)
        proposer = self._proposer(worst, *safest_policy(worst, self._safest))
        assert self.session is not None
        return self.session.formulation, proposer.values(self._current(proposer), self._refund())

    def _current(self, proposer: Proposer) -> Candidate:
        return proposer.anchor if self._policy is None else proposer.revisit(self._policy, proposer.anchor.w)

    def _refund(self) -> float:
        return self._price * min(self._settings.learning.bonus_scale, 1.0)

    def plan(self, counts: Counts) -> Plan:
        worst = WorstCase(self.task, counts)
        self._safest, w = safest_policy(worst, self._safest)
        if (least := worst.bound(w)) > self.task.p:
            return Plan(None, "uncertified", least)
        failures = self.tally["solver_failures"]
        self.proposer = proposer = self._proposer(worst, self._safest, w)
        current = self._current(proposer)
        if self._explore:
            price = self._solve(proposer.values(current, 0.0)).risk_price
            self._price = self._price if price is None else price
        anchor = (proposer.least_hazard() if self._edits else None) or proposer.anchor
        rounds = LEARNING_ROUNDS if self._explore else DEPLOYMENT_ROUNDS
        found, values = proposer.search(current, self._refund(), rounds, anchor)
        if self.tally["solver_failures"] > failures:
            return Plan(None, "solver failed")
        # A user's objective is not the one that `score` knows, so then the latest candidate goes first.
        ranked = found[::-1] if self._edits else sorted(found, key=lambda item: proposer.score(item, self._refund()))
        reason = "uncertified"
        for candidate in ranked:
            assert self.session is not None
            if not candidate.ends:
                reason = "no certified policy is seen to end"
            elif self._edits and not meets_added_constraints(self.session, values, candidate.occupation):
                reason = "no certified policy meets the added constraints"
            elif (plan := certified_plan(worst, candidate.policy, candidate.w)).policy is not None:
                self._policy, self.chosen = plan.policy, candidate
                return plan
        return Plan(None, reason, proposer.anchor.bound)

    def could_plan(self, counts: Counts, growth: float) -> bool:
        task = self.task
        if task.start_episodes is not None and not self._explore:  # A longer log has more starts too.
            times = min(round(growth), MOST_VISITS // task.start_episodes)
            task = replace(task, start_episodes=task.start_episodes * times)
        worst = WorstCase(task, counts.scaled(growth))
        return worst.bound(safest_policy(worst, self._safest)[1]) <= self.task.p

    def state(self) -> dict[str, Any]:
        return super().state() | {
            "safest": None if self._safest is None else self._safest.tolist(),
            "policy": policy_arrays(self._policy),
            "price": self._price,
        }

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._safest = None if state["safest"] is None else np.array(state["safest"])
        self._policy = policy_from_arrays(self.task.space, state["policy"])
        self._price = state["price"]
