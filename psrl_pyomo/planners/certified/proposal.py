"""Proposing policies for certification: solve the LP around a W, then mix until the bound is under p."""

from collections.abc import Callable

import numpy as np

from psrl_pyomo.errors import progress
from psrl_pyomo.formulations.formulation import Values
from psrl_pyomo.numerics.arrays import Floats, Ints, sum_by
from psrl_pyomo.planners.certified.estimate import Estimate
from psrl_pyomo.planners.certified.mixing import STEP_CHARGE, Candidate, Mixer, trimmed
from psrl_pyomo.safety.intervals.worst_case import LEAK, WorstCase
from psrl_pyomo.solvers.outcome import Solution

FUTURE_GROWTH = 3.0  # A pair is valued by the intervals it would have after this many times the data so far.
MAX_FUTURE_VISITS = 1e14  # Under the limit on counts.
VISIT_RATIO_RANGE = (0.3, 2)  # The ratio is a slope at one policy. Trusted further, it makes the rounds swing.
VISIT_RATIO_PRIOR = 1e-3  # Pulls that ratio to 1 at states that are hardly visited.
LENGTH_MARGIN = 1.05  # So that the length limit never cuts off the safest policy.
SOLVER_MARGIN = 1e-7  # The share of p that is left for a solver's tolerance.
MAX_LEAK_SHARE = 1e-4  # The most of p that is left for the certificate's leak.
SETTLED_SHARE = 1e-4  # The rounds stop once the LP predicts the bound to this share of p.
SETTLED_W = (1e-5, 1e-9)  # The relative and absolute change in W below which another round would repeat this one.
FAR_OVER = 1.5  # Slopes taken at a bound of this many times p mislead the next round.
SPARE_SHARE = 1e-3  # With less of p than this to spare, another mixing gains nothing.


class Proposer(Mixer):
    """One plan's search. `solve` takes the proposal LP's values."""

    def __init__(
        self,
        worst: WorstCase,
        estimate: Estimate,
        safest: Ints,
        w: Floats,
        solve: Callable[[Values], Solution],
        listed: Ints,
    ) -> None:
        super().__init__(worst, estimate, safest, w)
        self._solve, self._listed = solve, listed
        self._future: WorstCase | None = None

    def values(self, current: Candidate, price: float) -> dict[str, Floats]:
        """The LP's data. Its hazard, Q·W − P·W, makes Σ γ κ the exact bound of the current policy."""
        space, estimate, w = self.task.space, self.estimate, current.w
        pairs, to_go = space.living_pairs, np.zeros(space.n_states)
        to_go[space.living] = w
        hazard, bonus = np.zeros(space.n_pairs), np.zeros(space.n_pairs)
        outlook, state = self.worst.step(w), self.worst.intervals.row_state
        hazard[pairs] = np.maximum(outlook - estimate.kernel.expect(to_go)[pairs], 0)
        if price > 0:
            # Trying a pair narrows its intervals, so refund the part of its hazard that data will take away.
            doubt = self._future_case().step(w) - estimate.frequencies.expect(to_go + space.unsafe)[pairs]
            lasting = estimate.kernel.hazard[pairs] + np.maximum(doubt, 0) * (estimate.counts.visits[pairs] > 0)
            bonus[pairs] = price * np.maximum(hazard[pairs] - lasting, 0)
        if (worst_visits := self.worst.visits(current.policy.before[pairs], w)) is not None:
            # A change at a state moves the bound by the worst kernel's visits there, not by the estimate's.
            visits = sum_by(state, current.occupation[: len(pairs)], len(w))
            ratio = np.clip((worst_visits + VISIT_RATIO_PRIOR) / (visits + VISIT_RATIO_PRIOR), *VISIT_RATIO_RANGE)
            hazard[pairs] += (ratio - 1)[state] * (outlook - w[state])
        p = max(self.task.p - self.worst.start_doubt(w), 0.0)
        length = max(estimate.length_limit, LENGTH_MARGIN * float(self.anchor.occupation.sum()))
        return {
            "probability": estimate.kernel.listing(self._listed).probability,
            **({"limit_share": self._limit_shares(current)} if self.task.limits else {}),
            "cost": estimate.costs,
            "hazard": hazard,
            "bonus": bonus - estimate.accident_cost * estimate.kernel.hazard,  # Both fall on γ alone.
            "p": np.array([p * (1 - SOLVER_MARGIN) - min(LEAK * length, MAX_LEAK_SHARE * p)]),
            "t_max": np.array([length]),
        }

    def _limit_shares(self, current: Candidate) -> Floats:
        """The slopes of each further limit's bound, by pair. They are scaled to leave room for a counted start."""
        shares = np.zeros((len(current.limit_w), self.task.space.n_pairs))
        for row, worst, w in zip(shares, self.worst.further, current.limit_w, strict=True):
            np.maximum.at(row, self.phases.choice_pair, self.slopes(worst, w))
            room = max(worst.task.p - worst.start_doubt(w), LEAK) * (1 - MAX_LEAK_SHARE)
            row *= max(worst.task.p, LEAK) / room
        return shares.ravel()

    def _future_case(self) -> WorstCase:
        if self._future is None:
            counts, space = self.estimate.counts, self.task.space
            more = FUTURE_GROWTH * np.maximum(space.state_totals(counts.visits), counts.endings)[space.pair_state]
            growth = np.minimum(counts.visits + more, MAX_FUTURE_VISITS) / np.maximum(counts.visits, 1)
            self._future = WorstCase(self.task, counts.scaled(growth[counts.pair]))
        return self._future

    def search(
        self, current: Candidate, price: float, rounds: int, anchor: Candidate
    ) -> tuple[list[Candidate], Values]:
        """The candidates under p that some rounds of solving and mixing find, and the last round's data."""
        p = self.task.p
        found, too_bold = [candidate for candidate in (anchor, current) if candidate.load <= p], []
        for number in range(rounds):
            progress.info("proposing a policy, in round %d of at most %d", number + 1, rounds)
            values = self.values(current, price)
            occupation = self._solve(values).occupation
            if occupation is None:
                break
            previous, current = current, self.candidate(trimmed(occupation), current.w)
            expected = occupation[: self.phases.n_before] @ values["hazard"][self.task.space.living_pairs]
            if current.load <= p:
                found.append(current)
                missed = abs(current.bound - self.worst.start_doubt(previous.w) - expected)
                moved = (np.abs(new - old).max() for new, old in zip(current.limit_w, previous.limit_w, strict=True))
                if max([missed, *moved]) <= SETTLED_SHARE * p:
                    break
            elif anchor.load <= p:
                too_bold.append(current)
                found.append(self.mixed(anchor, current))
                if current.load > FAR_OVER * p or np.allclose(previous.w, current.w, *SETTLED_W):
                    current = found[-1]
        # The rounds can swing between a policy with risk to spare and one just over. The best lies between.
        if too_bold:
            best = min(found, key=lambda candidate: self.score(candidate, price))
            if best.load < p * (1 - SPARE_SHARE):
                found += [self.mixed(best, bold) for bold in too_bold[-2:]]
        return found, values

    def least_hazard(self) -> Candidate | None:
        """An anchor that comes from the LP, and so meets its further limits and any added constraints."""
        current = self.anchor
        for _ in range(2):
            values = self.values(current, 0.0)
            solution = self._solve(values | {"cost": np.maximum(values["hazard"], 0) + STEP_CHARGE})
            if solution.occupation is None:
                return None
            current = self.candidate(trimmed(solution.occupation), current.w)
        return current

    def score(self, candidate: Candidate, price: float) -> float:
        """The estimated cost, less the worth of the risk that goes on doubt, and so on learning."""
        visits, estimate = candidate.occupation, self.estimate
        doubt = candidate.bound - visits @ estimate.chain.hazard
        return estimate.proposing_cost(visits) - float(price * doubt)
