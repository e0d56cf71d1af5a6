"""Changes to a model, for `--customize examples/limits.py:NAME` on the `paper` problem."""

import pyomo.environ as pyo


def ration(model: pyo.ConcreteModel) -> None:
    """Play action 1 at state 3 at most 0.3 times an episode, on average."""
    model.ration = pyo.Constraint(expr=model.gamma["3", "1"] <= 0.3)


def no_bonus(model: pyo.ConcreteModel) -> None:
    model.exploration_bonus.set_value(0)
