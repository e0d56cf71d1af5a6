"""What a planner hands to the learner."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from psrl_pyomo.errors import InputError, log
from psrl_pyomo.formulations.formulation import Formulation, Values
from psrl_pyomo.mdp.counts import Counts
from psrl_pyomo.mdp.policy import Policy
from psrl_pyomo.mdp.space import Floats
from psrl_pyomo.safety.verification import Certificate
from psrl_pyomo.solvers.outcome import Solution
from psrl_pyomo.solvers.session import Session

MOST_SAVED_FAILURES = 5


@dataclass(frozen=True)
class Plan:
    """A policy that is safe to play, or the reason why there is none.

    `hold` gives visit counts: until some pair reaches its own, planning again is known to be in vain.
    """

    policy: Policy | None
    reason: str = ""
    risk_bound: float | None = None
    certificate: Certificate | None = None
    solution: Solution | None = None
    hold: Floats | None = None


class Planner:
    """Turns counts into a plan. This one always declines, which makes it the `baseline` algorithm."""

    guarantee = "baseline"
    look_ahead = False  # Whether to work out a `hold`.
    session: Session | None = None
    failure_folder: Path | None = None

    def __init__(self) -> None:
        self.tally = {"solves": 0, "feasible_solves": 0, "solver_failures": 0}
        self.last_failure = ""

    def plan(self, counts: Counts) -> Plan:
        return Plan(None, "baseline algorithm", hold=counts.visits + float("inf"))

    def model(self, counts: Counts) -> tuple[Formulation, Values]:
        """The model that these counts would be planned on."""
        raise InputError("this algorithm solves none of our models.")

    def could_plan(self, counts: Counts, growth: float) -> bool:
        """Whether `growth` times this data, with the same frequencies, might give a plan."""
        return False

    def state(self) -> dict[str, Any]:
        """All that one plan hands to the next, as JSON values."""
        return {"tally": dict(self.tally)}

    def restore(self, state: dict[str, Any]) -> None:
        self.tally.update(state["tally"])

    def _record(self, session: Session, values: Values, solution: Solution) -> None:
        """Count a solve. If it failed, say so and save its model, for the first few."""
        self.tally["solves"] += 1
        self.tally["feasible_solves"] += solution.occupation is not None
        if solution.settled:
            return
        self.tally["solver_failures"] += 1
        if (number := self.tally["solver_failures"]) <= MOST_SAVED_FAILURES:
            saved = session.save_failure(values, self.failure_folder, f"{session.formulation.name}-{number}")
            self.last_failure = f"{solution}. {saved}"
            more = " Later failures are only counted." if number == MOST_SAVED_FAILURES else ""
            log.warning(f"no usable answer after retries, so this plan is dropped. {self.last_failure}{more}")
