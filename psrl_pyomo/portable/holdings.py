"""What a user's policy holds. It is noted as the policy is loaded, and put back before each episode."""

import logging
import operator
import os
import random
import sys
import sysconfig
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cache, partial
from inspect import ismemberdescriptor
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

from psrl_pyomo.errors import InputError

ABSENT, IMMUTABLE_TYPE = object(), 1 << 8
MAX_HELD = 200_000  # Objects. Any beyond these are not put back.
LIBRARY_FOLDERS = tuple({sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")})
REMEMBERS = (
    "it keeps something from one episode to the next that cannot be put back, or something else has changed what it "
    "reads. Put its memory in a class, which is made anew for each episode, and leave the rest as it was loaded."
)


class Place(NamedTuple):
    """Somewhere that can change. `put_back` is None if it can only be watched."""

    is_same: Callable[[], bool]
    put_back: Callable[[], Any] | None


class Holdings:
    """All that some objects can reach, but for libraries' code and environments. Random `generators` run on.

    What is `shared` with the calling program is put back only where the policy's own calls were seen to change it, as
    the program's own changes must never be undone.
    """

    def __init__(self, *roots: Any, shared: bool = False) -> None:
        self.generators: list[Any] = []
        self.shared, self._places, self._own, self._calls = shared, list[Place](), set[int](), 0
        pending, seen = deque(roots), dict[int, Any]()  # It keeps them alive, so that no id is used twice.
        while pending and len(seen) < MAX_HELD:
            item = pending.popleft()
            if not isinstance(item, str | bytes | int | float | None) and id(item) not in seen:
                seen[id(item)] = item
                pending += self._note(item)

    def changed(self) -> list[int]:
        return [at for at, place in enumerate(self._places) if not place.is_same()]

    def restore(self) -> None:
        for at in self.changed():
            if (put_back := self._places[at].put_back) is None or (self.shared and at not in self._own):
                raise InputError(REMEMBERS)
            put_back()

    def watching(self, call: Callable[..., Any], *arguments: Any) -> Any:
        """Call the policy, and now and then see what it changes. That is needed only if it is `shared`."""
        self._calls += 1
        if self._calls > 64 and self._calls & (self._calls - 1):
            return call(*arguments)
        before = self.changed()
        try:
            return call(*arguments)
        finally:
            self._own.update(set(self.changed()).difference(before))

    def _note(self, item: Any) -> Iterable[Any]:
        """Note the places in one object, and give the objects that it holds."""
        if _is_generator(item):
            self.generators.append(item)
        elif isinstance(item, FunctionType):
            return self._note_function(item)
        elif isinstance(item, MethodType):
            return item.__func__, item.__self__
        elif isinstance(item, partial):
            return item.func, item.args, item.keywords
        elif isinstance(item, type):
            module = getattr(sys.modules.get(str(item.__module__)), "__dict__", {})
            if not item.__flags__ & IMMUTABLE_TYPE and _is_users(module):
                names = [name for name in vars(item) if not name.startswith("_abc")]
                return [*item.__bases__, *self._note_names(item, names, vars(item).get)]
        elif _is_kind(item, "numpy", "ndarray") and not item.dtype.hasobject:
            if item.flags.writeable:
                saved, content = item.copy(), item.tobytes()
                self._places.append(Place(lambda: item.tobytes() == content, lambda: item.__setitem__(..., saved)))
        elif _is_kind(item, "torch", "Tensor"):
            copy = item.detach().clone()
            self._places.append(Place(lambda: copy.equal(item), lambda: item.detach().copy_(copy)))
        elif isinstance(item, Iterator) and not hasattr(item, "close"):
            mark = repr(item), operator.length_hint(item)
            self._places.append(Place(lambda: mark == (repr(item), operator.length_hint(item)), None))
        elif not isinstance(item, ModuleType | logging.Logger) and not is_environment(item):
            return [*self._note_contents(item), *self._note_attributes(item)]
        return ()

    def _note_contents(self, item: Any) -> Iterable[Any]:
        if isinstance(item, tuple | frozenset):
            return item
        if not isinstance(item, dict | list | deque | set):
            return ()
        values: Callable[[], Any] = item.values if isinstance(item, dict) else lambda: item
        saved, content = list(values()), list(item.items() if isinstance(item, dict) else item)

        def put_back() -> None:
            item.clear()
            if isinstance(item, dict):
                for key, value in content:  # A Counter's `update` would count the pairs.
                    item[key] = value
            else:
                (item.update if isinstance(item, set) else item.extend)(content)

        def is_same() -> bool:
            if isinstance(item, set):
                return item == set(saved)
            return len(item) == len(saved) and all(map(operator.is_, values(), saved))

        self._places.append(Place(is_same, put_back))
        return saved

    def _note_attributes(self, item: Any) -> Iterable[Any]:
        own = getattr(item, "__dict__", None)
        if isinstance(own, dict) and "_np_random" in own:  # A Gymnasium space makes its generator on first use.
            getattr(item, "np_random", None)
        kinds = [kind for kind in type(item).__mro__ if "__slots__" in vars(kind)]
        slots = [name for kind in kinds for name in vars(kind) if ismemberdescriptor(getattr(type(item), name, None))]
        inner = [getattr(item, name) for name in ("__func__", "__self__", "fget") if hasattr(type(item), name)]
        return [type(item), own, *inner, *self._note_names(item, slots, partial(getattr, item))]

    def _note_function(self, function: FunctionType) -> Iterator[Any]:
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # It is empty.
                yield from self._note_names(cell, ["cell_contents"], partial(getattr, cell))
        yield from (function.__defaults__, function.__kwdefaults__, function.__dict__)
        if _is_users(function.__globals__):
            names = {name for code in codes_within(function.__code__) for name in code.co_names}
            spaces = [function.__globals__]
            for space in spaces:
                for value in self._note_names(space, sorted(names), space.get):
                    if isinstance(value, ModuleType) and _is_users(vars(value)):
                        spaces += [vars(value)] * all(vars(value) is not one for one in spaces)
                    yield value

    def _note_names(self, holder: Any, names: Iterable[str], get: Callable[[str, Any], Any]) -> list[Any]:
        def put_back(name: str, value: Any) -> None:
            if isinstance(holder, dict):
                holder.pop(name) if value is ABSENT else holder.update({name: value})
            else:
                delattr(holder, name) if value is ABSENT else setattr(holder, name, value)

        def is_same(name: str, value: Any) -> bool:
            return get(name, ABSENT) is value

        found = [(name, get(name, ABSENT)) for name in names]
        self._places += [Place(partial(is_same, *one), partial(put_back, *one)) for one in found]
        return [value for _, value in found]


def is_environment(item: Any) -> bool:
    kind = type(item)
    return hasattr(kind, "step") and hasattr(kind, "reset") and hasattr(item, "action_space")


def codes_within(code: CodeType) -> Iterator[CodeType]:
    yield code
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from codes_within(inner)


def in_library(file: str | Path) -> bool:
    """Say whether a file is Python's own, or lies in a folder into which packages were installed."""
    folders = (*LIBRARY_FOLDERS, *(place + os.sep for place in sys.path if place and _has_packages(place)))
    return str(file).startswith(folders) or "site-packages" in str(file)


@cache
def _has_packages(folder: str) -> bool:
    return Path(folder).resolve() != Path.cwd() and any(Path(folder).glob("*.dist-info"))


def _is_users(space: Mapping[str, Any]) -> bool:
    """Say whether a module's globals are the user's. A notebook's have no file."""
    name = str(space.get("__name__"))
    if name == "__main__" or name.startswith("psrl_user_"):
        return True
    is_known = name.partition(".")[0] in (*sys.builtin_module_names, "psrl_pyomo")
    return not is_known and not in_library(space.get("__file__") or "")


def _is_kind(item: Any, module: str, name: str) -> bool:
    return isinstance(item, getattr(sys.modules.get(module), name, ()))


def _is_generator(item: Any) -> bool:
    kinds = (("numpy.random", "Generator"), ("numpy.random", "RandomState"), ("torch", "Generator"))
    return isinstance(item, random.Random) or any(_is_kind(item, *kind) for kind in kinds)
