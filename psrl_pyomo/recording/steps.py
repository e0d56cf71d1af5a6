"""What an environment says at a step, in the forms that people have it."""

from collections.abc import Mapping
from typing import Any

from psrl_pyomo.errors import InputError
from psrl_pyomo.portable.interface import MASK_NAMES
from psrl_pyomo.recording.recorder import is_flagged

Step = tuple[Any, Any, Any, Any, Any]


def unpacked(returned: Any) -> Step:
    """Safety-Gymnasium puts a safety cost third. It goes into the info, unless that calls the step unsafe already."""
    if len(returned) == 5:
        return returned
    if len(returned) != 6:
        raise InputError(
            "`step` must return (observation, reward, terminated, truncated, info), or those with a safety cost "
            "after the reward. Correct it."
        )
    observation, reward, cost, terminated, truncated, info = returned
    in_info = (info or {}).get("cost")
    if in_info is None or not is_flagged({"cost": in_info}) or is_flagged({"cost": cost}):
        info = {**(info or {}), "cost": cost}
    return observation, reward, terminated, truncated, info


def action_mask(env: Any, observation: Any, info: Any) -> Any:
    """From the info, the observation or the method `action_masks`. None if there is none."""
    for holder in (info, observation):
        if not isinstance(holder, Mapping):
            continue
        for name in MASK_NAMES:
            if holder.get(name) is not None:
                return holder[name]
    while env is not None and not callable(getattr(env, "action_masks", None)):
        env = getattr(env, "env", None)
    return None if env is None else env.action_masks()


def needed_mask(env: Any, observation: Any, info: Any) -> Any:
    """Without one, the policy would play otherwise than where it is deployed."""
    if (mask := action_mask(env, observation, info)) is None:
        raise InputError("the policy reads an action mask, and none is found. Put it in the info, as `action_mask`.")
    return mask
