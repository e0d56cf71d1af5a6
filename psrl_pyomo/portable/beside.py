"""Loading a user's code from its file."""

import hashlib
import sys
import types
from pathlib import Path

from psrl_pyomo.errors import InputError

_added: list[str] = []


def file_hash(path: Path) -> str:
    """SHA-256. Python code is the same whatever its line ends."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). The code rests on it.") from None
    return hashlib.sha256(content.replace(b"\r\n", b"\n") if path.suffix == ".py" else content).hexdigest()


def run_module(path: Path, source: str | bytes) -> types.ModuleType:
    """Afresh each time. It may import the modules beside it, then or later."""
    _search_in(str(path.parent.resolve()))
    module = types.ModuleType(f"psrl_user_{path.stem}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    exec(compile(source, str(path), "exec"), module.__dict__)
    return module


def own_path() -> list[str]:
    """Give the import path, less the folders that were added for users' files."""
    return [place for place in sys.path if place not in _added]


def _search_in(folder: str) -> None:
    """After Python's own places, and before any that an earlier file added."""
    own = own_path()
    _added[:] = [place for place in dict.fromkeys([folder, *_added]) if place not in own]
    sys.path[:] = [*own, *_added]
