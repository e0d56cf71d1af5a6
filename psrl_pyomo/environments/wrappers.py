"""Seeing what an environment did inside its wrappers, which may skip its steps or change its values.

A flag in the info counts at any depth, and at every step that was taken inside. An `unsafe` function judges each of
those steps too. If the wrappers change a value that it reads, the problem must say under `[environment]` which it
means: `judge = "inner"` for the environment's own values, or `judge = "outer"` for those that the wrappers give. An
environment that runs in other processes cannot be seen into, and needs `judge = "outer"`.
"""

import dis
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import wraps
from importlib.metadata import PackageNotFoundError, version
from types import ModuleType
from typing import Any

from psrl_pyomo.errors import ContradictionError, InputError
from psrl_pyomo.mdp import FunctionPolicy
from psrl_pyomo.portable.holdings import is_environment
from psrl_pyomo.recording.recorder import BadStep, is_flagged, is_true
from psrl_pyomo.recording.steps import Step, unpacked
from psrl_pyomo.recording.systems import alike, kept

SAY_JUDGE = (
    'Under `[environment]`, say `judge = "inner"` if it means the environment\'s own values, or `judge = "outer"` if '
    "it means those that the wrappers give."
)


def is_a_vector(env: Any) -> bool:
    return hasattr(env, "num_envs") and any(
        hasattr(env, name) for name in ("single_action_space", "step_async", "reset_infos")
    )


def _inner(env: Any) -> list[Any]:
    """Give the environment that a wrapper holds, or a vector's slots."""
    own = getattr(env, "__dict__", {})
    for held in (*(own[name] for name in ("slots", "env", "venv", "envs") if name in own), *own.values()):
        envs = held if isinstance(held, list) else [held]
        if envs and is_environment(envs[0]) and envs[0] is not env:
            return envs[:1] if "slots" in getattr(envs[0], "__dict__", {}) else envs
    return []


def layers(env: Any) -> list[Any]:
    """List an environment and all within it, outermost first."""
    found, seen = [env], {id(env)}
    for layer in found:
        found += (inner := [one for one in _inner(layer) if id(one) not in seen])
        seen.update(map(id, inner))
    return found


def package_versions(env: Any) -> dict[str, str]:
    """Give the version of each package that defines a layer, or that such a layer's module imports."""
    names = {"gymnasium", "numpy"}
    for kind in {kind for layer in layers(env) for kind in type(layer).__mro__}:
        for value in [
            sys.modules.get(kind.__module__),
            *getattr(sys.modules.get(kind.__module__), "__dict__", {}).values(),
        ]:
            name = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__dict__", {}).get("__module__")
            names.add(str(name).partition(".")[0])
    versions = {}
    for name in sorted(names - {*sys.stdlib_module_names, "psrl_pyomo", "None"}):
        with suppress(PackageNotFoundError, ValueError):
            versions[name] = version(name)
    return versions


class Inside:
    """Listens to the `step` of each layer under the outermost. `own` turns what a vector gives into its slot's."""

    def __init__(self, env: Any, judge: str | None) -> None:
        self._env, self._judge, self._layers = env, judge, layers(env)
        self._infos, self._steps, self.first = list[Any](), list[Step](), None
        innermost = self._layers[-1]
        if hasattr(innermost, "processes") and is_a_vector(innermost) and judge != "outer":
            raise InputError(
                "its slots run in other processes, so nothing shows whether wrappers there skip steps or change "
                'values. Give a single environment. Only if none does, say `judge = "outer"` under `[environment]`.'
            )
        self.is_wrapped = len(self._layers) > 1
        for layer in self._layers[1:] if self.is_wrapped else ():
            is_vector = is_a_vector(layer)
            if not is_vector or not _inner(layer):
                self._listen(layer, not _inner(layer), is_vector)

    def _listen(self, layer: Any, is_innermost: bool, is_vector: bool) -> None:
        step, reset = layer.step, layer.reset

        def heard_step(action: Any) -> Any:
            returned = step(action)
            with suppress(InputError, TypeError):  # An older interface, which a wrapper translates.
                observation, reward, over, cut, info = self._env.own_step(returned) if is_vector else unpacked(returned)
                self._infos.append(info := dict(info or {}))  # A wrapper may change it in place.
                if is_innermost:
                    self._steps.append((kept(observation), reward, over, cut, info))
            return returned

        @wraps(reset)  # Gymnasium reads its signature.
        def heard_reset(*arguments: Any, **keys: Any) -> Any:
            returned = reset(*arguments, **keys)
            if self.first is None and isinstance(returned, tuple):
                self.first = kept(self._env.own(returned[0]) if is_vector else returned[0])
            return returned

        layer.step = heard_step
        if is_innermost:
            layer.reset = heard_reset

    def begin(self) -> None:
        """Call it before `reset`. Steps that a wrapper takes in resetting count with the first."""
        self._infos, self._steps, self.first = [], [], None

    def flagged_step(self, action: Any) -> Step:
        """Take a step, whose info says that it was unsafe if any layer said so."""
        *returned, info = unpacked(self._env.step(action))
        flags = [flag for one in self._infos if (flag := _flag(one)) is not None]
        self._infos, self._steps = [], []
        if flags and (outer := _flag(info or {})) is not True and (outer is None or any(flags)):
            info = {**(info or {}), "unsafe": any(flags)}
        return *returned, info

    def judging(self, unsafe: FunctionPolicy, judge: Callable[..., Any]) -> Callable[..., Any]:
        """Give a judge of the outermost layer's steps that sees the innermost's, or refuses if it is not clear how."""
        reads = [name for place, name in enumerate(("observation", "reward")) if _reads(unsafe.function, place)]

        def refuse(why: str) -> None:
            raise ContradictionError(
                f"its wrappers {why}, which {unsafe.reference} reads to find accidents. {SAY_JUDGE}"
            )

        def verdicts(observation: Any, reward: float, info: Mapping[str, Any], terminated: bool) -> list[Any]:
            steps, self._infos, self._steps = self._steps, [], []
            if self._judge == "outer" and reads and len(steps) > 1:
                raise ContradictionError(
                    f"its wrappers skip steps, which {unsafe.reference} must judge too. Let it read the environment's "
                    'own values, with `judge = "inner"`.'
                )
            if self._judge is None and steps:
                for name, inner, outer in (
                    ("observation", steps[-1][0], observation),
                    ("reward", steps[-1][1], reward),
                ):
                    if name in reads and not alike(inner, outer):
                        refuse(f"change the {name}")
            inside = (judge(seen, float(own), {**info, **said}, bool(over)) for seen, own, over, _, said in steps)
            if self._judge == "inner" and steps:
                return list(inside)
            *skipped, last = inside if steps and not (self._judge == "outer" and reads) else [None]
            outside = judge(observation, reward, info, terminated)
            if self._judge is None and is_true(last) and not is_true(outside):
                refuse("change the info or the ending")
            return [*skipped, outside]

        def verdict(*step: Any) -> Any:
            given = [one for one in verdicts(*step) if one is not None]
            return any(map(is_true, given)) if given else None

        return verdict

    def first_observation(self, outer: Any) -> Any:
        return self.first if self._judge == "inner" and self.first is not None else outer


def _flag(info: Mapping[str, Any]) -> bool | None:
    with suppress(BadStep, TypeError, ValueError):
        return is_flagged(info)
    return None


def _reads(function: Any, place: int) -> bool:
    """Say whether a function may use an argument. It does, unless its code is seen not to."""
    code = getattr(function, "__code__", None)
    if code is None or hasattr(function, "__self__") or code.co_argcount <= place:
        return True
    used = [one.argval if isinstance(one.argval, tuple) else (one.argval,) for one in dis.get_instructions(code)]
    return any(code.co_varnames[place] in names for names in used)
