"""pyomo solve models/replay_lp.py models/replay_lp.dat --solver glpk

Each part adds named components. Their equations are in docs/reference/equations.md#the-replay-lp.
"""

import pyomo.environ as pyo

from psrl_pyomo.models import common, known, replay

model = pyo.AbstractModel(name="replay_lp")
known.add_known_flows(model)  # gamma, beta, flow_before, flow_after
replay.add_caps(model)  # overflow, risk_limit, cap, length_limit
common.add_limits(model, chance=replay.limit_failure)  # limit_row
common.add_budgets(model)  # budget_row
replay.add_weighted_objective(model)  # objective
