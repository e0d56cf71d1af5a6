"""The proposers of arms. A task gets the first that wants it and can serve it."""

from typing import Any

from psrl_pyomo.errors import logger
from psrl_pyomo.mdp import SystemTask, Task
from psrl_pyomo.planners.portfolio.cells import CellProposer
from psrl_pyomo.planners.portfolio.proposing import ArmProposer
from psrl_pyomo.planners.portfolio.search import SearchProposer
from psrl_pyomo.planners.portfolio.tables import TableProposer
from psrl_pyomo.planners.portfolio.training import TrainerProposer
from psrl_pyomo.planners.settings import Settings
from psrl_pyomo.planners.solve_log import SolveLog

PROPOSERS: list[Any] = [TableProposer, TrainerProposer, CellProposer, SearchProposer]


def make_proposer(task: Task, settings: Settings, solves: SolveLog) -> ArmProposer | None:
    if isinstance(task, SystemTask) and not task.search.enabled:
        return None
    obstacles = []
    for proposer in PROPOSERS:
        if isinstance(task, proposer.serves) and proposer.wants(task):
            if (obstacle := proposer.obstacle(task)) is None:
                return proposer(task, settings, solves)
            obstacles.append(obstacle)
    others = f"its {len(task.candidates)} candidate(s)" if task.candidates else "the baseline alone"
    logger.warning(
        f"no arms can be proposed for {task.name}, as {' and '.join(obstacles)}. It goes on with {others}. "
        "Add `candidates`, or a `controller` or a `trainer` under `search`."
    )
    return None


def stored_proposer(task: Task, settings: Settings, solves: SolveLog, state: dict[str, Any]) -> ArmProposer | None:
    """A run goes on with the one that it began with. Older files name none, and only cells had a state."""
    name = state.get("proposer_name", CellProposer.name if state["proposer"] else None)
    for proposer in PROPOSERS:
        if name and proposer.name == name:
            return proposer(task, settings, solves)
    return None
