"""The `baseline` algorithm, which never learns."""

import math

from psrl_pyomo.mdp.counts import Counts
from psrl_pyomo.planners.outcomes import Guarantee, Reason
from psrl_pyomo.planners.protocol import Plan, Planner
from psrl_pyomo.planners.solve_log import SolveLog


class BaselinePlanner(Planner):
    guarantee = Guarantee.BASELINE

    def __init__(self) -> None:
        self.solves = SolveLog()

    def plan(self, counts: Counts) -> Plan:
        return Plan(None, Reason.BASELINE_ALGORITHM, hold=counts.visits + math.inf)

    def advice(self, counts: Counts, episodes: int, reason: Reason) -> None:
        return None
