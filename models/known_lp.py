"""pyomo solve models/known_lp.py models/known_lp.dat --solver glpk

Each part adds named components. Their equations are in docs/reference/equations.md#the-known-model-lp.
"""

import pyomo.environ as pyo

from psrl_pyomo.formulations import common, known, limits

model = pyo.AbstractModel(name="known_lp")
known.add_known_flows(model)  # gamma, beta, flow_before, flow_after
known.add_risk_limit(model)  # risk_limit
limits.add_limits(model)  # limit_row
limits.add_budgets(model)  # budget_row
common.add_objective(model)  # objective
