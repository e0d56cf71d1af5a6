"""What a callable from Python holds: its code and its numbers."""

import ast
import hashlib
import inspect
import linecache
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from decimal import Decimal
from functools import lru_cache, partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

DEPTH = 5  # Objects within objects, as far as they are followed.


def callable_content(value: Any, by_bytecode: bool, depth: int = DEPTH) -> Any:
    """Code goes by its text, which no version of Python changes. Earlier releases went `by_bytecode`, and saw less."""
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
        digest = hashlib.sha256(value.tobytes()).hexdigest()
        return digest if by_bytecode else [digest, str(value.dtype), value.shape]
    if isinstance(value, set | frozenset) and not by_bytecode:
        return sorted((callable_content(item, by_bytecode, depth - 1) for item in value), key=repr) if depth else None
    if isinstance(value, type | ModuleType):
        return value.__name__
    if isinstance(value, CodeType) and not by_bytecode and len(texts := _code_text(value)) == 1:
        return texts
    parts = list(_parts(value))
    if not by_bytecode:
        parts += _further_parts(value)
    return [callable_content(part, by_bytecode, depth - 1) for part in parts] if depth else None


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
        return [value.__kwdefaults__]
    if isinstance(value, bytes | bytearray):
        return [hashlib.sha256(value).hexdigest()]
    if isinstance(value, range | slice | complex | Decimal):
        return [repr(value)]
    if isinstance(value, np.ndarray):
        return [value.shape, *value.flat]
    keys = value if isinstance(value, dict) else getattr(value, "__dict__", {})
    own_call = inspect.getattr_static(type(value), "__call__", None)
    parts = [type(value).__qualname__, *keys, *slot_values(value)]
    if isinstance(own_call, FunctionType):
        parts.append(own_call)
    return parts


def slot_values(value: Any) -> list[Any]:
    return [getattr(value, name, None) for name in getattr(type(value), "__slots__", ())]


def codes_within(code: CodeType) -> Iterator[CodeType]:
    yield code
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from codes_within(inner)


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
