"""One plan of a planner with a gate, as a `PlanResult`."""

import math
from dataclasses import replace

from psrl_pyomo.api.plan_result import PlanResult
from psrl_pyomo.api.results import certified_result, rounded_up
from psrl_pyomo.errors import SolverError, logger
from psrl_pyomo.fileio.text import PathLike
from psrl_pyomo.formulations.columns import COLUMN_ROWS
from psrl_pyomo.formulations.extended import SPLIT_ROWS
from psrl_pyomo.mdp import Counts, TableTask
from psrl_pyomo.mdp.phases import phases_of
from psrl_pyomo.numerics.arrays import sum_by
from psrl_pyomo.planners.certified.thrift import observed_cost
from psrl_pyomo.planners.costs import warn_of_crashing
from psrl_pyomo.planners.outcomes import OTHER_GATES, Guarantee, Reason
from psrl_pyomo.planners.protocol import Plan, Planner
from psrl_pyomo.safety.certificate import Provenance
from psrl_pyomo.safety.growth import growth_needed
from psrl_pyomo.solvers.outcome import Duals, Solution
from psrl_pyomo.solvers.outside import outside_solution


def planned_result(
    planner: Planner, task: TableTask, counts: Counts, provenance: Provenance, outside: PathLike | None
) -> PlanResult:
    if outside is None:
        found = planner.plan(counts)
    else:
        found = planner.judge(counts, outside_solution(*planner.model(counts), outside))
    if found.reason.solver_trouble:
        raise SolverError(f"{planner.solves.last_failure} Try another solver, or other options.")
    if found.policy is None:
        return _no_plan(planner, task, counts, found)
    if found.certificate is not None:
        result = certified_result(found.certificate, provenance, task.delta)
    else:
        status = "optimal" if outside is None else "feasible"
        result = PlanResult(status, task.p, planner.guarantee.value, found.policy, risk_bound=found.risk_bound)
    if (caveat := planner.caveat(counts, found.policy)) is not None:
        logger.warning(caveat)
    cost = observed_cost(task, counts, found.policy)
    has_costs = task.costs is not None or counts.cost_visits.any()
    result = replace(
        result,
        estimated_cost=cost if has_costs and math.isfinite(cost) else None,
        route=planner.solves.summary()["route"] if outside is None else None,
        radius_scale=found.radius_scale,
        proposal_share=found.proposal_share,
    )
    return result if found.solution is None else _with_solution(result, task, counts, found.solution)


def _no_plan(planner: Planner, task: TableTask, counts: Counts, found: Plan) -> PlanResult:
    refused = found.reason is Reason.REFUSED_BY_RADII
    return PlanResult(
        "uncertified" if refused or planner.guarantee is Guarantee.CERTIFIED else "infeasible",
        task.p,
        Guarantee.NONE.value,
        risk_bound=min(found.risk_bound or 1.0, 1.0) if refused else None,
        reason=found.reason.value,
        least_p=rounded_up(found.least_p) if found.least_p else found.least_p,
        data_factor=growth_needed(planner.could_plan, counts) if found.reason.lacks_data else None,
        advice=OTHER_GATES if refused else None,
    )


def _with_solution(result: PlanResult, task: TableTask, counts: Counts, solution: Solution) -> PlanResult:
    assert solution.occupation is not None
    warn_of_crashing(task, counts.frequencies, solution.occupation)
    visits = sum_by(phases_of(task.space).choice_pair, solution.occupation, task.space.n_pairs)
    return replace(
        result,
        objective=solution.objective,
        occupation=[(*pair, value) for pair, value in zip(task.space.pairs, visits.tolist(), strict=True)],
        prices=None if solution.prices is None else dict(solution.prices),
        duals=None if solution.duals is None else _by_row(solution.duals),
        gap=solution.gap,
    )


def _by_row(duals: Duals) -> dict[str, float]:
    found = {}
    for name, slopes in duals.by_constraint().items():
        if name in (*SPLIT_ROWS, *COLUMN_ROWS):
            continue
        for index, slope in slopes.items():
            parts = index if isinstance(index, tuple) else (index,)
            found[name if index is None else f"{name}[{','.join(map(str, parts))}]"] = slope + 0.0  # Not −0.
    return found
