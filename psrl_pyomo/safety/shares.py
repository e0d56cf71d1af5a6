"""Every split of δ. A share goes by the declarations and by a log's form, and never by the outcomes in it."""

from dataclasses import replace

from psrl_pyomo.mdp import TableTask, Task

MAX_ENTRIES_TO_LEAD = 100_000  # Beyond this the intervals seldom beat replay, and so have a small share.
MAX_ENTRIES_FOR_ARMS = 20_000  # On a larger problem they would never beat an arm's own episodes, and take long.
INTERVALS_PART = 0.5  # In a portfolio that uses intervals at all.
TRIALS_PART = 0.75  # Their test is nearly exact. With all of δ, an audit of 2,000 series would often see more pass.
JOIN_OFFSET = 10  # The first arm has 1/11 of the arms' δ, and the fortieth about 1/250.


def split_to_plan(task: TableTask, rivals: bool) -> tuple[float, float]:
    """For intervals and for replay. Unless they are `rivals`, only one of them may be tried.

    With further limits replay has no flawless list, and leaves that third of δ to the intervals.
    """
    if not rivals or (task.limits and not replay_proves_limits(task)):
        return task.delta, task.delta
    if task.limits:
        return task.delta / 3, task.delta
    too_wide = _entries(task) > MAX_ENTRIES_TO_LEAD and not task.support.named.any()
    share = 0.1 if too_wide else 0.5
    return task.delta * share, task.delta * (1 - share)


def replay_proves_limits(task: TableTask) -> bool:
    """Its walkers follow one table, and so cannot go on after an accident."""
    return not task.space.recoverable


def _entries(task: TableTask) -> int:
    return len(task.space.living_pairs) * int(task.space.living.sum())


def delta_of_each(task: Task) -> float:
    """Where the further limits are proved too, the risk and each of them have equal shares of δ."""
    return task.delta / (1 + len(task.limits))


def trials_delta(task: Task) -> float:
    return delta_of_each(task) * TRIALS_PART


def arms_use_intervals(task: Task) -> bool:
    """Under a horizon the arms have a table for each step, which the book does not prove by intervals."""
    return task.horizon is None and intervals_fit_arms(task)


def intervals_fit_arms(task: Task) -> bool:
    return isinstance(task, TableTask) and _entries(task) <= MAX_ENTRIES_FOR_ARMS


def arm_delta(delta: float, uses_intervals: bool, joined: int) -> float:
    """c / (j + c) − c / (j + c + 1) of the arms' δ, which telescopes to 1."""
    share = JOIN_OFFSET / ((joined + JOIN_OFFSET) * (joined + JOIN_OFFSET + 1))
    arms_part = 1 - INTERVALS_PART if uses_intervals else 1
    return delta * arms_part * share


def intervals_task(task: TableTask) -> TableTask:
    """With a portfolio's share of δ for intervals. Their bound holds with no horizon, and so with one too."""
    return replace(task, delta=delta_of_each(task) * INTERVALS_PART, limits=())


def refuting_delta(task: Task) -> float:
    """For each alarm on an arm's own bound. It only stops a run, so it is no share of the δ that bounds rest on."""
    return task.delta / 100


def doubting_delta(task: Task) -> float:
    """For the one look at each arm before a final certificate. It too can only take a bound away."""
    return task.delta / 10
