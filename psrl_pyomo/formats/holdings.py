"""What a user's policy holds between episodes: its generators, and any other state."""

import hashlib
import random
import sys
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from psrl_pyomo.formats.callables import codes_within, slot_values
from psrl_pyomo.formats.local_files import is_installed
from psrl_pyomo.mdp import Playable
from psrl_pyomo.numerics.generators import SHARED, Generator
from psrl_pyomo.portable.interface import flat

DEPTH, MAX_ITEMS, MAX_OBJECTS, MAX_ENTRIES = 7, 200, 20_000, 1_000_000


def _held_by(policy: Playable) -> Iterator[Any]:
    level: list[Any] = [one.function for one in policy.functions]
    level += [one.agent.policy for one in policy.functions if one.agent.lasts]
    seen: dict[int, Any] = {}  # It keeps them alive, so that no id is used twice.
    for _ in range(DEPTH):
        level = [item for item in {id(item): item for item in level}.values() if id(item) not in seen][:MAX_OBJECTS]
        seen |= {id(item): item for item in level}
        yield from level
        level = [part for item in level for part in islice(_parts(item), MAX_ITEMS)]


def _is_users(module: Any) -> bool:
    if getattr(module, "__name__", "") == "__main__":  # Under a profiler or a debugger, its file is that tool's.
        return True
    file = getattr(module, "__dict__", {}).get("__file__")
    return file is not None and (module.__name__.startswith("psrl_user_") or not is_installed(file))


def _parts(item: Any) -> Iterable[Any]:
    if isinstance(item, Generator | np.ndarray | str | bytes | int | float):
        return ()
    if isinstance(item, FunctionType):
        return _function_parts(item)
    if isinstance(item, MethodType):
        return item.__func__, item.__self__
    if isinstance(item, partial):
        return item.func, item.args, item.keywords
    if isinstance(item, list | tuple | deque):
        return list(islice(item, MAX_ITEMS))
    if isinstance(item, dict):
        return list(islice(item.values(), MAX_ITEMS))
    if isinstance(item, ModuleType):
        return [one for name, one in vars(item).items() if not name.startswith("__")] if _is_users(item) else ()
    if isinstance(item, type):
        return [*item.__bases__, *vars(item).values()] if _is_users(sys.modules.get(item.__module__)) else ()
    own = getattr(item, "__dict__", {})
    if "_np_random" in own:  # A Gymnasium space makes its generator on first use.
        getattr(item, "np_random", None)
    wrapped = [getattr(item, name, None) for name in ("__self__", "__func__") if hasattr(type(item), name)]
    return [type(item), *wrapped, *slot_values(item), *own.values()]


def _function_parts(function: FunctionType) -> Iterator[Any]:
    yield from (function.__defaults__, function.__kwdefaults__, function.__dict__)
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # It is empty.
            yield cell.cell_contents
    if _is_users(sys.modules.get(function.__module__)):
        names = (name for code in codes_within(function.__code__) for name in code.co_names)
        yield from (function.__globals__[name] for name in names if name in function.__globals__)


def _is_generator(item: Any) -> bool:
    if isinstance(item, Generator):
        return not isinstance(item, random.SystemRandom) and item not in SHARED
    return "torch" in sys.modules and isinstance(item, sys.modules["torch"].Generator)


def held_generators(policy: Playable) -> list[Any]:
    return list(filter(_is_generator, _held_by(policy)))


def held_state(policy: Playable) -> str:
    """A hash of what it holds, apart from its generators."""
    digest = hashlib.sha256()
    for item in _held_by(policy):
        if isinstance(item, str | int | float | np.generic | None):
            digest.update(repr(item).encode())
        elif isinstance(item, list | dict | set | deque):
            digest.update(str(len(item)).encode())
        elif isinstance(item, np.ndarray) or type(item).__name__ in ("Tensor", "ArrayImpl", "count"):
            shown = item.flat[:MAX_ENTRIES].tobytes() if isinstance(item, np.ndarray) else repr(item).encode()
            digest.update(shown)
    return digest.hexdigest()


def rounded_text(value: Any) -> str:
    """To six digits, as machines may differ in the last."""
    if isinstance(value, np.ndarray) and value.size > 1000:
        return hashlib.sha256(value.tobytes()).hexdigest()
    return " ".join(f"{one:.6g}" if isinstance(one, float) else str(one) for one in flat(value))
