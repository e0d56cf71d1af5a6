"""The user's functions that a problem names: where each is, and a fingerprint of its code."""

import hashlib
import json
from pathlib import Path
from typing import Any

from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.text import read_text
from psrl_pyomo.mdp.system import UserFunctions
from psrl_pyomo.mdp.task import Problem

IN_PYTHON = "<python>"  # Stands for an object that only the calling program has.


def fingerprint(document: Any) -> str:
    return hashlib.sha256(json.dumps(document, sort_keys=True).encode()).hexdigest()[:16]


def split_reference(reference: str) -> tuple[Path, str]:
    file, _, name = reference.rpartition(":")
    if not file.endswith(".py") or not name.isidentifier():
        raise InputError(f"{reference!r} does not name Python code. Write it as FILE.py:NAME.")
    return Path(file), name


def is_reference(value: Any) -> bool:
    return callable(value) or (isinstance(value, str) and ".py:" in value)


def reference_of(function: Any) -> Any:
    """What a file holds in its place."""
    return (
        f"{IN_PYTHON}{getattr(function, '__qualname__', type(function).__name__)}" if callable(function) else function
    )


def located_reference(problem: Problem, reference: str) -> str:
    """With its file's path, which is beside the problem or else in the working folder."""
    if reference.startswith(IN_PYTHON):
        raise InputError(
            f"{reference} was given from Python, and only that program has it. Give the problem as it did."
        )
    path, name = split_reference(reference)
    beside = Path(problem.source).parent / path
    return f"{beside if beside.is_file() else path}:{name}"


def function_key(problem: Problem, function: Any) -> list[str] | None:
    """Its reference and its fingerprint, without running anything."""
    if function is None:
        return None
    if not callable(function):
        return [function, fingerprint(read_text(split_reference(located_reference(problem, function))[0]))]
    code, closure = getattr(function, "__code__", None), getattr(function, "__closure__", None) or ()
    plain = [*(cell.cell_contents for cell in closure), *(getattr(function, "__defaults__", None) or ())]
    plain += [
        *getattr(code, "co_consts", ()),
        *getattr(function, "args", ()),
        *getattr(function, "keywords", {}).values(),
    ]
    values = [value for value in plain if isinstance(value, str | int | float)]
    return [reference_of(function), fingerprint([code and code.co_code.hex(), values])]


def system_functions(problem: Problem) -> list[Any]:
    """Those that give actions: the baseline, and then the candidates."""
    functions = problem.functions or UserFunctions()
    return [function for function in (functions.baseline, *functions.candidates) if is_reference(function)]
