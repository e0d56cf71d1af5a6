"""The known-model LP on the first part of a log, with a cap on each pair for what the rest of the log can replay.

It proposes policies for replay. m is the number of walkers. Visits may overflow the cap in three tiers, as a stack's
length is uncertain.
"""

import pyomo.environ as pyo

from psrl_pyomo.models import common
from psrl_pyomo.models.common import Expr, Model, add_budgets, add_limits, limit_chance
from psrl_pyomo.models.known import add_known_flows, risk, risk_limit


def replay_lp() -> pyo.AbstractModel:
    """Build the AbstractModel that proposes policies for replay.

    It is the known-model LP, in which visits beyond a pair's caps count as failures.

    Returns:
        The Pyomo AbstractModel. `data_portal(problem, "replay", log=…)` gives data for its `create_instance`.
    """
    model = pyo.AbstractModel(name="replay_lp")
    add_known_flows(model)
    add_caps(model)
    add_limits(model, chance=limit_failure)
    add_budgets(model)
    add_weighted_objective(model)
    return model


def add_caps(model: Model) -> None:
    """Add a cap on each pair, and the risk limit with what goes beyond the caps."""
    model.CAPPED = pyo.Set(dimen=2, doc="The pairs that have a stack")
    model.TIERS = pyo.Set(
        dimen=3, doc="(state, action, tier). A stack's length is uncertain, so overflow costs by degrees"
    )
    model.entries = pyo.Param(model.CAPPED, within=pyo.Any, doc="The entries that the stack is all but sure to hold")
    model.width = pyo.Param(model.TIERS, within=pyo.Any, doc="The further entries that a tier stands for")
    model.shortfall = pyo.Param(model.TIERS, within=pyo.Any, doc="The share of its walkers that find the stack empty")
    model.per_walker = pyo.Param(mutable=True, within=pyo.Any, doc="1 / m")
    model.t_max = pyo.Param(within=pyo.Any)
    model.overflow = pyo.Var(model.TIERS, bounds=overflow_bounds, doc="Visits beyond the cap")
    model.index_tiers = pyo.BuildAction(rule=index_tiers)
    model.risk = pyo.Expression(rule=failure)
    model.risk_limit = pyo.Constraint(rule=risk_limit)
    model.cap = pyo.Constraint(model.CAPPED, rule=cap)
    model.length_limit = pyo.Constraint(rule=common.length_limit)


def add_weighted_objective(model: Model) -> None:
    model.cost_weight = pyo.Param(mutable=True, within=pyo.Any)
    model.risk_weight = pyo.Param(mutable=True, within=pyo.Any)
    model.total_cost = pyo.Expression(rule=common.total_cost)
    model.objective = pyo.Objective(rule=weighted_objective)


def overflow_bounds(model: Model, x: str, a: str, tier: str) -> tuple[float, Expr]:
    """0 ≤ overflow ≤ width / m. The last tier has no width, and takes all that is left."""
    return 0, model.width[x, a, tier] * model.per_walker if (x, a, tier) in model.width else None


def index_tiers(model: Model) -> None:
    model.overflows = common.grouped(((x, a), overflow) for (x, a, _), overflow in model.overflow.items())


def cap(model: Model, x: str, a: str) -> Expr:
    """γ − Σ overflow ≤ entries / m"""
    return model.gamma[x, a] - sum(model.overflows[x, a]) <= model.entries[x, a] * model.per_walker


def failure(model: Model) -> Expr:
    """Σ γ κ + Σ shortfall · overflow"""
    return risk(model) + _ran_out(model)


def limit_failure(model: Model, name: str) -> Expr:
    """Σ γ κ_j + Σ shortfall · overflow"""
    return limit_chance(model, name) + _ran_out(model)


def _ran_out(model: Model) -> Expr:
    return common.weighted(model.shortfall, model.overflow.items()) if len(model.TIERS) else 0


def weighted_objective(model: Model) -> Expr:
    """min cost_weight · total_cost + risk_weight · risk"""
    return model.cost_weight * model.total_cost + model.risk_weight * model.risk
