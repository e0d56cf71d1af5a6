"""Finding a policy that a log proves safe, by intervals or by replay."""

import math
from dataclasses import dataclass, replace
from functools import partial

from psrl_pyomo.formulations.formulation import Edits
from psrl_pyomo.logs.history import StepHistory
from psrl_pyomo.mdp import Counts
from psrl_pyomo.mdp.requirements import further_names
from psrl_pyomo.numerics.arrays import Floats
from psrl_pyomo.planners.certified.estimate import Estimate
from psrl_pyomo.planners.outcomes import Reason
from psrl_pyomo.planners.protocol import Planner
from psrl_pyomo.planners.replay.proposer import MARGINS
from psrl_pyomo.planners.replay.search import ReplaySearch
from psrl_pyomo.planners.settings import Settings
from psrl_pyomo.safety.evidence import verified
from psrl_pyomo.safety.growth import growth_by_bound, growth_needed
from psrl_pyomo.safety.kind import Attempt


@dataclass(frozen=True)
class Search(Attempt):
    """An attempt that had to find its policy too. Its certificate is verified."""

    occupation: Floats | None = None  # Under the estimate from the whole log.
    reason: Reason = Reason.UNCERTIFIED
    failure: str = ""  # The solver's, if that is the reason.


def plan_by_intervals(planner: Planner, counts: Counts) -> Search:
    found = planner.plan(counts)
    growth = partial(growth_needed, planner.could_plan, counts) if found.reason.lacks_data else lambda: None
    search = Search("intervals", found.least_p, growth, found.certificate, occupation=found.occupation)
    return replace(search, reason=found.reason, failure=planner.solves.last_failure)


def plan_by_replay(history: StepHistory, whole: Estimate, delta: float, settings: Settings, edits: Edits) -> Search:
    searches = [ReplaySearch(history, whole, delta, settings, edits)]
    for margin in MARGINS[1:]:
        if searches[-1].missed:
            searches.append(ReplaySearch(history, whole, delta, settings, edits, margin))
    search = min(searches, key=lambda one: math.inf if one.cheapest is None else one.cheapest.cost)
    task, safest, solves = search.task, search.safest, search.proposer.solves
    if safest is None:
        if solves.failures:
            reason = Reason.SOLVER_FAILED
        elif edits:
            reason = Reason.BREAKS_CONSTRAINTS
        elif further_names(task):
            reason = Reason.BREAKS_LIMITS
        else:
            reason = Reason.NEVER_ENDS
        return Search("replay", None, lambda: None, reason=reason, failure=solves.last_failure)
    floor = min(search.least_failure, max(safest.failures - int(safest.ran_out.sum()), 0) / safest.walkers)
    attempt = Search(
        "replay",
        safest.bound,
        partial(growth_by_bound, safest.bound, floor, task.p),
        ran_out=safest.shortages(task.space),
    )
    if (cheapest := search.cheapest) is None:
        if search.missed:
            return Search("replay", None, lambda: None, reason=Reason.BREAKS_LIMITS, ran_out=attempt.ran_out)
        return replace(attempt, reason=Reason.NEVER_ENDS) if safest.bound <= task.p else attempt
    certificate = verified(cheapest.trial.certificate(task, search.stacks))
    return replace(attempt, certificate=certificate, occupation=cheapest.occupation)
