"""Wrappers that would mislead a problem's `unsafe` function."""

import dis
from typing import Any

from psrl_pyomo.errors import InputError
from psrl_pyomo.mdp import FunctionPolicy

# By the place of the function's argument: its name, Gymnasium's wrapper, and the switch of `VecNormalize`.
RESCALED = (("observation", "NormalizeObservation", "norm_obs"), ("reward", "NormalizeReward", "norm_reward"))


def refuse_rescaled(env: Any, judge: FunctionPolicy) -> None:
    """A threshold in the system's own units would never be crossed by numbers that are scaled and clipped."""
    while env is not None:
        kind = type(env).__name__
        for place, (what, wrapper, switch) in enumerate(RESCALED):
            if (kind == wrapper or (kind == "VecNormalize" and getattr(env, switch))) and _reads(judge.function, place):
                raise InputError(
                    f"{kind} rescales the {what}, which {judge.reference} reads to find accidents. Judge by the info, "
                    "or play the plain environment and let the policy rescale its own input."
                )
        env = _wrapped(env)


def _wrapped(env: Any) -> Any:
    """The next environment inwards, or None. `getattr` would not do, as a wrapper may pass it on."""
    own = getattr(env, "__dict__", {})
    return next((own[name] for name in ("vector", "venv", "env") if name in own), None)


def _reads(function: Any, place: int) -> bool:
    """True unless its code is seen not to use that argument."""
    code = getattr(function, "__code__", None)
    if code is None or hasattr(function, "__self__") or code.co_argcount <= place:
        return True
    used = [one.argval if isinstance(one.argval, tuple) else (one.argval,) for one in dis.get_instructions(code)]
    return any(code.co_varnames[place] in names for names in used)
