"""pyomo solve models/pure_milp.py models/pure_milp.dat --solver glpk

Each part adds named components. Their equations are in docs/reference/equations.md#the-milp-for-pure-policies.
"""

import pyomo.environ as pyo

from psrl_pyomo.formulations import common, known, limits, purity

model = pyo.AbstractModel(name="pure_milp")
known.add_known_flows(model)  # gamma, beta, flow_before, flow_after
known.add_risk_limit(model)  # risk_limit
limits.add_limits(model)  # limit_row
limits.add_budgets(model)  # budget_row
purity.add_purity(model)  # chosen, one_action, only_if_chosen, not_if_closed
common.add_objective(model)  # objective
