"""The entropy-regularised NLP of ER-pSRL: the extended LP's constraints under a convex objective."""

import pyomo.environ as pyo
from pyomo.core.expr.compare import compare_expressions

from psrl_pyomo.models import common
from psrl_pyomo.models.common import Expr, Model, add_budgets, add_limits
from psrl_pyomo.models.extended import add_extended_flows, add_robust_risk_limit


def entropy_nlp() -> pyo.AbstractModel:
    """Build the nonlinear program that "er-psrl" solves: the extended LP with an entropy bonus for exploring.

    Returns:
        A new Pyomo `AbstractModel`, with no data. `data_portal(problem, "entropy", log=log)` gives its data.
    """
    model = pyo.AbstractModel(name="entropy_nlp")
    add_extended_flows(model)
    add_robust_risk_limit(model)
    add_limits(model, estimated=True)
    add_budgets(model)
    add_entropy_weights(model)
    common.add_objective(model, exploration_bonus)
    return model


def add_entropy_weights(model: Model) -> None:
    model.entropy_weight = pyo.Expression(model.PAIRS, rule=entropy_weight)


def entropy_weight(model: Model, x: str, a: str) -> Expr:
    """α ε̂ / (2 t_max), where α = 8 t_max² / (log(2 t_max / (t_max + η)) (p − p_s))"""
    t_max = model.t_max
    alpha = 8 * t_max**2 / (pyo.log(2 * t_max / (t_max + model.eta)) * (model.p - model.baseline_risk))
    return model.bonus_scale * alpha / (2 * t_max) * model.total_radius[x, a]


def exploration_bonus(model: Model) -> Expr:
    """−α Σ ε̂ (ξ / (2 t_max)) log((ξ + η) / (2 t_max))"""
    return -sum(
        model.entropy_weight[pair] * xi * pyo.log((xi + model.eta) / (2 * model.t_max))
        for pair, xi in model.occupation.items()
    )


def has_shipped_objective(instance: Model) -> bool:
    """Whether the objective is still total_cost + Σ entropy_weight · ξ log((ξ + η) / (2 t_max))."""
    active = list(instance.component_data_objects(pyo.Objective, active=True))
    return (
        instance.find_component("entropy_weight") is not None
        and len(active) == 1
        and active[0].sense == pyo.minimize
        and compare_expressions(active[0].expr, common.objective(instance))
        and compare_expressions(instance.exploration_bonus.expr, exploration_bonus(instance))
    )
