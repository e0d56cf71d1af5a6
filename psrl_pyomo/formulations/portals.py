"""The data that each model's DataPortal carries."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from psrl_pyomo.errors import InputError
from psrl_pyomo.formulations.entropy import entropy_nlp
from psrl_pyomo.formulations.extended import extended_lp
from psrl_pyomo.formulations.formulation import Edits, Formulation, Values
from psrl_pyomo.formulations.known import known_lp
from psrl_pyomo.formulations.replay import replay_lp
from psrl_pyomo.formulations.weights import weights_lp
from psrl_pyomo.mdp.kernel import Kernel
from psrl_pyomo.mdp.phases import phases_of
from psrl_pyomo.mdp.space import Floats, Ints, Mask, Space
from psrl_pyomo.mdp.task import Task
from psrl_pyomo.safety.paper.radii import Moves, Radii

SCALAR = [None]


@dataclass(frozen=True)
class Caps:
    """For some pairs: rising numbers of entries, by tier, beyond each of which a larger share of the walkers fails."""

    pairs: Ints
    entries: Floats
    shortfall: Floats

    def failures(self, demand: Floats) -> float:
        """The walkers that run out, for each pair's demand."""
        return float(np.diff(self.shortfall, prepend=0) @ np.maximum(demand[self.pairs] - self.entries, 0).sum(axis=1))

    def data(self, space: Space) -> dict[str, dict]:
        names, last = [space.pairs[pair] for pair in self.pairs.tolist()], len(self.shortfall) - 1
        width = {
            (*name, str(tier + 1)): entries
            for tier, row in enumerate(np.diff(self.entries, axis=0).tolist())
            for name, entries in zip(names, row, strict=True)
            if entries
        }
        tiers = [*width, *((*name, str(last + 1)) for name in names)]
        return {
            "CAPPED": {None: names},
            "TIERS": {None: tiers},
            "entries": dict(zip(names, self.entries[0].tolist(), strict=True)),
            "width": width,
            "shortfall": {tier: float(self.shortfall[int(tier[2]) - 1]) for tier in tiers},
        }


def _task_data(task: Task) -> dict[str, dict]:
    space = task.space
    return {
        "LIVING": {None: space.names(space.living)},
        "UNSAFE": {None: space.names(space.unsafe)},
        "AFTER_STATES": {None: space.names(space.acting & space.recoverable)},
        "PAIRS": {None: space.pairs},
        "start": dict(zip(space.names(task.start > 0), task.start[task.start > 0].tolist(), strict=True)),
    }


def _known_data(task: Task, kernel: Kernel, costs: Floats, hazard: Floats, usable: Mask) -> dict[str, dict]:
    pairs, phases = task.space.pairs, phases_of(task.space)
    blocked = np.flatnonzero(~usable)
    early = blocked < phases.n_before
    return _task_data(task) | {
        "MOVES": {None: kernel.moves},
        "BLOCKED_BEFORE": {None: [pairs[pair] for pair in phases.choice_pair[blocked[early]]]},
        "BLOCKED_AFTER": {None: [pairs[pair] for pair in phases.choice_pair[blocked[~early]]]},
        "probability": dict(zip(kernel.moves, kernel.probability.tolist(), strict=True)),
        "cost": {pair: cost for pair, cost in zip(pairs, costs.tolist(), strict=True) if cost},
        "hazard": {pair: risk for pair, risk in zip(pairs, hazard.tolist(), strict=True) if risk},
    }


def known_formulation(task: Task, kernel: Kernel, costs: Floats, usable: Mask, edits: Edits) -> Formulation:
    """The known-model LP. Only p varies, for sweeps. `usable` has the choices that are not blocked."""
    return Formulation(known_lp(), _known_data(task, kernel, costs, kernel.hazard, usable), {"p": SCALAR}, edits)


def replay_formulation(
    task: Task, kernel: Kernel, costs: Floats, hazard: Floats, usable: Mask, caps: Caps, t_max: float, edits: Edits
) -> Formulation:
    fixed = _known_data(task, kernel, costs, hazard, usable) | {"t_max": {None: t_max}}
    fixed |= caps.data(task.space)
    return Formulation(
        replay_lp(), fixed, dict.fromkeys(("p", "per_walker", "cost_weight", "risk_weight"), SCALAR), edits
    )


def proposal_formulation(task: Task, pattern: Kernel, edits: Edits) -> Formulation:
    """The known-model LP on any kernel with the entries of `pattern`."""
    fixed = _task_data(task) | {
        "MOVES": {None: pattern.moves},
        "BLOCKED_BEFORE": {None: []},
        "BLOCKED_AFTER": {None: []},
    }
    by_pair = dict.fromkeys(("cost", "hazard", "bonus"), task.space.pairs)
    varying: dict[str, Any] = {"probability": pattern.moves, **by_pair, "p": SCALAR, "t_max": SCALAR}
    return Formulation(known_lp(estimated=True), fixed, varying, edits)


def extended_formulation(moves: Moves, *, entropy: bool, bonus_scale: float, edits: Edits) -> Formulation:
    """The extended LP or the entropy NLP."""
    task = moves.task
    if task.t_max is None:
        raise InputError("the paper's learners need `t_max`, a bound on the mean episode length. Add it.")
    if task.baseline_risk is None:
        raise InputError("the paper's learners need a baseline's risk. Add `baseline_risk` to the problem.")
    if not task.p - task.baseline_risk > 1e-6 * task.p:
        raise InputError(
            f"the baseline's risk is known only to be at most {task.baseline_risk:.6g}, which leaves no room "
            f"under p = {task.p:g}. Give a smaller `baseline_risk`, or a safer baseline."
        )
    if entropy and task.eta >= task.t_max:
        raise InputError(f"eta is {task.eta:g}, which is not below t_max = {task.t_max:g}. Lower it.")
    scalars = {name: getattr(task, name) for name in ("p", "baseline_risk", "t_max", "eta")}
    fixed = _task_data(task) | {"MOVES": {None: moves.names}, "bonus_scale": {None: bonus_scale}}
    fixed |= {name: {None: value} for name, value in scalars.items()}
    varying: dict[str, Any] = {"cost": task.space.pairs, **dict.fromkeys(("count", "estimate", "radius"), moves.names)}
    return Formulation(entropy_nlp() if entropy else extended_lp(), fixed, varying, edits)


def extended_values(radii: Radii, costs: Floats) -> Values:
    return {"cost": costs, "count": radii.count, "estimate": radii.estimate, "radius": radii.radius}


def weights_formulation(places: int, p: float) -> Formulation:
    arms = [f"arm{number}" for number in range(places)]
    varying: dict[str, Any] = dict.fromkeys(("score", "bound", "floor", "ceiling"), arms)
    return Formulation(weights_lp(), {"ARMS": {None: arms}, "p": {None: p}}, varying)
