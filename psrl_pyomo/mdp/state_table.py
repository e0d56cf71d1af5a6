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
    space, phases = task.space, evaluate.chain.phases
    ahead = outlook(evaluate, task, policy)
    states = np.flatnonzero(space.acting)
    living = space.living[states]
    # A state has a node before the first accident, and one after it.
    before, after = phases.arrival_before[states], phases.arrival_after[states]
    visits_before = np.where(living, ahead.visits[:, before], 0.0)
    visits_after = np.where(after != END, ahead.visits[:, after], 0.0)

    # From here on, each array has an entry for each row of the table.
    step, at = np.nonzero((visits_before + visits_after > 0) | (task.horizon is None))
    visits_before, visits_after = visits_before[step, at], visits_after[step, at]
    before, after = before[at], after[at]
    hazard = np.add.reduceat(ahead.weights * evaluate.chain.hazard, phases.first_choice, axis=1)[step, before]
    harm = np.where(hazard > 0, visits_before, 0.0) * hazard
    figures: dict[str, Any] = {
        **_played(phases, ahead.weights, step, before),
        "visits": visits_before + visits_after,
        "cost_to_go": ahead.cost[step, before],
        "risk_to_go": np.where(living[at], ahead.risk[step, before], 1.0),
        "risk_share": harm / (harm.sum() or 1.0),
    }
    if space.recoverable:
        figures |= {f"{key}_after": cells for key, cells in _played(phases, ahead.weights, step, after).items()}
        figures |= {"visits_after": visits_after, "cost_to_go_after": ahead.cost[step, after]}

    names = space.names(states)
    columns: dict[str, Any] = {"state": np.array(names, dtype=object)[at]}
    if task.horizon is not None:
        columns["step"] = step
    for key, values in name_parts(names).items():
        heading = f"state_{key}" if key in columns or key in figures else key
        columns[heading] = np.array(values, dtype=object)[at]
    columns |= figures
    return list(columns), list(zip(*(cells.tolist() for cells in columns.values()), strict=True))


def _played(phases: Phases, weights: Floats, step: Ints, node: Ints) -> dict[str, Any]:
    """The likeliest action."""
    likeliest = np.array([phases.best(-row) for row in weights])[step, node]
    actions = np.array(phases.space.pair_action, dtype=object)
    return {"action": actions[phases.choice_pair[likeliest]], "probability": weights[step, likeliest]}
