"""Build the shipped problems that come in any size, as `NAME:SIZE`."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from psrl_pyomo.errors import InputError

Document = dict[str, Any]
ARRIVAL, PLAYBACK = {"fast": 0.9, "slow": 0.1}, 0.8
DEMAND = (0.3, 0.2, 0.2, 0.2, 0.05, 0.05)
DAYS, DELIVERY, UNIT_COST, HOLDING, PRICE = 7, 4, 2, 1, 8


def streaming(size: int) -> Document:
    """A buffer of `size` packets starts half full, and must not run empty. The fast channel costs 1 a step."""
    transitions = []
    for level in range(1, size + 1):
        for channel, arrival in ARRIVAL.items():
            up, down = arrival * (1 - PLAYBACK), (1 - arrival) * PLAYBACK
            after = defaultdict[str, float](float)
            for change, chance in ((1, up), (-1, down), (0, 1 - up - down)):
                packets = min(level + change, size)
                after[str(packets) if packets else "stalled"] += chance
            transitions += _with_ending(str(level), channel, after, "played", 1 / size)
    levels = [str(level) for level in range(1, size + 1)]
    return {
        "start": str(size // 2),
        "goal": ["played"],
        "unsafe": ["stalled"],
        "p": 0.1,
        "t_max": size,
        "transitions": transitions,
        "costs": [[level, "fast", 1] for level in levels],
        "baseline": [[level, channel, share] for level in levels for channel, share in (("fast", 0.9), ("slow", 0.1))],
    }


def inventory(size: int) -> Document:
    """A shop with room for `size` items orders each morning, and must not turn a customer away."""
    transitions, costs = [], []
    # The source's six chances, spread over the demands from 0 to `size`.
    demands = np.diff(np.interp(np.linspace(0, len(DEMAND), size + 2), range(len(DEMAND) + 1), np.cumsum([0, *DEMAND])))
    for stock in range(size + 1):
        for order in range(size + 1 - stock):
            shelf, after = stock + order, defaultdict[str, float](float)
            for demand, chance in enumerate(demands.tolist()):
                after[str(shelf - demand) if demand <= shelf else "sold-out"] += chance
            transitions += _with_ending(str(stock), str(order), after, "closed", 1 / DAYS)
            sales = sum(chance * min(demand, shelf) for demand, chance in enumerate(demands.tolist()))
            bought = DELIVERY + UNIT_COST * order if order else 0
            costs.append([str(stock), str(order), bought + HOLDING * shelf - PRICE * sales])
    return {
        "start": "0",
        "goal": ["closed"],
        "unsafe": ["sold-out"],
        "p": 0.05,
        "t_max": DAYS,
        "transitions": transitions,
        "costs": costs,
        "baseline": [[str(stock), str(size - stock), 1] for stock in range(size + 1)],
    }


def _with_ending(state: str, action: str, after: dict[str, float], goal: str, ending: float) -> list[list[Any]]:
    """List a pair's transitions, with a chance of ending first that bounds the mean length by its inverse."""
    return [[state, action, goal, ending], *([state, action, y, chance * (1 - ending)] for y, chance in after.items())]


@dataclass(frozen=True)
class Family:
    build: Callable[[int], Document]
    default: int
    sizes: range  # On a smaller one, the baseline may not be safe.


FAMILIES = {"streaming": Family(streaming, 10, range(6, 100_001)), "inventory": Family(inventory, 5, range(2, 101))}


def family_member(name: str) -> Document | None:
    """Build the problem of this name, or give None if it is of no family."""
    stem, colon, size = name.partition(":")
    if (family := FAMILIES.get(stem)) is None:
        return None
    if colon and not (size.isdecimal() and int(size) in family.sizes):
        raise InputError(
            f"{name}: give a size from {family.sizes[0]} to {family.sizes[-1]:,}, as in {stem}:{family.default}."
        )
    return {"name": f"{stem}-{int(size)}" if colon else stem, **family.build(int(size or family.default))}
