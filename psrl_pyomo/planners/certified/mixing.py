"""Mixing a bold policy with a safe one until its bound is under p. Only a verified certificate counts afterwards."""

from dataclasses import dataclass, replace

import numpy as np

from psrl_pyomo.mdp import Policy
from psrl_pyomo.mdp.phases import phases_of
from psrl_pyomo.mdp.requirements import LEAST_SCALE, Requirements, further_names
from psrl_pyomo.numerics.arrays import Floats, Ints, argmin_by
from psrl_pyomo.planners.certified.estimate import Estimate
from psrl_pyomo.safety.intervals.worst_case import LEAK, WorstCase
from psrl_pyomo.solvers.outcome import TOLERANCE

SLOW = 2  # An episode is long if it would go on for this many times the limit on its mean length.
SOLVER_NOISE = 1e-8  # Visits below this are an interior-point solver's noise.
MIXING_STEPS = 8  # The search for a share gains about a digit a step.
SAFE_TRACE = 1e-6  # Small enough to cost nothing, and above the solver's noise.
MIXING_AIM = 1e-3  # The search aims this share of its bracket under p, so that it mostly lands on the safe side.
MIN_MIXING_AIM = 1e-12  # For a bracket that has closed.
MIXING_CLOSE = 30  # It stops within this many aims of p, as the risk left is then worth next to nothing.
STEP_CHARGE = 1e-9  # Makes a loop with no hazard dearer than ending.
ANCHOR_ROUNDS, AMPLE_ROOM = 8, 0.5  # The search for room under further limits stops at this share of each.


@dataclass(frozen=True)
class Candidate:
    """A policy with its worst-case W and bound, and its occupation under the estimate.

    `load` is the largest of its bounds, with each further limit's scaled so that p is what it may be.
    """

    policy: Policy
    w: Floats
    bound: float
    occupation: Floats
    ends: bool
    load: float
    limit_w: tuple[Floats, ...]
    share: float = 1.0  # Of a mixture: that of the bold policy.


def safest_policy(worst: WorstCase, chosen: Ints | None = None, enough: float = 0.0) -> tuple[Ints, Floats]:
    """The living pairs of least worst-case risk and their W, searching from `chosen` or the most tried."""
    if chosen is None:
        phases = phases_of(worst.task.space)
        visits = worst.counts.visits[worst.task.space.living_pairs]
        chosen = argmin_by(phases.first_choice[: phases.n_before_nodes], worst.intervals.row_state, -visits)
    return worst.safest(chosen, enough)


class Mixer:
    """`safest` has a living pair for each state, and `w` is its W."""

    def __init__(self, worst: WorstCase, estimate: Estimate, safest: Ints, w: Floats) -> None:
        self.worst, self.estimate = worst, estimate
        self.task, self.phases = worst.task, estimate.phases
        # Where a proposal never goes, be as safe as can be: the adversary may send the system there.
        chosen = estimate.cheapest(0.0)[0] if self.task.space.recoverable else safest.copy()
        chosen[: self.phases.n_before_nodes] = safest
        self._fallback = self.phases.pure_policy(chosen)
        self.anchor = self.candidate(self.phases.pure(chosen), w)
        self.least_risk = self.anchor.bound
        if self.task.limits and self.least_risk <= self.task.p:
            self.anchor = self._roomiest(self.anchor)

    def _roomiest(self, current: Candidate) -> Candidate:
        """Look for a policy with room under every limit, by charging each more while it is the fullest."""
        found, pure, stress = [current], list[Floats](), np.ones(1 + len(self.task.limits))
        allowed = np.maximum([self.task.p, *(limit.p for limit in self.task.limits)], LEAST_SCALE)
        if self.task.baseline_table is not None:
            found.append(self.revisit(self.task.baseline_table, current.w))
        for _ in range(ANCHOR_ROUNDS):
            risk = np.zeros(self.phases.n_choices)
            risk[: self.phases.n_before] = self.slopes(self.worst, current.w)
            slopes = np.array([risk, *map(self.slopes, self.worst.further, current.limit_w)])
            chosen = self.estimate.least(stress / allowed @ slopes / (stress / allowed).sum() + STEP_CHARGE)[0]
            found.append(self.candidate(self.phases.pure(chosen), current.w))
            pure.append(found[-1].occupation + SAFE_TRACE * self.phases.pure(chosen))
            found.append(current := self.candidate(np.mean(pure, axis=0), current.w) if pure[1:] else found[-1])
            if min(one.load for one in found) <= AMPLE_ROOM * self.task.p:
                break
            bounds = [current.bound, *map(WorstCase.bound, self.worst.further, current.limit_w)]
            stress[np.argmax(bounds / allowed)] *= 2
        return min(found, key=lambda one: (not one.ends, one.load))

    def slopes(self, worst: WorstCase, w: Floats) -> Floats:
        """Give what each choice of a worst case adds to its bound: Q·W, less the estimate's W at the next node."""
        ahead = self.estimate.chain.matrix @ np.pad(w, (0, self.phases.n_nodes - len(w)))
        outlook = worst.step(w)
        return np.maximum(outlook - ahead[: len(outlook)], 0)

    def _ending_weights(self, occupation: Floats) -> Floats:
        """Those of its policy, with a way out wherever that has none."""
        return self.estimate.ending(self.phases.weights(self.phases.policy(occupation, self._fallback)))

    def candidate(self, occupation: Floats, guess: Floats) -> Candidate:
        phases, chain = self.phases, self.estimate.chain
        policy = phases.policy(self._ending_weights(occupation), self._fallback)
        weights = phases.weights(policy)
        w = self.worst.values(weights[: phases.n_before], guess)
        ends = not chain.classify(weights > 0).stuck.any()
        bound, further = self.worst.bound(w), self.worst.further
        limit_w = tuple(own.values(weights) for own in further)
        loads = (self.task.p * own.bound(w) / max(own.task.p, LEAK) for own, w in zip(further, limit_w, strict=True))
        return Candidate(policy, w, bound, chain.occupation(weights), ends, max([bound, *loads]), limit_w)

    def revisit(self, policy: Policy, guess: Floats) -> Candidate:
        """An earlier policy under today's counts."""
        return self.candidate(self.estimate.chain.occupation(self.phases.weights(policy)), guess)

    def hastened(self, occupation: Floats) -> Floats | None:
        """Its weights, with some of the safest policy's wherever an episode would be long. None if none would.

        A bonus can pay a model for going round a loop that it hardly enters. Its policy then hardly leaves it.
        """
        phases, chain, limit = self.phases, self.estimate.chain, self.estimate.length_limit
        weights = self._ending_weights(occupation)
        safe, share, hastened = phases.weights(self.anchor.policy), 1 / limit, None
        while share < 1:
            ending = chain.can_end(weights > 0)
            try:
                slow = ~(np.abs(chain.solver(weights, ending)(ending * 1.0)) <= SLOW * limit)
            except np.linalg.LinAlgError:
                slow = ending
            if not slow.any():
                break
            hastened = weights = weights + share * slow[phases.choice_node] * (safe - weights)
            share *= 2
        return hastened

    def mixed(self, safe: Candidate, bold: Candidate) -> Candidate:
        """The mixture of two occupations with the most of the bold one that stays within the limits."""
        p = self.task.p
        # A trace of the safe policy everywhere keeps the bound continuous as the bold share falls to 0.
        base = safe.occupation + SAFE_TRACE * self.phases.weights(safe.policy)
        best, low, high = replace(safe, share=0.0), (0.0, safe.load - p), (1.0, bold.load - p)
        aim = MIXING_AIM * min(p - safe.load, bold.load - p) + MIN_MIXING_AIM
        for _ in range(MIXING_STEPS):
            share = low[0] + (high[0] - low[0]) * (-aim - low[1]) / (high[1] - low[1])
            if not low[0] < share < high[0]:
                break
            trial = self.candidate((1 - share) * base + share * bold.occupation, best.w)
            if trial.load <= p:
                best, low, high = replace(trial, share=share), (share, trial.load - p), (high[0], high[1] / 2)
                if p - trial.load <= MIXING_CLOSE * aim:
                    break
            else:
                low, high = (low[0], min(low[1] / 2, -2 * aim)), (share, trial.load - p)
        return best

    def meets_limits(self, occupation: Floats) -> bool:
        """The further limits and the budgets, under the estimate."""
        if not further_names(self.task):
            return True
        wanted, p = Requirements(self.task, self.estimate.kernel), self.task.p
        return bool((wanted.rows @ occupation <= wanted.bounds(p) + TOLERANCE * wanted.scales(p))[1:].all())


def trimmed(occupation: Floats) -> Floats:
    """Without an interior-point solver's noise, which would make rows of states that are never reached."""
    return np.where(occupation > SOLVER_NOISE, occupation, 0.0)
