"""pyomo solve models/proposal_lp.py models/proposal_lp.dat --solver glpk

Each part adds named components. Their equations are in docs/reference/equations.md#the-known-model-lp.
"""

import pyomo.environ as pyo

from psrl_pyomo.models import common, known

model = pyo.AbstractModel(name="proposal_lp")
known.add_known_flows(model, estimated=True)  # gamma, beta, flow_before, flow_after
known.add_risk_limit(model)  # risk_limit
common.add_limits(model, estimated=True)  # limit_row
common.add_budgets(model)  # budget_row
known.add_exploration(model)  # length_limit
common.add_objective(model, known.exploration_bonus)  # objective
