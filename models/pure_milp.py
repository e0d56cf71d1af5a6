"""pyomo solve models/pure_milp.py models/pure_milp.dat --solver glpk

Each part adds named components. Their equations are in docs/reference/equations.md#the-milp-for-pure-policies.
"""

import pyomo.environ as pyo

from psrl_pyomo.models import common, known

model = pyo.AbstractModel(name="pure_milp")
known.add_known_flows(model)  # gamma, beta, flow_before, flow_after
known.add_risk_limit(model)  # risk_limit
common.add_limits(model)  # limit_row
common.add_budgets(model)  # budget_row
known.add_purity(model)  # chosen, one_action, only_if_chosen, not_if_closed
common.add_objective(model)  # objective
