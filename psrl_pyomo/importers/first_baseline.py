"""Deriving a first baseline from a known model."""

from dataclasses import replace

import numpy as np

from psrl_pyomo.errors import InputError
from psrl_pyomo.mdp.chain import Chain
from psrl_pyomo.mdp.evaluation import Evaluator
from psrl_pyomo.mdp.frontier import Frontier
from psrl_pyomo.mdp.policy import uniform_table
from psrl_pyomo.mdp.task import Problem


def with_first_baseline(problem: Problem, notes: list[str]) -> Problem:
    """A short route of near-least risk, with as much random play as half the room under p allows."""
    task, evaluate = problem.task, Evaluator(problem)
    phases = evaluate.chain.phases
    # Later unsafe states add no risk, but the shortest way on from the first would be to jump into a final one.
    later = np.arange(phases.n_choices) >= phases.n_before
    charges = 1 + later * problem.known_dynamics.hazard[phases.choice_pair] * 100 * task.space.n_states
    frontier = Frontier(Chain(problem.known_dynamics, task.start), charges)
    if (least := frontier.safest.risk) >= task.p:
        raise InputError(f"no baseline can be made: the least risk is {least:.6g}. Give a larger --p.")
    careful = frontier.bracket(least + (task.p - least) / 10)[0].chosen
    anything = uniform_table(task.space)[phases.choice_pair]
    for wandering in (*(0.2 / 2**halvings for halvings in range(12)), 0.0):
        weights = (1 - wandering) * phases.pure(careful) + wandering * anything
        baseline = phases.policy(weights, phases.pure_policy(careful))
        if (exact := evaluate(baseline)).risk <= (least + task.p) / 2 and exact.ends:
            break
    notes.append(
        f"The baseline was made from the known model, and has risk {exact.risk:.6g}. "
        "A learner that starts from it has had that help."
    )
    t_max = task.t_max or float(np.ceil(4 * exact.length))
    return replace(problem, task=replace(task, t_max=t_max)).with_baseline(
        baseline, min(exact.risk * (1 + 1e-9), task.p)
    )
