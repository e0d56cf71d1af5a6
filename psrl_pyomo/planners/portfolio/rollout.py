"""About how long the portfolio learner takes to prove a candidate, if failures come at just their mean rates."""

from dataclasses import dataclass

from psrl_pyomo.mdp import Task
from psrl_pyomo.safety.episodes.limits import least_bound, sequence_holds
from psrl_pyomo.safety.shares import arm_delta, arms_use_intervals, delta_of_each

GROWTH, MOST_EPISODES = 0.02, 1e10


@dataclass(frozen=True)
class Rollout:
    """About how long it takes until a candidate is proved safe by itself, and may play every episode.

    Attributes:
        risk: The candidate's true risk.
        episodes: The run's length by then. None if it never gets there.
        candidate_episodes: How many of those the candidate plays.
    """

    risk: float
    episodes: int | None
    candidate_episodes: int | None


def rollout(task: Task, risk: float, baseline_risk: float) -> Rollout:
    """The candidate has all of the room that the baseline leaves."""
    deltas = [arm_delta(delta_of_each(task), arms_use_intervals(task), joined) for joined in (0, 1)]
    own, baselines = 0.0, 0.0
    while max(risk, baseline_risk) < task.p and own + baselines < MOST_EPISODES:
        if (bound := _bound(risk, own, deltas[1])) <= task.p:
            return Rollout(risk, _rounded(own + baselines), _rounded(own))
        safe = _bound(baseline_risk, baselines, deltas[0])
        weight = (task.p - safe) / (bound - safe) if safe < task.p else 0.0
        episodes = GROWTH * min(own + baselines + 10, (own + 10) / max(weight, 1e-300))
        own, baselines = own + weight * episodes, baselines + (1 - weight) * episodes
    return Rollout(risk, None, None)


def _bound(risk: float, episodes: float, delta: float) -> float:
    return least_bound(sequence_holds, round(risk * episodes), int(episodes), delta)


def _rounded(episodes: float) -> int:
    return int(float(f"{episodes:.2g}"))
