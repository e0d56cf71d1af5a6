"""Where more data would help a certificate most."""

import numpy as np

from psrl_pyomo.errors import logger
from psrl_pyomo.mdp import Counts, Playable, Policy, Problem, TableTask
from psrl_pyomo.mdp.evaluation import Evaluator
from psrl_pyomo.numerics.arrays import Floats, sum_by
from psrl_pyomo.numerics.graphs import reachable
from psrl_pyomo.planners.advice import start_advice
from psrl_pyomo.planners.certified.estimate import Estimate
from psrl_pyomo.planners.certified.mixing import STEP_CHARGE
from psrl_pyomo.planners.outcomes import DataNeed
from psrl_pyomo.safety.intervals.worst_case import WorstCase

MAX_NEEDS = 10  # As many as fit on a screen.
UNTRIED_CHARGE = 0.1  # As a share of p: an untried pair comes up only where it could beat the tried ones by that much.


def risk_to_go(estimate: Estimate, weights: Floats) -> Floats:
    chain, phases, space = estimate.chain, estimate.phases, estimate.task.space
    hazard = sum_by(phases.choice_node, weights * chain.hazard, phases.n_nodes)
    tails, heads = chain.edges(weights > 0)
    passing = chain.can_end(weights > 0) | reachable(heads, tails, hazard > 0)  # Risk counts even with no end.
    to_go = np.zeros(space.n_states)
    to_go[space.living] = chain.solver(weights, passing)(hazard * passing)[: phases.n_before_nodes].clip(0, 1)
    return to_go


def estimated_risk(task: TableTask, policy: Playable, counts: Counts) -> float:
    """The risk under the logged frequencies, with untried pairs taken as harmless. It is no bound."""
    if not isinstance(policy, Policy):
        return Evaluator(Problem(task, counts.frequencies))(policy).risk
    estimate = Estimate(task, counts)
    return float(task.start @ risk_to_go(estimate, estimate.phases.weights(policy)))


def data_needs(estimate: Estimate, policy: Policy | None = None) -> list[DataNeed]:
    """Rank the pairs of a policy, or of the one that looks safest, by visits times the doubt in each."""
    task, counts, space = estimate.task, estimate.counts, estimate.task.space
    if advice := start_advice(task):
        logger.warning(advice)
    chain, phases = estimate.chain, estimate.phases
    early = slice(phases.n_before)
    if policy is None:
        charges = chain.hazard + UNTRIED_CHARGE * task.p * ~estimate.tried + STEP_CHARGE
        weights = phases.pure(estimate.least(charges)[0])
    else:
        weights = phases.weights(policy)
    to_go = risk_to_go(estimate, weights)
    pairs = space.living_pairs
    doubt = WorstCase(task, counts).step(to_go[space.living]) - estimate.kernel.expect(to_go + space.unsafe)[pairs]
    visits = chain.occupation(weights)
    stuck = chain.classify(weights > 0).stuck[phases.choice_node] & (weights > 0)
    added = np.where(stuck, 1.0, visits)[early] * np.maximum(doubt, 0)
    ranked = [row for row in np.argsort(-added, kind="stable")[:MAX_NEEDS] if added[row] > 0]
    return [
        DataNeed(*space.pairs[int(pairs[row])], int(counts.visits[pairs[row]]), float(added[row])) for row in ranked
    ]
