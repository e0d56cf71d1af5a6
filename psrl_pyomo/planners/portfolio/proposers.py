"""The proposers of arms. A task gets the first that wants it and can serve it.

1. On a table, the known-model LP is solved on an estimate, at two limits. The pure policies on either side of each
   become arms. Under further limits, its own randomised policies do too.
2. On a system with few readings, the estimate is over cells. A move is a linear trend plus the nearest seen moves of
   that action, and its fate is that of the nearest arrivals. Cells take up to six readings, and up to 32 discrete
   actions or a bounded Box of up to three dimensions, which is gridded. They can find a policy of any shape.
3. With either model, the explorer follows a hopeful estimate, in a share of the episodes that fades as their square
   root.
4. On other systems there is no model. A linear function of the readings is added to the baseline's action. Where
   actions are discrete, each gets a linear score and the baseline's choice gets a head start. The readings may be a
   Box, or a Dict or Tuple of numbers, with up to 20,000 weights. Their units are found from the baseline's episodes.
5. That correction, or your gains, are searched by separable CMA-ES from the `cmaes` library, in about 0.6 p of the
   episodes. Any failure ranks below any success. Every few generations the centre is frozen as an arm. If that fails
   too often, the search steps back towards the best safe one.
6. The weights LP sets the arms' weights, again after each 3% more episodes or sooner. Its answer is repaired and
   checked before it is played. An unproved arm gets room if its gain would pay for proving it.

If no arms can be proposed, the learner says why, and goes on with your candidates. The final policy is the cheapest
proved mixture of the arms whose own bound is within `--arm-limit`. Arms with a weight under 0.1% are dropped. If no
mixture is left, it is the baseline, with no certificate.
"""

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
