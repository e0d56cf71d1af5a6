"""The small LP that weights a portfolio's arms."""

import pyomo.environ as pyo

from psrl_pyomo.formulations.common import Expr, Model


def weights_lp() -> Model:
    """Build the AbstractModel that chooses the weights of a portfolio's arms.

    Returns:
        The Pyomo AbstractModel: the least mean `score` whose mean `bound` is at most p.
    """
    model = pyo.AbstractModel(name="weights_lp")
    model.ARMS = pyo.Set(doc="Places for arms. One that is empty has the ceiling 0")
    model.p = pyo.Param(within=pyo.Reals)
    model.score = pyo.Param(model.ARMS, mutable=True, within=pyo.Any, doc="Cost, less the worth of proving the arm")
    model.bound = pyo.Param(model.ARMS, mutable=True, within=pyo.Any, doc="u")
    model.floor = pyo.Param(model.ARMS, mutable=True, within=pyo.Any)
    model.ceiling = pyo.Param(model.ARMS, mutable=True, within=pyo.Any)
    model.weight = pyo.Var(model.ARMS, bounds=lambda m, j: (m.floor[j], m.ceiling[j]), doc="w")
    model.one_draw = pyo.Constraint(rule=one_draw)
    model.risk_limit = pyo.Constraint(rule=mean_bound)
    model.objective = pyo.Objective(rule=mean_score)
    return model


def one_draw(model: Model) -> Expr:
    """Σ w = 1"""
    return sum(model.weight.values()) == 1


def mean_bound(model: Model) -> Expr:
    """Σ w u ≤ p"""
    return sum(model.bound[j] * model.weight[j] for j in model.ARMS) <= model.p


def mean_score(model: Model) -> Expr:
    """Σ w · score"""
    return sum(model.score[j] * model.weight[j] for j in model.ARMS)
