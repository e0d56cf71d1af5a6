"""What a callable from Python holds: its code and its numbers."""

import ast
import hashlib
import linecache
import re
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import timedelta
from decimal import Decimal
from functools import lru_cache, partial
from pathlib import PurePath
from types import BuiltinFunctionType, CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import numpy as np

from psrl_pyomo.formats.local_files import is_installed

DEPTH = 5  # Objects within objects, as far as they are followed.


def callable_content(value: Any, by_bytecode: bool) -> Any:
    """Code goes by its text, which no version of Python changes. Earlier releases went `by_bytecode`, and saw less."""
    return _older_content(value, DEPTH) if by_bytecode else _content(value, DEPTH)


def _older_content(value: Any, depth: int) -> Any:
    if isinstance(value, str | int | float | None):
        return value
    if _is_numeric_array(value):
        return hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, type | ModuleType):
        return value.__name__
    return [_older_content(part, depth - 1) for part in _parts(value)] if depth else None


def _content(value: Any, depth: int) -> Any:
    if isinstance(value, str | int | float | None):
        return value
    if _is_numeric_array(value):
        return [hashlib.sha256(value.tobytes()).hexdigest(), str(value.dtype), value.shape]
    if isinstance(value, bytes | bytearray):
        return hashlib.sha256(value).hexdigest()
    if isinstance(value, range | slice | complex | Decimal | timedelta | PurePath | re.Pattern):
        return repr(value)
    if isinstance(value, ModuleType):
        return value.__name__
    if isinstance(value, CodeType) and len(texts := _code_text(value)) == 1:
        return texts
    if not depth:
        return None
    if isinstance(value, set | frozenset):
        return sorted((_content(item, depth - 1) for item in value), key=repr)
    if isinstance(value, type):
        return [value.__name__, [_content(member, depth - 1) for member in _class_members(value)]]
    further = [_content(part, depth - 1) for part in _further_parts(value)]
    if isinstance(value, CodeType | FunctionType | partial | MethodType | list | tuple):
        return [[_content(part, depth - 1) for part in _parts(value)], further]
    table = value if isinstance(value, dict | MappingProxyType) else getattr(value, "__dict__", {})
    values = [_content(item, depth - 1) for item in table.values()]
    # The pairs are sorted, as keys that came from a set have another order in each process.
    pairs = sorted(repr([_content(key, depth - 1), item]) for key, item in zip(table, values, strict=True))
    return [values, hashlib.sha256(repr(pairs).encode()).hexdigest(), further]


def _is_numeric_array(value: Any) -> bool:
    return isinstance(value, np.ndarray | np.generic) and value.dtype != object


def _parts(value: Any) -> Iterable[Any]:
    if isinstance(value, CodeType):
        return value.co_code.hex(), value.co_names, value.co_consts
    if isinstance(value, FunctionType):
        return value.__code__, value.__defaults__, *(cell.cell_contents for cell in value.__closure__ or ())
    if isinstance(value, partial):
        return value.func, value.args, value.keywords
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, list | tuple):
        return value
    return (value if isinstance(value, dict) else getattr(value, "__dict__", {})).values()


def _further_parts(value: Any) -> list[Any]:
    if isinstance(value, FunctionType):
        return [value.__kwdefaults__, value.__dict__]
    if isinstance(value, BuiltinFunctionType):
        return [value.__qualname__, value.__self__]
    if isinstance(value, np.ndarray):
        return [value.shape, *value.flat]
    if type(value).__name__ in ("Series", "DataFrame") and hasattr(value, "axes"):
        return [value.to_numpy(), *(axis.to_numpy() for axis in value.axes)]
    return [type(value).__qualname__, *slot_values(value), *_class_members(type(value))]


def _class_members(kind: type) -> Iterator[Any]:
    """The methods and constants that the user wrote, in this class and its bases."""
    for base in kind.__mro__:
        file = getattr(sys.modules.get(base.__module__), "__file__", None)
        is_library = is_installed(file) if file else base.__module__ in sys.builtin_module_names
        if is_library:
            continue
        for name, member in vars(base).items():
            member = member.fget if isinstance(member, property) else getattr(member, "__func__", member)
            if isinstance(member, FunctionType) and member.__code__.co_filename != "<string>":  # Not a dataclass's.
                yield member
            elif not name.startswith("__") and name != "_abc_impl":
                yield from (name, member)


def slot_values(value: Any) -> list[Any]:
    return [getattr(value, name, None) for name in getattr(type(value), "__slots__", ())]


def _code_text(code: CodeType) -> list[str]:
    """Of each definition that begins on its line. Unless that is just one, only its bytecode can tell it apart."""
    return _definitions("".join(linecache.getlines(code.co_filename))).get(code.co_firstlineno, [])


@lru_cache(maxsize=16)
def _definitions(source: str) -> dict[int, list[str]]:
    by_line = defaultdict(list)
    with suppress(SyntaxError):
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Lambda | ast.FunctionDef):
                line = min(part.lineno for part in [node, *getattr(node, "decorator_list", ())])
                by_line[line].append(ast.get_source_segment(source, node) or "")
    return by_line
