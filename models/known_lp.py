"""pyomo solve models/known_lp.py models/known_lp.dat --solver glpk

Each part adds named components. Their equations are in docs/reference/equations.md#the-known-model-lp.
"""

import pyomo.environ as pyo

from psrl_pyomo.models import common, known

model = pyo.AbstractModel(name="known_lp")
known.add_known_flows(model)  # gamma, beta, flow_before, flow_after
known.add_risk_limit(model)  # risk_limit
common.add_limits(model)  # limit_row
common.add_budgets(model)  # budget_row
common.add_objective(model)  # objective
