"""A system's observations and actions in plain data, and holding readings against them.

A space is `{"shape", "low", "high", "dtype"}` for numbers, `{"parts": ...}` with a dict or a list of spaces, or `{}` if
nothing is known of it. `low` and `high` have a number for each entry, or one for all.
"""

import itertools
import math
from collections.abc import Mapping
from typing import Any

from psrl_pyomo.errors import InputError

MASK_NAMES = ("action_mask", "action_masks")
SINGLE_PRECISION = 1e-6  # A bound may have been rounded by this much.
NO_MASK = "this policy reads the action mask. Give it at each step, as in `act(observation, mask)`."


def flat(value: Any) -> list[Any]:
    """All of the entries of an array, or of lists, tuples and dicts within one another."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        value = [
            value[key] for key in sorted(value, key=lambda key: (0, key) if isinstance(key, int) else (1, str(key)))
        ]
    if isinstance(value, list | tuple):
        return [entry for part in value for entry in flat(part)]
    return [value]


def is_whole(space: Mapping[str, Any]) -> bool:
    return not space.get("dtype", "float").startswith("float")


def with_null_ends(space: Mapping[str, Any]) -> dict[str, Any]:
    """JSON has no infinity, so a stored policy has None there."""
    return {**space, **{end: [one if math.isfinite(one) else None for one in space[end]] for end in ("low", "high")}}


def with_infinite_ends(space: Mapping[str, Any]) -> dict[str, Any]:
    edges = {"low": -math.inf, "high": math.inf}
    return {**space, **{end: [edge if one is None else one for one in space[end]] for end, edge in edges.items()}}


def check_reading(reading: Any, space: Mapping[str, Any], ranges: bool = False, name: str = "observation") -> None:
    """Refuse a reading that would fail a trial. Environments stray outside their `ranges`, and trials let them."""
    if reading is None:
        raise InputError(f"the reading `{name}` is missing.")
    if "parts" in space:
        parts = space["parts"]
        for key, part in parts.items() if isinstance(parts, Mapping) else enumerate(parts):
            check_reading(part_of(reading, key), part, ranges, f"{name}[{key!r}]")
        return
    values = flat(reading)
    if space and len(values) != (size := math.prod(space["shape"])):
        raise InputError(f"`{name}` has {len(values)} reading(s), and the system gives {size}.")
    ends = space if ranges else {}
    lows, highs = (itertools.cycle(ends.get(end, [edge])) for end, edge in (("low", -math.inf), ("high", math.inf)))
    for place, (value, low, high) in enumerate(zip(values, lows, highs, strict=False)):
        if fault := _fault(value, low, high, space):
            raise InputError(f"the reading `{name}{f'[{place}]' if len(values) > 1 else ''}` {fault}.")


def part_of(reading: Any, key: Any) -> Any:
    """Give a part by its place or its key, which a stored space has as text. None if it is missing."""
    if isinstance(reading, Mapping) and key not in reading:
        return next((part for own, part in reading.items() if str(own) == key), None)
    try:
        return reading[key]
    except (LookupError, TypeError):
        return None


def _fault(value: Any, low: float, high: float, space: Mapping[str, Any]) -> str | None:
    if value is None:
        return "is missing"
    if not isinstance(value, int | float):
        return f"is {value!r:.40}, which is no number" if space else None
    if not math.isfinite(value):
        return f"is {value}, which is not finite"
    slack = 0 if is_whole(space) else SINGLE_PRECISION * abs(value)
    if not low - slack <= value <= high + slack:
        return f"is {value:g}, which is out of its range, from {low:g} to {high:g}"
    is_broken = math.isfinite(low) and is_whole(space) and value != int(value)
    return f"is {value:g}, which is not a whole number" if is_broken else None


def fitted_action(output: Any, space: Mapping[str, Any] | None, mask: Any = None) -> Any:
    """A model's output for one observation. Scores give the best allowed action, and a Box's actions are clipped."""
    import numpy as np  # Any such model has loaded it already.

    if not space or "shape" not in space:
        raise InputError("its output can only be fitted to a known Discrete or Box of actions. Wrap it in a function.")
    values, size = np.ravel(output), math.prod(space["shape"])
    if values.dtype.kind in "OU":
        return values.tolist()[0]  # An action's name.
    if not np.isfinite(values).all():
        raise InputError(f"it gave {values.tolist()!r:.60}, which is not finite.")
    low, high = space["low"], space["high"]
    if is_whole(space) and size == 1 < len(values):
        if high[0] - low[0] + 1 not in (len(values), math.inf):
            raise InputError(f"it gives {len(values)} scores, and there are {high[0] - low[0] + 1:g} actions.")
        values = low[0] + np.argmax(values if mask is None else np.where(flat(mask), values, -np.inf), keepdims=True)
    if len(values) != size or (is_whole(space) and (values != values.round()).any()):
        raise InputError(f"it gave {values.tolist()!r:.60}, which is no action. Wrap it in a function.")
    action = (values if is_whole(space) else values.clip(low, high)).astype(space["dtype"])
    return action.reshape(space["shape"]) if space["shape"] else action.item()
