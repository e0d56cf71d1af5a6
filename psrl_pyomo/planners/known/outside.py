"""The policy of an outside solver's solution of a known model. It is evaluated exactly, like any other."""

from dataclasses import replace

import numpy as np

from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.text import PathLike
from psrl_pyomo.formulations.formulation import Edits
from psrl_pyomo.optimisers.optimum import roundings
from psrl_pyomo.planners.known.by_solver import FAR_OFF, problem_formulation, readings
from psrl_pyomo.planners.known.model import KnownModel
from psrl_pyomo.planners.known.pure import pure_model
from psrl_pyomo.planners.known.result import SolveResult
from psrl_pyomo.solvers.outside import outside_solution


def solved_outside(model: KnownModel, p: float, edits: Edits, path: PathLike, pure: bool) -> SolveResult:
    """It is called optimal only if policy iteration finds no cheaper policy."""
    if (optimum := model.optimum(p)) is None:
        raise InputError(f"{path}: no policy meets the limits, so it is no solution. Without it, `solve` shows why.")
    if pure:
        formulation, values = pure_model(model, p, edits)
    else:
        formulation, values = problem_formulation(model, edits), {"p": np.array([p])}
    solution, phases = outside_solution(formulation, values, path), model.phases
    assert solution.occupation is not None
    if pure:
        nearest = next(roundings(phases, solution.occupation, optimum.corners[0].chosen, noise=0.0))
        policy = phases.pure_policy(nearest)
        judged = [(policy, model.evaluate(policy))]
    else:
        judged = [model.within(p, reading, optimum) for reading in readings(model, solution.occupation, optimum)]
    for policy, exact in judged:
        if model.meets(exact, p) and model.reproduces(policy, solution.occupation, FAR_OFF):
            best = abs(exact.cost - optimum.cost) <= model.cost_slack(optimum) and not edits
            result = model.result(
                p, solution.solver, model.answer(policy, exact), solution.objective, optimum.prices if best else None
            )
            return replace(result, status="optimal" if best else "feasible")
    raise InputError(
        f"{path}: its policy has cost {exact.cost:.9g} and risk {exact.risk:.9g}. It breaks a limit, or does not make "
        "the solution's visits. Solve with tighter tolerances, or have the solver write more digits."
    )
