"""Shrinking the paper's radii and bonus, under a gate whose guarantee does not rest on them."""

import math
from dataclasses import replace

import numpy as np

from psrl_pyomo.errors import InputError
from psrl_pyomo.learners.proposal import Mixer
from psrl_pyomo.mdp.evaluation import choice_costs
from psrl_pyomo.mdp.table_policies import Policy
from psrl_pyomo.mdp.task import TableTask
from psrl_pyomo.models.portals import baseline_leaves_room
from psrl_pyomo.planning.estimate import length_limit
from psrl_pyomo.planning.frontier import Frontier, single_optimum
from psrl_pyomo.proofs.radii import Radii, risk_charges

LEAST_PRICE = 0.1  # All of p is worth at least this share of an episode's costs, so that exploring never stops.
PRICE_PRECISION = 1e-5


def with_stand_ins(task: TableTask) -> TableTask:
    """Only the paper's proof needs t_max and p_s to be right, so the model can do without them."""
    baseline_risk = task.baseline_risk if baseline_leaves_room(task) else 0.0
    return replace(task, t_max=length_limit(task), baseline_risk=baseline_risk)


def scaled_radii(radii: Radii, scale: float) -> Radii:
    """An untried pair keeps radii that come to 2. With less than 1 it would have no kernel, and never be tried."""
    moves = radii.moves
    untried = moves.total(radii.count) == 0
    factor = np.where(untried, np.maximum(scale, 2 / np.maximum(radii.total, 2)), scale)
    return replace(radii, radius=radii.radius * factor[moves.pair], unseen=radii.unseen * factor)


def matching_scale(mixer: Mixer, radii: Radii, playing: Policy | None) -> float:
    """The scale at which the model's risk row gives the policy in play just the bound that its certificate does."""
    pairs = mixer.task.space.living_pairs
    own = mixer.anchor if playing is None else mixer.revisit(playing, mixer.anchor.w)
    gamma = own.occupation[: len(pairs)]
    doubt, printed = own.bound - float(gamma @ radii.hazard[pairs]), 3 * float(gamma @ radii.total[pairs])
    return max(doubt, 0) / printed if doubt < printed and printed > 0 else 1.0


def matching_bonus(mixer: Mixer, radii: Radii, task: TableTask, entropy: bool) -> float:
    """The scale at which a visit's bonus pays back its 3 ε̂ of the risk row, at the price of risk.

    The paper's bonus does the same with a bound on that price, which is far above it.
    """
    assert task.t_max is not None and task.baseline_risk is not None
    printed = 4 * task.t_max / (task.p - task.baseline_risk)
    if entropy:  # Its bonus for a single visit.
        printed *= math.log(2 * task.t_max / (1 + task.eta)) / math.log(2 * task.t_max / (task.t_max + task.eta))
    scale = 3 * _price_of_risk(mixer, radii) / printed
    # In steps of √2, as each new scale has the full model compiled again.
    return float(2 ** (round(2 * math.log2(scale)) / 2)) if scale > 0 else 0.0


def _price_of_risk(mixer: Mixer, radii: Radii) -> float:
    """The dual of the risk row under the estimate, with no bonus."""
    estimate, phases, p = mixer.estimate, mixer.phases, mixer.task.p
    least = LEAST_PRICE * float(mixer.anchor.occupation @ np.abs(estimate.plain_costs[phases.choice_pair])) / p
    hazard = risk_charges(radii)[phases.choice_pair] * phases.is_before
    costs = choice_costs(mixer.task, estimate.chain, estimate.costs)
    try:
        optimum = single_optimum(Frontier(estimate.chain.with_hazard(hazard), costs, PRICE_PRECISION), p)
    except InputError:  # The estimate has a loop of negative cost, or no way to an end.
        return least
    return least if optimum is None else max(float(optimum.prices[0]), least)
