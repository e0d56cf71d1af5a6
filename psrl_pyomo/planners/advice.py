"""When there is no plan: why not, and how much more data might give one."""

from psrl_pyomo.mdp import Counts, Playable, TableTask, Task
from psrl_pyomo.planners.certified.thrift import observed_cost
from psrl_pyomo.planners.outcomes import OTHER_GATES, Reason
from psrl_pyomo.planners.protocol import Planner
from psrl_pyomo.safety.growth import growth_needed

NOTABLY_DEARER = 1e-3


def more_episodes(episodes: int, growth: float) -> int:
    """To two digits, which is all that such a guess is worth."""
    return max(int(float(f"{episodes * (growth - 1):.2g}")), 1)


def start_advice(task: Task) -> str:
    """More steps do not narrow a counted start, so say what does."""
    if not isinstance(task, TableTask) or task.start_episodes is None:
        return ""
    return (
        f"The start was counted in {task.start_episodes:,.0f} logged episodes, and later logs do not narrow it. "
        "Import again once you have more, or remove `start_episodes` if you know the start's probabilities."
    )


def dearer_than_baseline(task: TableTask, counts: Counts, policy: Playable, cure: str = "") -> str | None:
    """A warning, if it is so under the observed frequencies."""
    if task.baseline is None or policy is task.baseline:
        return None
    cost, usual = observed_cost(task, counts, policy), observed_cost(task, counts, task.baseline)
    if not cost > usual + NOTABLY_DEARER * abs(usual):
        return None
    return f"the plan seems dearer than the baseline: {cost:.4g} an episode against {usual:.4g}. {cure}".strip()


def stalled_advice(
    planner: Planner, counts: Counts, episodes: int, reason: Reason, cause: str, hint: str = ""
) -> tuple[str, int | None]:
    """Why a planner gave nothing, and about how many more episodes it needs. `cause` words its lack of data."""
    if reason.solver_trouble:
        return f"the solver gave no usable answer. {planner.solves.last_failure}".strip(), None
    if reason is Reason.REFUSED_BY_RADII:
        return f"its plans were {reason}. {OTHER_GATES}", None
    if not reason.lacks_data:
        return f"{reason}.", None
    if (growth := growth_needed(planner.could_plan, counts)) is None:
        untried = int((counts.visits[counts.space.living_pairs] == 0).sum())
        return (
            f"{cause}, and more data with the frequencies seen so far would not change that. "
            f"{untried} living pairs are untried. Raise p, or use a baseline that tries more. "
            "A longer run helps only if it shows something new.",
            None,
        )
    more = more_episodes(episodes, growth)
    return f"{cause}. It needs about {growth:.3g} times the data: some {more:,} more episodes.{hint}", more
