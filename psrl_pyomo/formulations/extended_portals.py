"""The data of the extended LP and the entropy NLP, in full and by columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from psrl_pyomo.errors import InputError
from psrl_pyomo.formulations.columns import restricted_model
from psrl_pyomo.formulations.common import Model
from psrl_pyomo.formulations.entropy import entropy_nlp
from psrl_pyomo.formulations.extended import extended_lp
from psrl_pyomo.formulations.formulation import Edits, Formulation, Values
from psrl_pyomo.formulations.portals import SCALAR, limit_values, task_data, with_limit_shares
from psrl_pyomo.mdp import Kernel, Space, TableTask
from psrl_pyomo.numerics.arrays import Floats, Ints
from psrl_pyomo.safety.paper.radii import Moves, Radii

MAX_SPLIT_VARIABLES = 250_000
OFFERED = ("baseline_before", "baseline_after", "pair_visits", "radius_scale")  # No shipped row reads them.


@dataclass(frozen=True)
class Inputs:
    """What one solve is given. `radii` has `radius_scale` in it already, and `visits` is N(x,a)."""

    radii: Radii
    costs: Floats
    visits: Floats
    radius_scale: float
    bonus_scale: float

    @property
    def estimate(self) -> Kernel:
        moves = self.radii.moves
        return Kernel(moves.task.space, moves.pair, moves.target, self.radii.estimate)


@dataclass(frozen=True)
class Columns:
    """A kernel for each of `pairs`: its `shares`, and its `spread` at each of the first `reach` states of `order`."""

    after: bool
    order: Ints
    pairs: Ints
    shares: Kernel
    spread: Floats
    reach: Ints


def all_moves(task: TableTask, episodes: int) -> Moves:
    if (size := task.support.n_moves * (1 + task.space.recoverable)) > MAX_SPLIT_VARIABLES:
        raise InputError(
            f"the full extended model of {task.name!r} would have {size:,} variables, and the limit is "
            f'{MAX_SPLIT_VARIABLES:,}. Give `support` to list what can happen at each pair, or use `route="columns"` '
            'or the certified learner (`algorithm="certified"`), which stay sparse.'
        )
    return Moves(task, episodes)


def baseline_leaves_room(task: TableTask) -> bool:
    return task.baseline_risk is not None and task.p - task.baseline_risk > 1e-6 * task.p


def require_constants(task: TableTask, *, entropy: bool) -> None:
    if task.t_max is None:
        raise InputError("the paper's learners need `t_max`, a bound on the mean episode length. Add it.")
    if task.baseline_risk is None:
        raise InputError("the paper's learners need a baseline's risk. Add `baseline_risk` to the problem.")
    if not baseline_leaves_room(task):
        raise InputError(
            f"the baseline's risk is known only to be at most {task.baseline_risk:.6g}, which leaves no room "
            f"under p = {task.p:g}. Give a smaller `baseline_risk`, or a safer baseline."
        )
    if entropy and task.eta >= task.t_max:
        raise InputError(f"eta is {task.eta:g}, which is not below t_max = {task.t_max:g}. Lower it.")


def _bound(
    shipped: Model, task: TableTask, bonus_scale: float, fixed: dict[str, Any], varying: dict[str, Any], edits: Edits
) -> Formulation:
    """With the data of the parts that both forms share. A user's own model need not take what is only offered."""
    pairs, scalars = task.space.pairs, {name: getattr(task, name) for name in ("p", "baseline_risk", "t_max", "eta")}
    fixed = task_data(task) | fixed | {name: {None: value} for name, value in scalars.items()}
    fixed["bonus_scale"] = {None: bonus_scale}
    if (baseline := task.baseline_table) is not None:
        for name, table in (("baseline_before", baseline.before), ("baseline_after", baseline.after)):
            fixed[name] = {pair: share for pair, share in zip(pairs, table.tolist(), strict=True) if share}
    varying = {"cost": pairs, **varying, "pair_visits": pairs, "radius_scale": SCALAR}
    for name in OFFERED:
        if edits.model is not None and edits.model.find_component(name) is None:
            fixed.pop(name, None)
            varying.pop(name, None)
    return with_limit_shares(shipped, task, fixed, varying, edits)


def shared_values(inputs: Inputs) -> dict[str, Floats]:
    values = {"cost": inputs.costs, "pair_visits": inputs.visits, "radius_scale": np.array([inputs.radius_scale])}
    task = inputs.radii.moves.task
    return values | limit_values(task, inputs.estimate.expect) if task.limits else values


def full_formulation(moves: Moves, *, entropy: bool, bonus_scale: float, edits: Edits) -> Formulation:
    varying = dict.fromkeys(("count", "estimate", "radius"), moves.names)
    shipped = entropy_nlp() if entropy else extended_lp()
    return _bound(shipped, moves.task, bonus_scale, {"MOVES": {None: moves.names}}, varying, edits)


def full_values(inputs: Inputs) -> Values:
    radii = inputs.radii
    return shared_values(inputs) | {"count": radii.count, "estimate": radii.estimate, "radius": radii.radius}


def restricted_formulation(
    inputs: Inputs, pool: Sequence[Columns], *, entropy: bool, edits: Edits, listed: Ints
) -> Formulation:
    """`listed` has the keys of unseen moves that the user's constraints name."""
    radii, task = inputs.radii, inputs.radii.moves.task
    names = [f"order{number}" for number in range(len(pool))]
    fixed: dict[str, Any] = {
        "pair_hazard": dict(zip(task.space.pairs, radii.hazard.tolist(), strict=True)),
        "pair_radius": dict(zip(task.space.pairs, radii.total.tolist(), strict=True)),
        "AFTER_ORDERS": {None: [name for name, columns in zip(names, pool, strict=True) if columns.after]},
        **_column_data(task.space, dict(zip(names, pool, strict=True))),
    }
    if edits:
        kernel = inputs.estimate.listing(listed)
        fixed["MOVES"] = {None: kernel.moves}
        fixed["estimate"] = dict(zip(kernel.moves, kernel.probability.tolist(), strict=True))
    return _bound(_restricted_model(entropy), task, inputs.bonus_scale, fixed, {}, edits)


@cache
def _restricted_model(entropy: bool) -> Model:
    return restricted_model(with_entropy=entropy)


def _column_data(space: Space, pool: dict[str, Columns]) -> dict[str, dict]:
    pairs, states = space.pairs, space.states
    names, links = list[Any](), list[Any]()
    share, spread, unit = dict[Any, float](), dict[Any, float](), dict[Any, float]()
    for name, columns in pool.items():
        names += [(*pairs[pair], name) for pair in columns.pairs.tolist()]
        entries = zip(columns.shares.moves, columns.shares.probability.tolist(), strict=True)
        share |= {(x, a, name, y): value for (x, a, y), value in entries}
        if not (feeds := (columns.spread > 0) & (columns.reach > 0)).any():
            continue
        order, ends = [states[state] for state in columns.order.tolist()], np.unique(columns.reach[feeds]).tolist()
        scale = float(np.sqrt(np.median(columns.spread[feeds])))
        links += [(order[end - 1], name) for end in ends]
        for begin, end in zip([0, *ends], ends, strict=False):
            unit |= {(y, name, order[end - 1]): scale for y in order[begin:end]}
        fed = (part[feeds].tolist() for part in (columns.pairs, columns.reach, columns.spread / scale))
        spread |= {(*pairs[pair], name, order[end - 1]): value for pair, end, value in zip(*fed, strict=True)}
    sets = {"COLUMNS": names, "LINKS": links, "SHARES": list(share), "FEEDS": list(spread), "SERVED": list(unit)}
    return {name: {None: members} for name, members in sets.items()} | {"share": share, "spread": spread, "unit": unit}
