"""A policy's figures on a known model, with a row for each state."""

from typing import Any

import numpy as np

from psrl_pyomo.display import Listing
from psrl_pyomo.mdp.evaluation import Evaluator
from psrl_pyomo.mdp.name_parts import name_parts
from psrl_pyomo.mdp.outlook import outlook
from psrl_pyomo.mdp.phases import END, Phases
from psrl_pyomo.mdp.playable import Playable
from psrl_pyomo.mdp.problem import TableProblem
from psrl_pyomo.numerics.arrays import Floats, Ints


def state_table(problem: TableProblem, policy: Playable) -> Listing:
    """The states that have actions. Under a horizon, each at every step at which the policy can be there."""
    task, evaluate = problem.task, Evaluator(problem)
    space, phases, ahead = task.space, evaluate.chain.phases, outlook(evaluate, task, policy)
    states = np.flatnonzero(space.acting)
    first, later, living = phases.arrival_before[states], phases.arrival_after[states], space.living[states]
    early, late = np.where(living, ahead.visits[:, first], 0.0), np.where(later != END, ahead.visits[:, later], 0.0)
    step, at = np.nonzero((early + late > 0) | (task.horizon is None))
    early, late, first, later = early[step, at], late[step, at], first[at], later[at]
    hazard = np.add.reduceat(ahead.weights * evaluate.chain.hazard, phases.first_choice, axis=1)[step, first]
    harm = np.where(hazard > 0, early, 0.0) * hazard
    figures: dict[str, Any] = {
        **_played(phases, ahead.weights, step, first),
        "visits": early + late,
        "cost_to_go": ahead.cost[step, first],
        "risk_to_go": np.where(living[at], ahead.risk[step, first], 1.0),
        "risk_share": harm / (harm.sum() or 1.0),
    }
    if space.recoverable:
        figures |= {f"{key}_after": cells for key, cells in _played(phases, ahead.weights, step, later).items()}
        figures |= {"visits_after": late, "cost_to_go_after": ahead.cost[step, later]}
    names = space.names(states)
    columns = {"state": np.array(names, dtype=object)[at]} | ({} if task.horizon is None else {"step": step})
    for key, values in name_parts(names).items():
        columns[f"state_{key}" if key in columns or key in figures else key] = np.array(values, dtype=object)[at]
    columns |= figures
    return list(columns), list(zip(*(cells.tolist() for cells in columns.values()), strict=True))


def _played(phases: Phases, weights: Floats, step: Ints, node: Ints) -> dict[str, Any]:
    """The likeliest action."""
    likeliest = np.array([phases.best(-row) for row in weights])[step, node]
    actions = np.array(phases.space.pair_action, dtype=object)
    return {"action": actions[phases.choice_pair[likeliest]], "probability": weights[step, likeliest]}
