"""When there is no plan: how much more data might give one, and where it would help most."""

from dataclasses import dataclass

import numpy as np

from psrl_pyomo.learning.estimate import Estimate
from psrl_pyomo.learning.planner import Planner
from psrl_pyomo.learning.plugins import UserPlanner
from psrl_pyomo.mdp.counts import MOST_VISITS, Counts
from psrl_pyomo.mdp.policy import Policy
from psrl_pyomo.mdp.space import Floats, sum_by
from psrl_pyomo.mdp.task import Task
from psrl_pyomo.safety.worst_case import WorstCase

MOST_GROWTH = 1e9
MOST_NEEDS = 10


@dataclass(frozen=True)
class DataNeed:
    """A pair, its visits so far, and about how much its uncertainty adds to the bound."""

    state: str
    action: str
    visits: int
    added_risk: float


def growth_needed(planner: Planner, counts: Counts) -> float | None:
    """About how many times this data would give a plan. None if no amount of the same kind would."""
    low, high = 1.0, min(MOST_GROWTH, MOST_VISITS / 2 / max(counts.visits.max(), 1))
    if high <= low or not planner.could_plan(counts, high):
        return None
    while high > 1.1 * low:
        middle = (low * high) ** 0.5
        low, high = (low, middle) if planner.could_plan(counts, middle) else (middle, high)
    return high


def _risk_to_go(estimate: Estimate, weights: Floats) -> Floats:
    chain, phases, space = estimate.chain, estimate.phases, estimate.task.space
    hazard = sum_by(phases.choice_node, weights * chain.hazard, phases.n_nodes)
    passing = chain.can_end(weights > 0)
    to_go = np.zeros(space.n_states)
    to_go[space.living] = chain.solver(weights, passing)(hazard * passing)[: phases.n_before_nodes].clip(0, 1)
    return to_go


def estimated_risk(task: Task, counts: Counts, policy: Policy) -> float:
    """The risk under the logged frequencies, with untried pairs taken as harmless. It is no bound."""
    estimate = Estimate(task, counts)
    return float(task.start @ _risk_to_go(estimate, estimate.phases.weights(policy)))


def data_needs(task: Task, counts: Counts, policy: Policy | None = None) -> list[DataNeed]:
    """Rank the pairs of a policy, or of the one that looks safest, by visits times the doubt in each."""
    estimate, space = Estimate(task, counts), task.space
    chain, phases = estimate.chain, estimate.phases
    early = slice(phases.n_before)
    if policy is None:
        # An untried pair looks harmless here, so it comes up where it could beat the tried ones.
        charges = chain.hazard + task.p / 10 * ~estimate.tried + 1e-9
        weights = phases.pure(estimate.least(charges)[0])
    else:
        weights = phases.weights(policy)
    to_go = _risk_to_go(estimate, weights)
    pairs = space.living_pairs
    doubt = WorstCase(task, counts).step(to_go[space.living]) - estimate.kernel.expect(to_go + space.unsafe)[pairs]
    visits = chain.occupation(weights)
    stuck = chain.classify(weights > 0).stuck[phases.choice_node] & (weights > 0)
    added = np.where(stuck, 1.0, visits)[early] * np.maximum(doubt, 0)
    ranked = [row for row in np.argsort(-added, kind="stable")[:MOST_NEEDS] if added[row] > 0]
    return [
        DataNeed(*space.pairs[int(pairs[row])], int(counts.visits[pairs[row]]), float(added[row])) for row in ranked
    ]


def start_advice(task: Task) -> str:
    """More steps do not narrow a counted start, so say what does."""
    if task.start_episodes is None:
        return ""
    return (
        f"The start rests on {task.start_episodes:,.0f} logged episodes, and the bound allows for that. "
        "Import a longer log, or remove `start_episodes` if you know the start's probabilities."
    )


def baseline_advice(planner: Planner, counts: Counts, episodes: int, reason: str) -> tuple[str, int | None]:
    """Why a run never left the baseline, and about how many more episodes it needs."""
    opening = "The run never left the baseline: "
    if reason.startswith("solver"):
        return f"{opening}the solver gave no usable answer. {planner.last_failure}".strip(), None
    if reason not in ("infeasible", "uncertified"):
        return f"{opening}{reason}.", None
    if isinstance(planner, UserPlanner):
        cause = (
            "none of its policies passed the certificate check" if reason == "uncertified" else "its LP is infeasible"
        )
        return f"{opening}your planner gave no plan, as {cause}.", None
    cause = (
        "the radii are too wide for any policy to meet p"
        if reason == "infeasible"
        else "no policy can be certified yet"
    )
    if (growth := growth_needed(planner, counts)) is None:
        untried = int((counts.visits[counts.space.living_pairs] == 0).sum())
        return (
            f"{opening}{cause}, and more data with the frequencies seen so far would not change that. "
            f"{untried} living pairs are untried. Raise p, or use a baseline that tries more. "
            "A longer run helps only if it shows something new.",
            None,
        )
    more = max(int(float(f"{episodes * (growth - 1):.2g}")), 1)
    other = " The certified learner needs far fewer." if reason == "infeasible" else ""
    return (
        f"{opening}{cause}. It needs about {growth:.3g} times the data: some {more:,} more episodes.{other}",
        more,
    )
