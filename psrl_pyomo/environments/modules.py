"""Keeping an environment's module as its file has it. Python imports it once, and a certificate names the file."""

import ast
import importlib.util
import sys
from pathlib import Path
from types import FunctionType, ModuleType

import psutil

from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.text import read_text
from psrl_pyomo.portable.holdings import codes_within

_seen: dict[str, tuple[ModuleType, Path, str]] = {}  # By name: the module, its file, and the text that it stood for.


def load_as_written(name: str, path: Path) -> None:
    text, path, module = read_text(path), path.resolve(), sys.modules.get(name)
    if module is not None and _seen.get(name) == (module, path, text):
        return
    is_new = module is not None and _seen.get(name, (None,))[0] is not module
    if module is not None and is_new and Path(module.__dict__.get("__file__") or "").resolve() == path:
        _refuse_stale(module, path, text)  # The user imported it, and may have set things in it.
    else:
        module = _fresh_module(name, path, text)
    _seen[name] = module, path, text


def _fresh_module(name: str, path: Path, text: str) -> ModuleType:
    """From the text, as cached bytecode misses an edit of the same size within a second."""
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        exec(compile(text, str(path), "exec"), module.__dict__)
    except BaseException:
        del sys.modules[name]
        raise
    return module


def _refuse_stale(module: ModuleType, path: Path, text: str) -> None:
    if path.stat().st_mtime < psutil.Process().create_time():
        return
    written = set(codes_within(compile(text, str(path), "exec")))
    own = [item for item in vars(module).values() if getattr(item, "__module__", None) == module.__name__]
    members = [*own, *(member for item in own if isinstance(item, type) for member in vars(item).values())]
    codes = [item.__code__ for item in members if isinstance(item, FunctionType)]
    stale = any(code.co_filename == module.__file__ and code not in written for code in codes)
    for node in ast.parse(text).body:
        if isinstance(node, ast.Assign) and isinstance(node.value, ast.Constant):
            stale |= vars(module).get(ast.unparse(node.targets[0]), node.value.value) != node.value.value
    if stale:
        raise InputError(f"{path} is not as it was when you imported it. Reload the module, or start Python again.")
