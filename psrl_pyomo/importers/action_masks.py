"""The actions that an environment's masks allow in each state, as random walks find them."""

import time
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from psrl_pyomo.environments.gymnasium_spaces import value_name
from psrl_pyomo.errors import InputError, describe_exception
from psrl_pyomo.portable.interface import flat
from psrl_pyomo.recording.steps import action_mask, unpacked

WALKS, WALK_STEPS, WALK_SECONDS = 500, 200, 5.0


def allowed_actions(
    env: Any, actions: Mapping[str, Any], ended: Collection[str], notes: list[str]
) -> dict[str, list[str]]:
    """By state. Empty if there is no mask, or if masked actions can be played all the same, as in Taxi."""
    if action_mask(env, *env.reset(seed=0)) is None:
        return {}
    try:
        allowed, binds = _walk(env, actions, ended)
    except Exception as error:
        raise InputError(f"it raised {describe_exception(error)}, in a walk to read its action masks.") from error
    if not binds:
        notes.append(
            "It gives an action mask, but raised no error at a masked action, so all are kept. Edit `actions`."
        )
        return {}
    notes.append(
        f"It gives an action mask, which random walks read in {len(allowed):,} state(s). "
        "Take any others that it rules out from `actions`."
    )
    return {state: [one for one in actions if one in own] for state, own in allowed.items() if own}


def _walk(env: Any, actions: Mapping[str, Any], ended: Collection[str]) -> tuple[dict[str, set[str]], bool | None]:
    """What every mask at each state allowed, and whether a masked action raises an error, if one was tried."""
    allowed, binds, random = dict[str, set[str]](), None, np.random.default_rng(0)
    deadline = time.monotonic() + WALK_SECONDS
    for seed in range(WALKS):
        observation, info = env.reset(seed=seed)
        for _ in range(WALK_STEPS):
            mask, state = flat(action_mask(env, observation, info)), value_name(observation)
            own = [name for name, is_allowed in zip(actions, mask, strict=False) if is_allowed]
            if state in ended or not own or len(mask) != len(actions):
                break
            allowed[state] = allowed.get(state, set(own)) & set(own)
            if binds is None and len(own) < len(actions):
                binds = _raises(env, next(value for name, value in actions.items() if name not in own))
                break
            observation, _, terminated, truncated, info = unpacked(env.step(actions[own[random.integers(len(own))]]))
            if terminated or truncated:
                break
        if binds is False or time.monotonic() > deadline:
            break
    return allowed, binds


def _raises(env: Any, action: Any) -> bool:
    try:
        env.step(action)
    except Exception:
        return True
    return False
