"""pyomo solve models/extended_lp.py models/extended_lp.dat --solver glpk

Each part adds named components. Their equations are in docs/reference/equations.md#the-extended-lp.
"""

import pyomo.environ as pyo

from psrl_pyomo.models import common, extended

model = pyo.AbstractModel(name="extended_lp")
extended.add_extended_flows(model)  # gamma, beta, h, g, the flow equations, and h and g within the radii
extended.add_robust_risk_limit(model)  # risk_limit, length_limit
common.add_limits(model, estimated=True)  # limit_row
common.add_budgets(model)  # budget_row
common.add_objective(model, extended.exploration_bonus)  # objective
