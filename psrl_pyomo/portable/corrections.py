"""A stored linear correction, in plain Python."""

import itertools
import math
import sys
from collections.abc import Mapping, Sequence
from typing import Any

from psrl_pyomo.errors import InputError
from psrl_pyomo.portable.interface import flat, is_whole, with_infinite_ends


def outputs(policy: Mapping[str, Any], readings: Sequence[float]) -> list[float]:
    if len(readings) != (size := len(policy["weights"][0])):
        raise InputError(f"`observation` has {len(readings)} reading(s), and the system gives {size}.")
    return [
        math.fsum(weight * reading for weight, reading in zip(row, readings, strict=True)) + offset
        for row, offset in zip(policy["weights"], policy["offsets"], strict=True)
    ]


def corrected(policy: Mapping[str, Any], action: Any, scores: list[float], mask: Any) -> Any:
    space, entries = with_infinite_ends(policy["actions"]), []
    if policy["masked"]:
        scores = [score if allowed else -math.inf for score, allowed in zip(scores, flat(mask), strict=True)]
    left = iter(scores)
    for own, low, high in zip(flat(action), itertools.cycle(space["low"]), itertools.cycle(space["high"])):
        if policy["chooses"]:
            by_choice = {choice: next(left) + (choice == own) for choice in range(low, high + 1)}
            entries.append(max(by_choice, key=by_choice.__getitem__))
        else:
            entry = min(max(own + next(left), low), high)
            entries.append(round(entry) if is_whole(space) else entry)
    if space["shape"] and (numpy := sys.modules.get("numpy")) and isinstance(action, numpy.ndarray):
        return numpy.array(entries, space["dtype"]).reshape(space["shape"])
    return _shaped(entries, space["shape"])


def _shaped(entries: list[Any], shape: Sequence[int]) -> Any:
    if not shape:
        return entries[0]
    size = math.prod(shape[1:])
    return [_shaped(entries[first : first + size], shape[1:]) for first in range(0, len(entries), size)]
