"""The part that allows one action at each state, which makes the known-model LP a MILP.

`known_lp(deterministic=True)` adds a binary `chosen` for each action that has a rival, in each phase. So the action may
still depend on the step, and on whether an unsafe state has been reached.

M bounds the visits of every pure policy that ends, meets the limits, and is no dearer than the best one known. It is
the least of three bounds. One is an LP's most visits in all. One is the gap to the dual bound over the pair's reduced
cost. The third serves for loops that cost nothing: a pure policy that ends has a way out that repeats no state, and
takes it with at least the product of the states' least probabilities.
"""

import pyomo.environ as pyo

from psrl_pyomo.formulations import common
from psrl_pyomo.formulations.common import Expr, Model

PHASES = ("before", "after")


def add_purity(model: Model) -> None:
    model.CHOICES = pyo.Set(dimen=3, doc="(state, action, phase), where the state has another action to choose")
    model.BOUNDED = pyo.Set(dimen=3, doc="The choices that have a usable `most_visits`")
    model.CHOOSING = pyo.Set(dimen=2, initialize=choosing, doc="(state, phase)")
    model.most_visits = pyo.Param(model.BOUNDED, within=pyo.Any, doc="M")
    model.closed = pyo.Param(model.CHOICES, mutable=True, within=pyo.Any, doc="1 for a choice that is ruled out")
    model.chosen = pyo.Var(model.CHOICES, within=pyo.Binary, doc="z")
    model.index_choices = pyo.BuildAction(rule=index_choices)
    model.one_action = pyo.Constraint(model.CHOOSING, rule=one_action)
    model.only_if_chosen = pyo.Constraint(model.BOUNDED, rule=only_if_chosen)
    model.not_if_closed = pyo.Constraint(rule=not_if_closed)


def choosing(model: Model) -> list[tuple[str, str]]:
    return list(dict.fromkeys((x, phase) for x, _, phase in model.CHOICES))


def index_choices(model: Model) -> None:
    model.options = common.grouped(((x, phase), chosen) for (x, _, phase), chosen in model.chosen.items())


def _visits(model: Model, x: str, a: str, phase: str) -> Expr:
    return (model.gamma, model.beta)[PHASES.index(phase)][x, a]


def one_action(model: Model, x: str, phase: str) -> Expr:
    """Σ_a z(x,a) = 1, in each phase"""
    return sum(model.options[x, phase]) == 1


def only_if_chosen(model: Model, x: str, a: str, phase: str) -> Expr:
    """γ ≤ M z, and the same for β"""
    return _visits(model, x, a, phase) <= model.most_visits[x, a, phase] * model.chosen[x, a, phase]


def not_if_closed(model: Model) -> Expr:
    """Σ closed · (γ + β) ≤ 0"""
    visits = [(choice, _visits(model, *choice)) for choice in model.CHOICES]
    return common.weighted(model.closed, visits) <= 0 if visits else pyo.Constraint.Skip
