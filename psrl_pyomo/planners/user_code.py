"""Loading and calling a user's own code, named as `FILE.py:NAME`."""

import sys
import types
from collections.abc import Callable
from typing import Any

from psrl_pyomo.errors import InputError, PsrlError, describe_exception, suggestion
from psrl_pyomo.fileio.text import read_text
from psrl_pyomo.formats.functions import split_reference
from psrl_pyomo.formulations.formulation import Edits


def load_reference(reference: str) -> Callable[..., Any]:
    path, name = split_reference(reference)
    source, module = read_text(path), types.ModuleType(f"psrl_user_{path.stem}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    call_user_code(str(path), lambda: exec(compile(source, str(path), "exec"), module.__dict__))
    if not callable(found := getattr(module, name, None)):
        raise InputError(f"{path} defines no function or class {name!r}.{suggestion(name, vars(module))}")
    return found


def read_edits(model: Any, customize: Callable[..., Any] | str | None) -> Edits:
    return Edits(model, load_reference(customize) if isinstance(customize, str) else customize)


def call_user_code(what: str, call: Callable[[], Any]) -> Any:
    try:
        return call()
    except PsrlError:
        raise
    except Exception as error:
        raise InputError(f"{what} raised {describe_exception(error)}. Correct it.") from error
