"""The small LP that weights a portfolio's arms."""

import pyomo.environ as pyo

from psrl_pyomo.models.common import Expr, Model


def weights_lp() -> pyo.AbstractModel:
    """Build the AbstractModel that chooses the weights of a portfolio's arms.

    Returns:
        The Pyomo AbstractModel: the least mean `score` whose mean `bound` is at most p.
    """
    model = pyo.AbstractModel(name="weights_lp")
    add_arms(model)
    add_arm_limits(model)
    add_arm_budgets(model)
    add_mean_score(model)
    return model


def add_arms(model: Model) -> None:
    model.ARMS = pyo.Set(doc="Places for arms. One that is empty has the ceiling 0")
    model.p = pyo.Param(within=pyo.Reals)
    model.score = pyo.Param(model.ARMS, mutable=True, within=pyo.Any, doc="Cost, less the worth of proving the arm")
    model.bound = pyo.Param(model.ARMS, mutable=True, within=pyo.Any, doc="u")
    model.floor = pyo.Param(model.ARMS, mutable=True, within=pyo.Any)
    model.ceiling = pyo.Param(model.ARMS, mutable=True, within=pyo.Any)
    model.weight = pyo.Var(model.ARMS, bounds=lambda m, j: (m.floor[j], m.ceiling[j]), doc="w")
    model.one_draw = pyo.Constraint(rule=one_draw)
    model.risk_limit = pyo.Constraint(rule=mean_bound)


def add_arm_limits(model: Model) -> None:
    model.LIMITS = pyo.Set()
    model.limit_p = pyo.Param(model.LIMITS, within=pyo.Reals, doc="p_j")
    model.limit_bound = pyo.Param(model.LIMITS, model.ARMS, mutable=True, within=pyo.Any, doc="u_j")
    model.limit_row = pyo.Constraint(model.LIMITS, rule=mean_limit_bound)


def add_arm_budgets(model: Model) -> None:
    """Add the budgets. Each may be passed at a penalty, as no arm may meet it yet."""
    model.BUDGETS = pyo.Set()
    model.budget_total = pyo.Param(model.BUDGETS, within=pyo.Reals, doc="D_k")
    model.arm_use = pyo.Param(model.BUDGETS, model.ARMS, mutable=True, within=pyo.Any, doc="d_k, as estimated")
    model.penalty = pyo.Param(model.BUDGETS, mutable=True, within=pyo.Any)
    model.excess = pyo.Var(model.BUDGETS, bounds=(0, None))
    model.budget_row = pyo.Constraint(model.BUDGETS, rule=mean_use)


def add_mean_score(model: Model) -> None:
    model.objective = pyo.Objective(rule=mean_score)


def one_draw(model: Model) -> Expr:
    """Σ w = 1"""
    return sum(model.weight.values()) == 1


def mean_bound(model: Model) -> Expr:
    """Σ w u ≤ p"""
    return sum(model.bound[j] * model.weight[j] for j in model.ARMS) <= model.p


def mean_limit_bound(model: Model, name: str) -> Expr:
    """Σ w u_j ≤ p_j"""
    return sum(model.limit_bound[name, j] * model.weight[j] for j in model.ARMS) <= model.limit_p[name]


def mean_use(model: Model, name: str) -> Expr:
    """Σ w d_k − excess_k ≤ D_k"""
    use = sum(model.arm_use[name, j] * model.weight[j] for j in model.ARMS)
    return use - model.excess[name] <= model.budget_total[name]


def mean_score(model: Model) -> Expr:
    """min Σ w · score + Σ penalty · excess"""
    penalties = sum(model.penalty[name] * model.excess[name] for name in model.BUDGETS)
    return sum(model.score[j] * model.weight[j] for j in model.ARMS) + penalties
