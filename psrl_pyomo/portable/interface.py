"""A system's observations and actions in plain data, and holding readings against them.

A space is `{"shape", "low", "high", "dtype"}` for numbers, `{"parts": ...}` with a dict or a list of spaces, or `{}` if
nothing is known of it. `low` and `high` have a number for each entry, or one for all.
"""

import itertools
import math
from collections.abc import Mapping
from typing import Any

from psrl_pyomo.errors import InputError

SINGLE_PRECISION = 1e-6  # A bound may have been rounded by this much.
NO_MASK = "this policy reads the action mask. Give it at each step, as in `act(observation, mask)`."


def flat(value: Any) -> list[Any]:
    """All of the entries of an array, or of lists, tuples and dicts within one another."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        value = [value[key] for key in sorted(value)]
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


def check_reading(reading: Any, space: Mapping[str, Any], name: str = "observation") -> None:
    """No bound covers what a policy does with a reading that the system never gives."""
    if reading is None:
        raise InputError(f"the reading `{name}` is missing.")
    if "parts" in space:
        parts = space["parts"]
        for key, part in parts.items() if isinstance(parts, Mapping) else enumerate(parts):
            check_reading(_part(reading, key), part, f"{name}[{key!r}]")
        return
    values = flat(reading)
    if space and len(values) != (size := math.prod(space["shape"])):
        raise InputError(f"`{name}` has {len(values)} reading(s), and the system gives {size}.")
    lows, highs = (itertools.cycle(space.get(end, [edge])) for end, edge in (("low", -math.inf), ("high", math.inf)))
    for place, (value, low, high) in enumerate(zip(values, lows, highs, strict=False)):
        if fault := _fault(value, low, high, space):
            raise InputError(f"the reading `{name}{f'[{place}]' if len(values) > 1 else ''}` {fault}.")


def _part(reading: Any, key: Any) -> Any:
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
    return f"is {value:g}, which is not a whole number" if is_whole(space) and value != int(value) else None
