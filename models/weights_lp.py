"""pyomo solve models/weights_lp.py models/weights_lp.dat --solver glpk

Each part adds named components. Their equations are in docs/reference/equations.md#the-weights-lp.
"""

import pyomo.environ as pyo

from psrl_pyomo.models import weights

model = pyo.AbstractModel(name="weights_lp")
weights.add_arms(model)  # weight, one_draw, risk_limit
weights.add_arm_limits(model)  # limit_row
weights.add_arm_budgets(model)  # excess, budget_row
weights.add_mean_score(model)  # objective
