"""pyomo solve models/entropy_nlp.py models/entropy_nlp.dat --solver ipopt

Each part adds named components. Their equations are in docs/reference/equations.md#the-entropy-nlp.
"""

import pyomo.environ as pyo

from psrl_pyomo.models import common, entropy, extended

model = pyo.AbstractModel(name="entropy_nlp")
extended.add_extended_flows(model)  # gamma, beta, h, g, the flow equations, and h and g within the radii
extended.add_robust_risk_limit(model)  # risk_limit, length_limit
common.add_limits(model, estimated=True)  # limit_row
common.add_budgets(model)  # budget_row
entropy.add_entropy_weights(model)  # entropy_weight
common.add_objective(model, entropy.exploration_bonus)  # objective
