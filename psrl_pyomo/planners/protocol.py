"""What every planner offers, and what it hands to the learner."""

from dataclasses import dataclass
from typing import Any, Protocol

from psrl_pyomo.errors import InputError
from psrl_pyomo.formulations.formulation import Formulation, Values
from psrl_pyomo.mdp import Counts, Playable
from psrl_pyomo.numerics.arrays import Floats
from psrl_pyomo.planners.outcomes import Guarantee, Reason
from psrl_pyomo.planners.solve_log import SolveLog
from psrl_pyomo.recording.episodes import Episodes, Needs
from psrl_pyomo.safety.certificate import Certificate
from psrl_pyomo.solvers.outcome import Solution


@dataclass(frozen=True)
class Plan:
    """A policy that is safe to play, or the reason why there is none.

    `hold` gives visit counts: until some pair reaches its own, planning again is known to be in vain.
    `least_p` is the smallest limit that the data certify, where the planner knows it.
    """

    policy: Playable | None
    reason: Reason = Reason.PLANNED
    risk_bound: float | None = None
    certificate: Certificate | None = None
    solution: Solution | None = None
    hold: Floats | None = None
    least_p: float | None = None
    occupation: Floats | None = None  # Of a certified policy, under the planner's estimate.
    proposal_share: float | None = None  # Where a gate may mix: how much of the policy is the proposal.
    radius_scale: float | None = None  # Of the model that proposed, if it has radii.
    lasts: int | None = None  # The episodes until the next plan, from a planner that keeps its own schedule.
    pause: float = 0.0  # Under `replan = "auto"`, wait at least this share of the episodes so far.


class Planner(Protocol):
    """Turns counts into a plan. A class that inherits from this gets the defaults."""

    guarantee: Guarantee
    solves: SolveLog
    limit_guarantee: Guarantee = Guarantee.NONE  # What stands behind the problem's further `limits`.
    label: str | None = None  # Its name in tables and figures, if it has one of its own.
    auto_replan: str = "auto"  # What the setting `replan = "auto"` means for it.
    episode_limit: int | None = None  # The most episodes that its guarantee covers.
    counts_episodes: bool = False  # Whether it proves further limits by counting, and not by intervals.
    look_ahead: bool = False  # Whether to work out a `hold`.
    assumptions: tuple[str, ...] = ()  # For its certificates to list, beyond the usual ones.

    def plan(self, counts: Counts) -> Plan: ...

    def needs(self) -> Needs:
        return Needs()

    def conclude(self) -> None:
        """The last episode has been played, and the result is not yet stored. It may raise a `ContradictionError`."""
        return

    def close(self) -> None:
        """The run is over, however it ended."""
        return

    def observe(self, batch: Episodes) -> None:
        """Whole episodes, for a planner that needs more than their counts."""
        return

    def refutation(self, batch: Episodes) -> tuple[int, str] | None:
        """The place of an episode that refutes one of its own bounds, and why. It comes before `observe`."""
        return None

    def prove_apart(self) -> bool:
        """Pool no later episode with an earlier one, if it can."""
        return False

    def result(self, playing: Plan) -> Plan:
        """What to hand to the user, when this is the plan in force."""
        return playing

    def judge(self, counts: Counts, solution: Solution) -> Plan:
        """The plan from a solution of its `model`, through its own gate."""
        raise InputError("this algorithm solves none of our models.")

    def caveat(self, counts: Counts, policy: Playable) -> str | None:
        """What a user should know of a policy that it planned, apart from its safety."""
        return None

    def outlook(self, counts: Counts, growth: float) -> str | None:
        """A warning, if this many times the counts would still leave it on the baseline."""
        return None

    def weights_model(self) -> tuple[Formulation, Values]:
        raise InputError("only the portfolio learner weights arms.")

    def model(self, counts: Counts) -> tuple[Formulation, Values]:
        """The model that these counts would be planned on."""
        raise InputError("this algorithm solves none of our models.")

    def could_plan(self, counts: Counts, growth: float) -> bool:
        """Whether `growth` times this data, with the same frequencies, might give a plan."""
        return False

    def advice(self, counts: Counts, episodes: int, reason: Reason) -> tuple[str, int | None] | None:
        """Why these episodes gave no plan, and about how many more would. None if there is nothing to explain."""

    def state(self) -> dict[str, Any]:
        """All that one plan hands to the next, as JSON values."""
        return {"tally": dict(self.solves.tally)}

    def restore(self, state: dict[str, Any]) -> Plan | None:
        """It returns the plan in force, if its state holds that."""
        self.solves.tally.update(state["tally"])
        return None


def planner_memory(planner: Planner) -> dict[str, Any]:
    """A planner's state without its simplex basis, which is large and changes no model."""
    return {key: None if key == "basis" else item for key, item in planner.state().items()}
