"""A step as a user's own loop reports it."""

import math
from typing import Any

from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.numbers import parse_number


def read_step(step: Any) -> tuple[Any, Any, Any, float]:
    """Its state, action, next state and cost. A cost that is not given is NaN."""
    if isinstance(step, str) or not hasattr(step, "__len__") or len(step) not in (3, 4):
        raise InputError(f"{step!r} is not (state, action, next_state), with or without a cost.")
    state, action, target, *rest = step
    return state, action, target, math.nan if not rest or rest[0] is None else parse_number(rest[0])
