"""Make a first baseline for an imported problem, from its known model."""

from dataclasses import replace

import numpy as np

from psrl_pyomo.errors import InputError
from psrl_pyomo.mdp.evaluation import Chain, Evaluator
from psrl_pyomo.mdp.phases import Requirements
from psrl_pyomo.mdp.problem import TableProblem
from psrl_pyomo.mdp.space import Floats, uniform_table
from psrl_pyomo.planning.frontier import CornerMixer, Frontier


def with_first_baseline(problem: TableProblem, notes: list[str]) -> TableProblem:
    """Add a short route of near-least risk, with as much random play as half the room under p allows."""
    task, evaluate = problem.task, Evaluator(problem)
    phases = evaluate.chain.phases
    # Later unsafe states add no risk, but the shortest way on from the first would be to jump into a final one.
    later = np.arange(phases.n_choices) >= phases.n_before
    charges = 1 + later * problem.known_dynamics.hazard[phases.choice_pair] * 100 * task.space.n_states
    frontier = Frontier(Chain(problem.known_dynamics, task.start), charges)
    if (least := frontier.safest.risk) >= task.p:
        raise InputError(f"no baseline can be made: the least risk is {least:.6g}. Give a larger `p=`.")
    careful = frontier.bracket(least + (task.p - least) / 10)[0].chosen
    usual = _within_limits(problem, frontier) if task.limits else phases.pure(careful)
    anything = uniform_table(task.space)[phases.choice_pair]
    own = evaluate(phases.policy(usual, phases.pure_policy(careful)))
    for wandering in (*(0.2 / 2**halvings for halvings in range(12)), 0.0):
        baseline = phases.policy((1 - wandering) * usual + wandering * anything, phases.pure_policy(careful))
        exact = evaluate(baseline)
        roomy = all(exact.limits[limit.name] <= (own.limits[limit.name] + limit.p) / 2 for limit in task.limits)
        if exact.risk <= ((own.risk if task.limits else least) + task.p) / 2 and exact.ends and roomy:
            break
    notes.append(
        f"The baseline was made from the known model, and has risk {exact.risk:.6g}. "
        "A learner that starts from it has had that help."
    )
    t_max = task.t_max or float(np.ceil(4 * exact.length))
    risk = min(exact.risk * (1 + 1e-9), task.p)
    return replace(problem, task=replace(task, t_max=t_max)).with_baseline(baseline, risk)


def _within_limits(problem: TableProblem, frontier: Frontier) -> Floats:
    """Give the weights of a short route with as much room under every limit as can be had."""
    task, phases = replace(problem.task, budgets=()), frontier.chain.phases
    wanted = Requirements(task, problem.known_dynamics)
    if (optimum := CornerMixer(frontier, wanted).optimum(task.p)) is None or optimum.cramped:
        raise InputError("no baseline can be made: no policy has room under all of the limits. `solve` shows why.")
    occupation = 0.9 * optimum.anchor.occupation + 0.1 * optimum.occupation
    return phases.weights(phases.policy(occupation, phases.pure_policy(optimum.corners[0].chosen)))
