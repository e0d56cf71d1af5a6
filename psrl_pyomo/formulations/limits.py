"""The parts that hold further limits and budgets. With no data they add no rows."""

from collections.abc import Callable

import pyomo.environ as pyo

from psrl_pyomo.formulations import common
from psrl_pyomo.formulations.common import Expr, Model


def limit_chance(model: Model, name: str) -> Expr:
    """Σ (γ + β) κ_j, where κ_j(x,a) is the chance of a step into the states of limit j"""
    return _total(model, model.limit_share, name)


def limit_row(model: Model, name: str) -> Expr:
    """limit_chance_j ≤ p_j"""
    return model.limit_chance[name] <= model.limit_p[name]


def budget_use(model: Model, name: str) -> Expr:
    """Σ (γ + β) d_k, where d_k(x,a) is the amount of budget k that a step uses"""
    return _total(model, model.budget_amount, name)


def budget_row(model: Model, name: str) -> Expr:
    """budget_use_k ≤ D_k"""
    return model.budget_use[name] <= model.budget_total[name]


def _total(model: Model, amounts: Expr, name: str) -> Expr:
    return common.weighted(amounts, (((*pair, name), visits) for pair, visits in common.all_visits(model)))


def add_limits(model: Model, *, estimated: bool = False, chance: Callable[[Model, str], Expr] = limit_chance) -> None:
    model.LIMITS = pyo.Set()
    model.LIMIT_TERMS = pyo.Set(dimen=3, doc="(state, action, limit)")
    model.limit_share = pyo.Param(model.LIMIT_TERMS, mutable=estimated, within=pyo.Any, doc="κ_j")
    model.limit_p = pyo.Param(model.LIMITS, mutable=True, within=pyo.Any, doc="p_j")
    model.limit_chance = pyo.Expression(model.LIMITS, rule=chance)
    model.limit_row = pyo.Constraint(model.LIMITS, rule=limit_row)


def add_budgets(model: Model) -> None:
    model.BUDGETS = pyo.Set()
    model.BUDGET_TERMS = pyo.Set(dimen=3, doc="(state, action, budget)")
    model.budget_amount = pyo.Param(model.BUDGET_TERMS, within=pyo.Any, doc="d_k")
    model.budget_total = pyo.Param(model.BUDGETS, mutable=True, within=pyo.Any, doc="D_k")
    model.budget_use = pyo.Expression(model.BUDGETS, rule=budget_use)
    model.budget_row = pyo.Constraint(model.BUDGETS, rule=budget_row)
