"""Families of policies to search over. Each gives a policy for any point, and 0 is where the search starts."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from psrl_pyomo.mdp import CorrectedPolicy, FunctionPolicy, Playable, Range, Search, System
from psrl_pyomo.mdp.corrections import action_ends, output_count, readings_of
from psrl_pyomo.numerics.arrays import Floats
from psrl_pyomo.recording.episodes import Trajectory

MAX_WEIGHTS = 20_000  # Single episodes say too little of more.
MAX_OFF_CENTRE = 5.0  # A reading that is far from 0 is scaled by no more than this many times its spread.
CHOICE_SCALE = 3.0  # So that the first samples overrule a few of the base's choices.
MAX_HALF_RANGE = 100.0  # Times the usual action. A wider range only stands for no limit.
WIDE_RANGE = 100.0  # A positive gain whose ends are this many times apart is searched by its logarithm.


class Family(Protocol):
    size: int

    def policy(self, point: Floats) -> Playable: ...


@dataclass
class Survey:
    """Sums over some episodes of one policy, from which a correction takes its units."""

    episodes: int = 0
    steps: int = 0
    sums: dict[str, list[float]] = field(default_factory=dict)

    def add(self, path: Trajectory) -> None:
        if not path.actions:
            return
        seen, played = (
            np.array(list(map(readings_of, rows)), dtype=float) for rows in (path.observations, path.actions)
        )
        self.episodes, self.steps = self.episodes + 1, self.steps + len(played)
        found = {"readings": seen[:-1], "squares": seen[:-1] ** 2, "ends": seen[-1:], "action_squares": played**2}
        self.sums = {key: (self.sums.get(key, 0.0) + rows.sum(axis=0)).tolist() for key, rows in found.items()}

    def units(self) -> tuple[Floats, Floats, Floats]:
        """Each reading's centre and scale, and the usual size of each entry of an action.

        The centre is where episodes end, so that a change of gain leaves the arrival alone.
        """
        mean, squares, actions = (
            np.divide(self.sums[key], self.steps) for key in ("readings", "squares", "action_squares")
        )
        centre = np.divide(self.sums["ends"], self.episodes)
        spread, size = np.sqrt(np.maximum(squares - mean**2, 0) + (mean - centre) ** 2), np.sqrt(squares)
        varies = spread > 1e-6 * size
        scale = np.where(varies, size.clip(spread, MAX_OFF_CENTRE * spread), np.where(size > 0, size, 1.0))
        return centre, scale, np.sqrt(actions)

    def state(self) -> dict[str, Any]:
        return asdict(self)


def reading_count(space: Mapping[str, Any]) -> float:
    """NaN unless they are all numbers."""
    if "parts" not in space:
        return math.prod(space["shape"]) if space else math.nan
    return sum(map(reading_count, space["parts"].values() if isinstance(space["parts"], Mapping) else space["parts"]))


class Corrections:
    """Linear corrections to one policy."""

    @staticmethod
    def obstacle(system: System) -> str | None:
        readings, actions = reading_count(system.interface["observations"]), system.interface["actions"]
        if math.isnan(readings):
            return "its observations are not all numbers"
        if "shape" not in actions:
            return "its actions are not one array of numbers or of choices"
        if (weights := int(readings + 1) * output_count(actions, system.chooses)) > MAX_WEIGHTS:
            return f"a correction would have {weights:,} weights, and the search goes up to {MAX_WEIGHTS:,}"
        return None

    def __init__(self, system: System, base: Playable, survey: Survey, masked: bool) -> None:
        actions, (self._centre, self._scale, usual) = system.interface["actions"], survey.units()
        if system.chooses:
            reach = np.full(output_count(actions, chooses=True), CHOICE_SCALE)
        else:
            low, high = action_ends(actions)
            usual = np.where(usual > 0, usual, 1.0)
            reach = np.where((high - low) / 2 <= MAX_HALF_RANGE * np.maximum(usual, 1), (high - low) / 2, 3 * usual)
        self._reach = reach[:, None] / math.sqrt(len(self._scale) + 1)
        self._shape = len(reach), len(self._scale) + 1
        self._base, self._actions = base, actions
        self._chooses, self._masked = system.chooses, masked and system.chooses
        self.size = math.prod(self._shape)

    def policy(self, point: Floats) -> Playable:
        table = point.reshape(self._shape) * self._reach
        weights = table[:, :-1] / self._scale
        offsets = table[:, -1] - weights @ self._centre
        return CorrectedPolicy(self._base, weights, offsets, self._actions, self._chooses, self._masked)


class Gains:
    """A user's controller, from its stated start, or from the gains of a `base` that it made."""

    def __init__(self, search: Search, base: Playable) -> None:
        self._controller: FunctionPolicy = search.controller
        known, self._ranges = gains_of(base, self._controller.reference) or {}, dict[str, Range]()
        for name, (start, low, high) in search.parameters.items():
            self._ranges[name] = Range(min(max(known.get(name, start), low), high), low, high)
        self.size = len(self._ranges)

    def policy(self, point: Floats) -> Playable:
        moves = zip(self._ranges.items(), point.tolist(), strict=True)
        return replace(self._controller, gains={name: _moved(one, by) for (name, one), by in moves})


def gains_of(policy: Playable, reference: str) -> Mapping[str, Any] | None:
    """Those of its heaviest part that this controller made."""
    parts = sorted(policy.parts, key=lambda part: -part.weight)
    made = (one for one, _, _ in parts if isinstance(one, FunctionPolicy) and one.reference == reference)
    return next((one.gains for one in made if one.gains), None)


def _moved(gain: Range, by: float) -> float:
    """By a share of its range. It bounces off the ends, as the search could not find its way back from beyond them."""
    if gain.low == gain.high:
        return gain.start
    by_logarithm = 0 < gain.low * WIDE_RANGE <= gain.high
    start, low, high = map(math.log, gain) if by_logarithm else gain
    share = 1 - abs(((start - low) / (high - low) + by) % 2 - 1)
    value = low + share * (high - low)
    return min(max(math.exp(value) if by_logarithm else value, gain.low), gain.high)
