"""A run in a few figures: `summary.json`."""

from collections.abc import Callable, Iterator
from typing import Any

from psrl_pyomo.fileio.versions import FORMAT
from psrl_pyomo.mdp import FunctionPolicy, Portfolio
from psrl_pyomo.planners.advice import start_advice
from psrl_pyomo.planners.outcomes import Guarantee
from psrl_pyomo.planners.protocol import Plan
from psrl_pyomo.runs.held import held_in_run
from psrl_pyomo.runs.history import HistoryRow, cost_change, steadiness
from psrl_pyomo.runs.loop import LearningLoop
from psrl_pyomo.runs.scoring import Scorer
from psrl_pyomo.runs.spec import RunSpec, code_reference


def summarise(
    spec: RunSpec,
    learner: LearningLoop,
    result: Plan,
    scorer: Scorer,
    history: Callable[[], Iterator[HistoryRow]],
    seconds: float,
) -> dict[str, Any]:
    """`history` is read only once the run is finished."""
    totals = scorer.totals()
    task, planner, done = learner.task, learner.planner, learner.episodes
    scored, finished = spec.problem.dynamics is not None, done == spec.episodes and not learner.stopped
    guarantee = Guarantee.NONE if learner.stopped else planner.guarantee
    promised = result if guarantee is Guarantee.FINAL else learner.playing
    is_rehearsal = planner.guarantee is Guarantee.FINAL
    if guarantee in (Guarantee.CERTIFIED, Guarantee.FINAL) and result.certificate is None:
        guarantee = Guarantee.NONE if is_rehearsal or totals.first_planned_episode else Guarantee.BASELINE
    summary: dict[str, Any] = {
        "format": FORMAT,
        "problem": task.name,
        "algorithm": code_reference(spec.algorithm),
        "label": planner.label,
        "seed": spec.seed,
        "episodes": done,
        "finished": finished,
        "stopped": learner.stopped,
        "waived": learner.provenance.waived,
        "unchecked": learner.provenance.unchecked,
        "p": task.p,
        "delta": task.delta,
        "guarantee": guarantee,
        "confidence": guarantee.confidence(task.delta),
        "first_planned_episode": totals.first_planned_episode,
        "mean_cost": totals.cost / done if done else None,
        "unsafe_episodes": totals.unsafe_episodes,
        "cut_episodes": totals.cut_episodes,
        **({} if task.listed else {"endings": dict(learner.provenance.endings), "rehearsal": is_rehearsal}),
        "regret": totals.regret if scorer.optimal_cost is not None else None,
        "violation": totals.violation if scored else None,
        "max_risk": totals.max_risk if scored else None,
        "unsafe_policies": totals.unsafe_policies if scored else None,
        "optimal_cost": scorer.optimal_cost,
        "steadiness": None,
        "cost_change": None,
        "risk_bound": None if learner.stopped else promised.risk_bound,
        "final_risk_bound": None if learner.stopped or result.certificate is None else result.risk_bound,
        "max_risk_bound": totals.max_risk_bound,
        **held_in_run(spec, learner, scorer, finished),
        "gains": None if learner.stopped else _gains(result),
        "baseline_risk": scorer.baseline_risk[0],
        "baseline_risk_source": scorer.baseline_risk[1],
        "baseline_episodes": totals.baseline_reasons,
        "plans": learner.plans,
        **planner.solves.summary(),
        "seconds": seconds,
        "advice": None,
        "more_episodes_needed": None,
    }
    if finished and scorer.row is not None:
        summary["steadiness"] = steadiness(history(), done)
        summary["cost_change"] = cost_change(history(), done)
        stalled = totals.first_planned_episode is None
        expects_certificate = learner.playing.certificate is not None or is_rehearsal
        withheld = expects_certificate and result.certificate is None
        if (stalled or withheld) and (advice := planner.advice(learner.counts, done, learner.playing.reason)):
            fate = "never left the baseline" if stalled else "ends with its baseline and no certificate"
            text = f"The run {fate}: {advice[0]} {start_advice(task)}".strip()
            summary |= {"advice": text, "more_episodes_needed": advice[1]}
        elif caveat := planner.caveat(learner.counts, learner.in_force):
            summary["advice"] = f"At the end of the run, {caveat}"
    return summary


def _gains(result: Plan) -> dict[str, Any] | None:
    """If one setting of a controller is the whole final policy. A mixture's bound is not that of its parts."""
    if not isinstance(result.policy, Portfolio):
        return None
    policy, *others = (part.policy for part in result.policy.parts)
    return dict(policy.gains) if not others and isinstance(policy, FunctionPolicy) and policy.gains else None
