"""Writing a policy as one Python file that needs only the standard library."""

import ast
import json
import os
import sys
from collections.abc import Collection, Mapping, Set
from importlib.metadata import version
from pathlib import Path
from typing import Any

from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.storage import refuse_existing, replacing, write_text
from psrl_pyomo.formats.local_files import local_imports, module_file, module_name
from psrl_pyomo.mdp import Playable, Problem
from psrl_pyomo.portable.beside import file_hash

PORTABLE = Path(__file__).parent.parent / "portable"
# Each needs only those before it.
MODULES: tuple[str, ...] = ("spelling", "readings", "interface", "holdings", "onnx_models", "agents")
MODULES += ("beside", "openings", "corrections", "player", "exported")
HEAD = '''"""A policy, written by psrl-pyomo {version}. Take a new controller for each episode:

    from {name} import controller

    episode = controller()
    action = episode.act(observation)

If its environment had wrappers, give it observations as they did, and put its actions through them.
A reading that is missing, not finite or of the wrong size raises `InputError`, which is a `ValueError`.
"""

{imports}


class InputError(ValueError):
    pass

'''


def write_standalone(
    problem: Problem, policy: Playable, functions: Mapping[str, Path], files: Set[Path], out: Path, overwrite: bool
) -> list[Path]:
    """`files` are the user's own, among them those of the `functions`. They are copied to beside `out`."""
    reads_here = any(path.suffix != ".py" and path.is_relative_to(Path.cwd()) for path in files - {*functions.values()})
    folders = [path.parent for path in files]
    if reads_here:
        folders.append(Path.cwd())
    root = Path(os.path.commonpath(folders)) if folders else Path()
    names = {path: path.relative_to(root).as_posix() for path in sorted(files)}
    hashes = {name: file_hash(path) for path, name in names.items()}
    if out.name in hashes:
        raise InputError(f"{out}: the policy needs a file of that name beside it. Give the output another name.")
    copies = {
        path: out.parent / name
        for path, name in names.items()
        if not (out.parent / name).is_file() or file_hash(out.parent / name) != hashes[name]
    }
    refuse_existing(out, *copies.values(), overwrite=overwrite, inputs=files)
    data = {
        "policy": policy.document(),
        "problem": _described(problem),
        "functions": {reference: names[path] for reference, path in functions.items()},
        "files": hashes,
        "modules": _modules(functions.values(), files),
        "working_folder": Path.cwd().relative_to(root).as_posix() if reads_here else ".",
    }
    for path, copy in copies.items():
        with replacing(copy) as scratch:
            scratch.write_bytes(path.read_bytes())
    write_text(out, _source(out.stem, data))
    return [out, *copies.values()]


def _modules(functions: Collection[Path], files: Set[Path]) -> dict[str, str]:
    """The hash of each by the name that it is imported by, which a module of the importing program may have too."""
    imported = {name: module_file(module) for name, module in list(sys.modules.items())}
    found = {name: path for name, path in imported.items() if path and path in files and name == module_name(path)}
    for function in functions:  # Some may be imported only later.
        for path in local_imports(function):
            folder = path.parents[1] if path.stem == "__init__" else path.parent
            if folder == function.parent:
                found[module_name(path)] = path
    return {name: file_hash(path) for name, path in found.items()}


def _described(problem: Problem) -> dict[str, Any]:
    interface = dict(problem.interface() if problem.interface else {})
    if (space := problem.task.listed) is None:
        return interface
    names = {key: space.names(getattr(space, key)) for key in ("unsafe", "passing")}
    return {**interface, "states": list(space.states), **names, "readings": space.readings.document()}


def _source(name: str, data: Mapping[str, Any]) -> str:
    imports, bodies = set(), []
    for module in MODULES:
        text = (PORTABLE / f"{module}.py").read_text(encoding="utf-8")
        found = [node for node in ast.parse(text).body if isinstance(node, ast.Import | ast.ImportFrom)]
        imports |= {line for line in map(ast.unparse, found) if "psrl_pyomo" not in line}
        bodies.append("\n".join(text.splitlines()[found[-1].end_lineno :]).strip())
    head = HEAD.format(version=version("psrl-pyomo"), name=name, imports="\n".join(sorted(imports)))
    ending = f"EXPORTED = Exported({json.dumps(data)!r}, Path(__file__).parent)\n"
    ending += "controller, controllers = EXPORTED.controller, EXPORTED.controllers\n"
    return "\n\n\n".join([head.rstrip(), *bodies, ending])
