"""Proving the extended model infeasible from the radii alone, which spares the solve."""

import numpy as np

from psrl_pyomo.numerics.arrays import Floats
from psrl_pyomo.safety.paper.radii import Moves, Radii

MAX_SWEEPS = 50
LOOK_AHEAD = (2.0, 1.2, 1.03, 1.005)


def _out_of_reach(moves: Moves, least: Floats, most: Floats, unseen: Floats, charge: Floats) -> bool:
    """Whether Σ γ · charge > p for every policy and every kernel between `least` and `most`, or under `unseen`.

    Value iteration from 0 only ever underestimates the least total, so it may stop at any sweep.
    """
    task, space = moves.task, moves.task.space
    living = space.living[moves.target]
    forced = np.maximum(least, 0) * living
    spare = np.maximum(1 - moves.total(np.where(living, forced, most)) - unseen * moves.unlisted_into(~space.living), 0)
    first = space.first_pair[:-1][space.acting]
    to_go, bound = np.zeros(space.n_states), 0.0
    for _ in range(MAX_SWEEPS):
        outlook = charge + moves.total(forced * to_go[moves.target]) + spare * to_go[space.living].min()
        to_go[space.acting] = np.minimum.reduceat(outlook, first)
        previous, bound = bound, float(task.start @ to_go)
        if bound > task.p * (1 + 1e-9):
            return True
        if bound <= previous * (1 + 1e-4):
            break
    return False


def risk_charges(radii: Radii) -> Floats:
    """κ̂ + 3 ε̂: what a visit to each pair adds to the model's risk row."""
    return radii.hazard + 3 * radii.total


def surely_infeasible(radii: Radii) -> bool:
    least, most = radii.estimate - radii.radius, radii.estimate + radii.radius
    return _out_of_reach(radii.moves, least, most, radii.unseen, risk_charges(radii))


def infeasible_until(radii: Radii, visits: Floats) -> Floats | None:
    """Visit counts below which the model stays infeasible, whatever the new steps turn out to be."""
    moves = radii.moves
    for factor in LOOK_AHEAD:
        ceiling = np.ceil(np.maximum(visits * factor, visits + (factor - 1) * moves.log_term))
        later = ceiling[moves.pair]
        low, high = radii.count / later, 1 - (visits[moves.pair] - radii.count) / later
        narrowest = moves.radius(low * (1 - high), later)
        widest = moves.radius(np.minimum(high * (1 - low), 0.25), radii.visits)
        charge = moves.total(low * moves.task.space.unsafe[moves.target] + 3 * narrowest)
        charge += 3 * moves.unlisted * moves.radius(0.0, ceiling)
        new = 1 - visits / ceiling
        unseen = new + moves.radius(np.minimum(new, 0.25), np.maximum(visits, 1))
        if _out_of_reach(moves, low - widest, high + widest, unseen, charge):
            return ceiling + 1
    return None
