"""The known-model LP over occupation measures.

H is the living states, U the unsafe ones and μ the start. γ(x,a) counts expected visits before the first unsafe state,
and β(x,a) from it on. β exists only if some unsafe state has actions. The policy is `before` ∝ γ and `after` ∝ β. The
hazard κ(x,a) is Σ_{y∈U} P(x,a,y). Pairs that the start cannot reach, or after which the episode may never end, are held
at 0.

`known_lp(estimated=True)` is the certified learner's proposal. Its `probability`, `cost` and `hazard` change between
solves, its `exploration_bonus` is Σ γ · `bonus`, and it has the extended LP's `length_limit`.
"""

import pyomo.environ as pyo

from psrl_pyomo.models import common
from psrl_pyomo.models.common import Expr, Model, add_budgets, add_limits

PHASES = ("before", "after")


def known_lp(*, estimated: bool = False, deterministic: bool = False) -> pyo.AbstractModel:
    """Build the linear program for the cheapest policy with risk at most p, given the transition probabilities.

    Args:
        estimated: Whether to build the certified learner's proposal: the same equations, on probabilities, costs and
            hazards that change between solves, with an exploration bonus and a limit on the episode's length.
        deterministic: Whether to allow only one action at each state, which makes it a MILP.

    Returns:
        A new Pyomo `AbstractModel`, with no data. `data_portal` gives its data, as "known", "proposal" or "pure".
    """
    model = pyo.AbstractModel(name="proposal_lp" if estimated else "pure_milp" if deterministic else "known_lp")
    add_known_flows(model, estimated=estimated)
    add_risk_limit(model)
    add_limits(model, estimated=estimated)
    add_budgets(model)
    if deterministic:
        add_purity(model)
    if estimated:
        add_exploration(model)
    common.add_objective(model, exploration_bonus if estimated else None)
    return model


def add_risk_limit(model: Model) -> None:
    model.risk = pyo.Expression(rule=risk)
    model.risk_limit = pyo.Constraint(rule=risk_limit)


def add_exploration(model: Model) -> None:
    """Add the data of `exploration_bonus`, and a limit on the episode's length, so no loop collects it for ever."""
    model.bonus = pyo.Param(model.PAIRS, mutable=True, within=pyo.Any, doc="b")
    model.t_max = pyo.Param(mutable=True, within=pyo.Any)
    model.length_limit = pyo.Constraint(rule=common.length_limit)


def add_known_flows(model: Model, *, estimated: bool = False) -> None:
    """Add the data, the variables and the flow equations."""
    common.add_task(model)
    model.MOVES = pyo.Set(dimen=3, doc="(state, action, next state) of positive probability")
    model.BLOCKED_BEFORE = pyo.Set(dimen=2, doc="Pairs that no policy which ends can play, by phase")
    model.BLOCKED_AFTER = pyo.Set(dimen=2)
    model.p = pyo.Param(mutable=True, within=pyo.Any)
    model.probability = pyo.Param(model.MOVES, mutable=estimated, within=pyo.Any, doc="P")
    absent = pyo.Param.NoValue if estimated else 0.0
    model.cost = pyo.Param(model.PAIRS, mutable=estimated, within=pyo.Any, default=absent, doc="c")
    model.hazard = pyo.Param(model.PAIRS, mutable=estimated, within=pyo.Any, default=absent, doc="κ")
    common.add_occupation(model)
    model.block_pairs = pyo.BuildAction(rule=block_pairs)
    model.index_flows = pyo.BuildAction(rule=index_flows)
    common.add_flow_equations(model)


def block_pairs(model: Model) -> None:
    """Hold blocked pairs at 0. A loop that the start never feeds, or that never ends, could lower the objective."""
    for visits, blocked in ((model.gamma, model.BLOCKED_BEFORE), (model.beta, model.BLOCKED_AFTER)):
        for pair in blocked:
            visits[pair].setub(0)


def index_flows(model: Model) -> None:
    moves = list(model.probability.sparse_items())

    def arriving(visits: dict[tuple[str, str], Expr]) -> list[tuple[str, tuple[Expr, Expr]]]:
        return [(y, (share, visits[x, a])) for (x, a, y), share in moves if (x, a) in visits]

    model.flows = common.Flows(model, arriving(dict(model.gamma.items())), arriving(dict(model.beta.items())))


def risk(model: Model) -> Expr:
    """Σ γ κ"""
    return common.weighted(model.hazard, model.gamma.items())


def risk_limit(model: Model) -> Expr:
    """risk ≤ p"""
    return model.risk <= model.p


def exploration_bonus(model: Model) -> Expr:
    """Σ γ b"""
    return common.weighted(model.bonus, model.gamma.items())


def add_purity(model: Model) -> None:
    """Allow one action at each state, in each phase.

    `known_lp(deterministic=True)` adds a binary `chosen` for each action that has a rival, in each phase. So the action
    may still depend on the step, and on whether an unsafe state has been reached.

    M bounds the visits of every pure policy that ends, meets the limits, and is no dearer than the best one known. It
    is the least of three bounds. One is an LP's most visits in all. One is the gap to the dual bound over the pair's
    reduced cost. The third serves for loops that cost nothing: a pure policy that ends has a way out that repeats no
    state, and takes it with at least the product of the states' least probabilities.
    """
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
