"""What proposes arms, and the LP that every proposer ends in."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from psrl_pyomo.errors import InputError, SolverError
from psrl_pyomo.formulations.formulation import Edits, Formulation, Values
from psrl_pyomo.formulations.portals import known_formulation, with_varying_totals
from psrl_pyomo.mdp import Counts, Kernel, Playable, TableTask, Task
from psrl_pyomo.mdp.chain import Chain, choice_costs
from psrl_pyomo.mdp.requirements import Requirements, further_names
from psrl_pyomo.numerics.arrays import Floats, Ints, sum_by
from psrl_pyomo.optimisers.corner_mixing import CornerMixer
from psrl_pyomo.optimisers.frontier import Frontier
from psrl_pyomo.optimisers.optimum import roundings
from psrl_pyomo.optimisers.tradeoff import Corner
from psrl_pyomo.planners.certified.mixing import SOLVER_NOISE
from psrl_pyomo.planners.portfolio.allocation import Appetite
from psrl_pyomo.planners.portfolio.arms import OPTIMISM, PRIOR_EPISODES, Arm, Suggestion
from psrl_pyomo.planners.settings import Settings
from psrl_pyomo.planners.solve_log import SolveLog
from psrl_pyomo.recording.episodes import Episodes

AIMS = (1.0, 0.4)  # As shares of p. An arm just under p needs a safer one beside it, as its bound is above its risk.
MIXED_AIMS = (0.9, 0.7, 0.4)  # Under several limits. A later arm has more episodes to come, and can aim nearer.


class ArmProposer(ABC):
    """It bears on no bound, and so may be any heuristic."""

    name: ClassVar[str]  # As a checkpoint stores it.
    serves: ClassVar[type[Task]]
    paced = True  # If not, it is asked for arms at every plan, and mostly has none.
    runs_users_code = False  # In the explorer's episodes, which must then be played by `learn` itself.
    appetite = Appetite()
    seed = 0  # The run's.
    growth: float = 1.4  # Arms are proposed again once the episodes have grown by this factor.
    evidence: float = PRIOR_EPISODES  # The episodes that its word on an arm weighs as.
    optimism: float = OPTIMISM  # In standard errors of an arm's cost.
    formulation: tuple[Formulation, Values] | None = None  # The last LP.
    failure_floor = -math.inf  # No episode that fails is to be valued as cheaper than this.

    def __init__(self, task: Any, settings: Settings, solves: SolveLog) -> None:
        self._task, self._settings, self._solves = task, settings, solves

    @classmethod
    def wants(cls, task: Any) -> bool:
        """Whether it is a good choice for a task of the kind that it serves."""
        return True

    @classmethod
    def obstacle(cls, task: Any) -> str | None:
        """Why it cannot propose for a task of the kind that it serves."""
        return None

    def needs_steps(self, arm: str) -> bool:
        """Whether it wants the steps of this arm's next episodes, which are slow to keep, or only their outcomes."""
        return False

    def observe(self, batch: Episodes, names: Sequence[str]) -> None:
        """`names` are those of the arms, which the batch gives by number."""
        return

    @abstractmethod
    def propose(self, counts: Counts, arms: Sequence[Arm]) -> list[Suggestion]:
        """New arms. It may also revise what is expected of the old ones."""

    def explorer(self, counts: Counts, prices: Sequence[float]) -> tuple[Playable, float] | None:
        """A policy to learn from, and the share of the usual exploration that it is worth."""
        return None

    def live_explorer(self) -> Playable:
        """For one that is not `paced`, whose explorer changes as it plays."""
        raise NotImplementedError

    def conclude(self) -> None:
        return None

    def close(self) -> None:
        return None

    def state(self) -> Any:
        return None

    def restore(self, state: Any) -> None:
        return None


class PurePolicies:
    """The pure policies on either side of some aimed risks, in one estimated model.

    Under several limits it takes many pure ones, each with its own proof. Then `mixed` has the LP's own policies too.
    With no `solves`, the bolder corner of policy iteration stands in for the LP, which is far slower to build.
    """

    def __init__(
        self,
        task: TableTask,
        kernel: Kernel,
        costs: Floats,
        settings: Settings,
        solves: SolveLog | None,
        aims: Sequence[float] = AIMS,
    ) -> None:
        self.chain, self.found = Chain(kernel, task.start), list[Ints]()
        self.mixed: list[Floats] = []
        self.formulation: tuple[Formulation, Values] | None = None
        try:
            frontier = Frontier(self.chain, choice_costs(task, self.chain, costs))
            aimed = [_aimed(task, kernel, frontier, aim) for aim in aims]
        except (InputError, SolverError):  # The estimate has no way to an end yet.
            return
        if solves is None:
            self.found = [corners[-1].chosen for _, corners in aimed]
            return
        # Policy iteration screens the LP's columns, which leaves two or so at each state.
        phases = self.chain.phases
        usable = np.sum([corner.occupation for _, corners in aimed for corner in corners], axis=0) > 0
        kept = np.isin(kernel.pair, phases.choice_pair[usable])
        screened = Kernel(kernel.space, kernel.pair[kept], kernel.target[kept], kernel.probability[kept])
        formulation = with_varying_totals(known_formulation(task, screened, costs, usable, Edits()))
        session, chances = settings.session(formulation), 1 + len(task.limits)
        for bounds, corners in aimed:
            values = {"p": bounds[:1], "limit_p": bounds[1:chances], "budget_total": bounds[chances:]}
            self.formulation = self.formulation or (formulation, values)
            if (occupation := solves.solve(session, values).occupation) is not None:
                reached = sum_by(phases.choice_node, occupation, phases.n_nodes) > SOLVER_NOISE
                if len(bounds) > 1:
                    policy = phases.policy(
                        occupation * (occupation > SOLVER_NOISE), phases.pure_policy(corners[0].chosen)
                    )
                    self.mixed.append(phases.weights(policy))
                for chosen in roundings(phases, occupation, corners[0].chosen, SOLVER_NOISE):
                    if not any(np.array_equal(chosen[reached], other[reached]) for other in self.found):
                        self.found.append(chosen)


def _aimed(task: TableTask, kernel: Kernel, frontier: Frontier, aim: float) -> tuple[Floats, list[Corner]]:
    """The bounds at a share of each limit, raised until the estimate can meet them, and the corners that do."""
    if not further_names(task):
        safe, bold, _ = frontier.bracket(aim * task.p)
        return np.array([max(aim * task.p, safe.risk * (1 + 1e-6) + 1e-9)]), [safe, bold]
    wanted = Requirements(task, kernel)
    bounds = wanted.bounds(task.p)
    bounds[: wanted.n_chances] *= aim
    return CornerMixer(frontier, wanted).nearest(bounds, wanted.scales(task.p))
