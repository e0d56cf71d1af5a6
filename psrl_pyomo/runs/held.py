"""A run's further limits, budgets and added constraints, with their true values where the model is known."""

from typing import Any

import numpy as np

from psrl_pyomo.errors import InputError, logger
from psrl_pyomo.mdp import Counts
from psrl_pyomo.mdp.evaluation import Evaluator
from psrl_pyomo.planners.held import held_constraints, held_requirements
from psrl_pyomo.planners.outcomes import Guarantee, Held
from psrl_pyomo.planners.registry import offline_planner
from psrl_pyomo.runs.checks import ONCE_ESTIMATED
from psrl_pyomo.runs.loop import LearningLoop
from psrl_pyomo.runs.scoring import Scorer
from psrl_pyomo.runs.spec import RunSpec

EXACT_VISITS = 1e14  # Counts of this size give the true probabilities to all the digits that are shown.


def held_in_run(spec: RunSpec, learner: LearningLoop, scorer: Scorer, finished: bool) -> dict[str, Any]:
    proof, guarantee = learner.stamped(learner.playing), learner.planner.limit_guarantee
    if ONCE_ESTIMATED in (*learner.checks.notes, *learner.provenance.notes):
        guarantee = Guarantee.ESTIMATE
    held = held_requirements(
        learner.task,
        Guarantee.NONE if learner.stopped else guarantee,
        {} if proof is None else proof.named_limit_bounds(),
        true_value=scorer.further,
        max_true_value=scorer.largest,
    )
    return held | {"constraints": _constraints(spec, learner) if spec.changes and finished else {}}


def _constraints(spec: RunSpec, learner: LearningLoop) -> Held:
    """On a model of their own, as the learner's may never hold the truth."""
    problem, counts, occupation = spec.problem.tabular("a changed model"), learner.counts, None
    if (kernel := problem.dynamics) is not None:
        hits = np.ceil(kernel.probability * EXACT_VISITS).astype(np.int64)
        counts = Counts.empty(counts.space).plus(kernel.pair, kernel.target, hits)
        occupation = Evaluator(problem).occupation(learner.in_force)
    edits = spec.changes.edits()
    try:
        model = offline_planner(problem, counts, spec.algorithm, spec.episodes, spec.settings, edits).model(counts)
        return held_constraints(*model, occupation, "true_value")
    except InputError as error:
        logger.warning(f"your constraints held only under the estimate, and their true values are not known: {error}")
        return {}
