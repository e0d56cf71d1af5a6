"""What a user's policy holds. It is noted as the policy is loaded, and put back before each episode."""

import gc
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
from itertools import chain, islice
from pathlib import Path
from types import CodeType, FunctionType, GeneratorType, MethodType, ModuleType
from typing import Any, NamedTuple

from psrl_pyomo.errors import InputError

ABSENT, IMMUTABLE_TYPE = object(), 1 << 8
FEW_PLACES = 100
MAX_HELD = 200_000  # Objects. Any beyond these are not put back.
LIBRARY_FOLDERS = tuple({sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")})
REMEMBERS = (
    "it keeps something from one episode to the next that cannot be put back, or something else has changed what it "
    "reads. Put its memory in a class, which is made anew for each episode, and leave the rest as it was loaded."
)


class Content:
    """A copy of an array or a tensor, or a mark of an iterator. It is compared by value, and all else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def equals(self, other: "Content") -> bool:
        return bool(self.value.equal(other.value) if hasattr(self.value, "equal") else self.value == other.value)


class Place(NamedTuple):
    """Somewhere that can change. `write` is None if it can only be watched."""

    read: Callable[[], list[Any]]
    write: Callable[[list[Any]], Any] | None


def _same(one: list[Any], other: list[Any]) -> bool:
    if len(one) == 1 == len(other) and isinstance(one[0], Content):
        return one[0].equals(other[0])
    return len(one) == len(other) and all(map(operator.is_, one, other))


class Holdings:
    """All that some objects can reach, but for libraries' code and environments. Random `generators` run on.

    What is `shared` with the calling program is put back only if it is as the policy's own calls left it, as the
    program's own changes must never be undone.
    """

    def __init__(self, *roots: Any, shared: bool = False) -> None:
        self.generators: list[Any] = []
        self._caches: list[Any] = []
        self.shared, self._places, self._calls = shared, list[Place](), 0
        self._left: dict[int, list[Any]] = {}  # By place: what the policy's calls have left there.
        self.episode: dict[int, list[Any]] = {}  # The one whose state is in place.
        pending, seen = deque(roots), dict[int, Any]()  # It keeps them alive, so that no id is used twice.
        while pending and len(seen) < MAX_HELD:
            item = pending.popleft()
            if not isinstance(item, str | bytes | int | float | None) and id(item) not in seen:
                seen[id(item)] = item
                pending += self._note(item)
        self._saved = [place.read() for place in self._places]

    def changed(self) -> dict[int, list[Any]]:
        """Give what is now in each place that differs from how it was loaded."""
        return {at: now for at, place in enumerate(self._places) if not _same(now := place.read(), self._saved[at])}

    def restore(self) -> None:
        for cached in filter(_may_remember, self._caches):
            cached.cache_clear()
        self.turn_to({})

    def turn_to(self, episode: dict[int, list[Any]]) -> None:
        """Put the places as one episode left them, and keep how the last one did. A new one is empty."""
        if not (found := self.changed()) and not (episode or self.episode or self._left):  # A policy with no memory.
            self.episode = episode
            return
        for at, now in found.items():
            if self._places[at].write is None or (self.shared and not _same(now, self._left.get(at, self._saved[at]))):
                raise InputError(REMEMBERS)
        self.episode.clear()
        self.episode.update(found)
        self.episode, wanted = episode, {at: episode.get(at, self._saved[at]) for at in (*self._left, *found, *episode)}
        for at, state in wanted.items():
            if (write := self._places[at].write) is not None and (at in found or at in episode):
                write(state)
        self._left = wanted if self.shared else {}

    def watching(self, call: Callable[..., Any], *arguments: Any) -> Any:
        """Call a `shared` policy, and see what it changes. All of a large one is looked at only now and then."""
        self._calls += 1
        is_due = len(self._places) <= FEW_PLACES or self._calls <= 16 or not self._calls & (self._calls - 1)
        places = range(len(self._places)) if is_due else list(self._left)
        expected = [(at, self._left.get(at, self._saved[at])) for at in places]
        untouched = [(at, before) for at, before in expected if _same(self._places[at].read(), before)]
        try:
            return call(*arguments)
        finally:
            after = ((at, before, self._places[at].read()) for at, before in untouched)
            self._left |= {at: now for at, before, now in after if not _same(now, before)}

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
                self._places.append(Place(lambda: [Content(item.tobytes())], partial(_write_array, item)))
        elif _is_kind(item, "numpy", "ndarray"):
            self._places.append(Place(lambda: list(item.flat), partial(_write_objects, item)))
            return item.flat
        elif hasattr(type(item), "cache_clear"):
            return self._note_cache(item)
        elif _is_kind(item, "torch", "Tensor"):
            copy = item.detach()
            self._places.append(
                Place(lambda: [Content(item.detach().clone())], lambda saved: copy.copy_(saved[0].value))
            )
        elif isinstance(item, GeneratorType) or (isinstance(item, Iterator) and not hasattr(item, "close")):
            self._places.append(Place(lambda: [Content(_progress(item))], None))
            return item.gi_frame.f_locals.values() if isinstance(item, GeneratorType) and item.gi_frame else ()
        elif not isinstance(item, ModuleType | logging.Logger) and not _is_environment(item):
            return [*self._note_contents(item), *self._note_attributes(item)]
        return ()

    def _note_cache(self, cached: Any) -> list[Any]:
        """A `functools.cache` with no arguments holds one object, which is made now so that it can be put back."""
        with suppress(Exception):  # It takes arguments, or else the policy's own call will show the fault.
            if not cached.__wrapped__.__code__.co_argcount:
                return [cached.__dict__, cached()]
        self._caches.append(cached)
        return [cached.__dict__]

    def _note_contents(self, item: Any) -> Iterable[Any]:
        if isinstance(item, dict):
            self._places.append(Place(lambda: [*item, *item.values()], partial(_write_dict, item)))
            return item.values()
        if isinstance(item, list | deque | set):
            read = partial(sorted, item, key=id) if isinstance(item, set) else partial(list, item)
            fill = item.update if isinstance(item, set) else item.extend
            self._places.append(Place(read, lambda saved: (item.clear(), fill(saved))))
        return item if isinstance(item, list | deque | set | tuple | frozenset) else ()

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
                    is_module = isinstance(value, ModuleType) and _is_users(vars(value))
                    if is_module and all(vars(value) is not one for one in spaces):
                        spaces.append(vars(value))
                    yield value

    def _note_names(self, holder: Any, names: list[str], get: Callable[[str, Any], Any]) -> list[Any]:
        def read() -> list[Any]:
            return [get(name, ABSENT) for name in names]

        def write(saved: list[Any]) -> None:
            for name, now, value in zip(names, read(), saved, strict=True):
                if now is not value and isinstance(holder, dict):
                    holder.pop(name) if value is ABSENT else holder.update({name: value})
                elif now is not value:
                    delattr(holder, name) if value is ABSENT else setattr(holder, name, value)

        values = read()
        if names:
            self._places.append(Place(read, write))
        return values


def _write_array(array: Any, saved: list[Any]) -> None:
    array[...] = sys.modules["numpy"].frombuffer(saved[0].value, array.dtype).reshape(array.shape)


def _write_objects(array: Any, saved: list[Any]) -> None:
    for at, value in enumerate(saved):
        array.flat[at] = value


def _may_remember(cached: Any) -> bool:
    """Say whether a cache holds a container, an array or an object of the user's. A library's model may stay."""
    held = [one for one in gc.get_referents(cached) if one is not cached.__dict__ and one is not cached.__wrapped__]
    table = next((one for one in reversed(held) if type(one) is dict), {})
    return any(
        isinstance(one, list | dict | set | deque)
        or _is_kind(one, "numpy", "ndarray")
        or _is_users(getattr(sys.modules.get(type(one).__module__), "__dict__", {}))
        for one in islice(chain((one for one in held if one is not table), table.values()), FEW_PLACES)
    )


def _write_dict(table: dict[Any, Any], saved: list[Any]) -> None:
    table.clear()
    for key, value in zip(saved, saved[len(saved) // 2 :], strict=False):  # A Counter's `update` would count them.
        table[key] = value


def _progress(iterator: Any) -> Any:
    """Give what shows how far an iterator has got."""
    if (frame := getattr(iterator, "gi_frame", None)) is not None:
        return frame.f_lasti, [one for one in frame.f_locals.values() if isinstance(one, int | float | str)]
    return repr(iterator), operator.length_hint(iterator)


def _is_environment(item: Any) -> bool:
    """Tell an environment from an agent, which may have `step`, `reset` and spaces too."""
    kind = type(item)
    is_agent = hasattr(kind, "act") or hasattr(kind, "predict") or callable(item)
    return hasattr(kind, "step") and hasattr(kind, "reset") and not is_agent and hasattr(item, "action_space")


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
