"""Making a Gymnasium environment, and naming what it shows in a problem's terms."""

import importlib
import itertools
import math
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from psrl_pyomo.environments.modules import load_as_written
from psrl_pyomo.environments.vectors import as_single
from psrl_pyomo.errors import InputError, describe_exception
from psrl_pyomo.formats.sources import local_module, module_search

MAX_MEMBERS = 1_000_000
FEISTEL_ROUNDS = 6


def make_environment(spec: Mapping[str, Any], folder: Path = Path()) -> Any:
    """The environment with a Gymnasium id, or from `module:factory` or `FILE.py:factory`, here or in `folder`."""
    try:
        import gymnasium
    except ImportError:
        raise InputError("this needs Gymnasium. Install it with `pip install gymnasium`.") from None
    name, args = spec["id"], spec.get("args", {})
    module, _, factory = name.rpartition(":")
    path = local_module(module, folder)
    module, folders = module_search(module, folder)
    places = list(map(str, folders))
    sys.path += places
    try:
        if path is not None:
            load_as_written(module, path)
        if module and factory.isidentifier() and hasattr(found := importlib.import_module(module), factory):
            return as_single(getattr(found, factory)(**args))
        return gymnasium.make(name, **args)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        cause = (
            str(error).rstrip(".")
            if isinstance(error, ImportError | gymnasium.error.Error)
            else describe_exception(error)
        )
        raise InputError(f"the environment {name!r} could not be made: {cause}. Check its id and args.") from error
    finally:
        for place in places:
            sys.path.remove(place)


def time_limit_of(spec: Mapping[str, Any]) -> int | None:
    """The steps after which an environment truncates, as far as that is known without running any user's code."""
    if limit := spec.get("args", {}).get("max_episode_steps") or spec.get("time_limit"):
        return limit if isinstance(limit, int) and limit > 0 else None
    try:
        from gymnasium import registry
    except ImportError:
        return None
    return getattr(registry.get(spec["id"]), "max_episode_steps", None)


def members(space: Any, role: str) -> list[Any]:
    """Every value of a discrete space."""
    from gymnasium import spaces

    parts: Sequence[Sequence[Any]]
    if isinstance(space, spaces.Discrete):
        parts = [range(int(space.start), int(space.start + space.n))]
    elif isinstance(space, spaces.MultiDiscrete):
        parts = [range(low, low + n) for low, n in zip(space.start.flat, space.nvec.flat, strict=True)]
    elif isinstance(space, spaces.MultiBinary):
        parts = [range(2)] * math.prod(space.shape)
    elif isinstance(space, spaces.Tuple):
        parts = [members(part, role) for part in space.spaces]
    elif isinstance(space, spaces.Dict):
        parts = [members(part, role) for part in space.spaces.values()]
    elif isinstance(space, spaces.Box) and space.dtype.kind in "iub" and space.is_bounded():
        parts = [range(int(low), int(high) + 1) for low, high in zip(space.low.flat, space.high.flat, strict=True)]
    else:
        raise InputError(
            f"the {role} space {space} is not discrete. Learn on it with the portfolio learner, or bin it."
        )
    if math.prod(part.stop - part.start if isinstance(part, range) else len(part) for part in parts) > MAX_MEMBERS:
        raise InputError(f"the {role} space has over {MAX_MEMBERS:,} values, which is the limit. Merge some.")
    if isinstance(space, spaces.Discrete):
        return list(parts[0])
    values = itertools.product(*parts)
    if isinstance(space, spaces.Tuple):
        return list(values)
    if isinstance(space, spaces.Dict):
        return [dict(zip(space.spaces, value, strict=True)) for value in values]
    return [np.array(value, dtype=space.dtype).reshape(space.shape) for value in values]


def value_name(value: Any) -> str:
    """`3` for a number, and `14_10_0` for several. A dict's values go in the order of their keys."""
    value = [value[key] for key in sorted(value, key=str)] if isinstance(value, Mapping) else value
    if isinstance(value, tuple | list) or np.ndim(value):
        return "_".join(map(value_name, value))
    return str(int(value))


class ResetSeeds:
    """A seed for each episode, by a keyed permutation of 32 bits.

    Many environments take no more, and random ones that short would soon repeat. Nor may they go up in even steps, as a
    simulator may take `seed % N`.
    """

    def __init__(self, seed: int) -> None:
        self._keys = np.random.SeedSequence([seed, 3]).generate_state(FEISTEL_ROUNDS, np.uint64).tolist()

    def __call__(self, episode: int) -> int:
        left, right = divmod(episode % 2**32, 2**16)
        for key in self._keys:
            mixed = (right ^ key) * 0x9E3779B97F4A7C15 % 2**64
            left, right = right, left ^ ((mixed ^ mixed >> 32) * 0xBF58476D1CE4E5B9 % 2**64 >> 48)
        return left << 16 | right
