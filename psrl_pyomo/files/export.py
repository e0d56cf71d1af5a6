"""Export a policy as a Python file that needs only the standard library, or as a Markov chain for Storm."""

import ast
import json
import os
import sys
from collections.abc import Collection, Mapping, Set
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from psrl_pyomo.errors import InputError
from psrl_pyomo.files.sources import local_imports, module_file, module_name
from psrl_pyomo.mdp.evaluation import Evaluator
from psrl_pyomo.mdp.horizon import Unrolled
from psrl_pyomo.mdp.phases import END, phases_of
from psrl_pyomo.mdp.playable import Playable
from psrl_pyomo.mdp.portable.agents import file_hash
from psrl_pyomo.mdp.problem import Problem, TableProblem
from psrl_pyomo.mdp.space import sum_by
from psrl_pyomo.mdp.table_policies import Policy, Tables
from psrl_pyomo.storage import PathLike, refuse_existing, replacing, write_csv, write_text
from psrl_pyomo.strict import FORMAT

PORTABLE = Path(__file__).parent.parent / "mdp" / "portable"
# Each needs only those before it.
MODULES = ("readings", "holdings", "onnx_models", "agents", "learnt", "exported")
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
    """Write a policy as Python, and copy beside it the user's `files`, those of the `functions` among them."""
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
    """Hash the user's modules by their import names, which a module of the importing program may have too."""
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


def write_drn(problem: TableProblem, policy: Playable, path: PathLike, overwrite: bool) -> list[Path]:
    """Write a DTMC whose `P=? [F "unsafe"]` is the policy's risk, and whose `R=? [F "end"]` is its cost."""
    if not isinstance(policy, Tables):
        raise InputError("a portfolio remembers its draw, so it is no chain over the states. Export each of its arms.")
    if problem.task.horizon is not None:
        unrolled = Unrolled(problem.task)
        problem, policy = unrolled.problem(problem), unrolled.table(policy)
    assert isinstance(policy, Policy)
    path, space, kernel = Path(path), problem.task.space, problem.known_dynamics
    names = path.with_name(path.name + ".names.csv")
    refuse_existing(path, names, overwrite=overwrite)
    phases = phases_of(space)
    weights, (entry, choice, node) = phases.weights(policy), phases.lift(kernel.pair, kernel.target)
    # Number 0 draws the start. The nodes follow, and then the states that end an episode.
    final = np.flatnonzero(~space.acting)
    arrival = 1 + np.where(node == END, phases.n_nodes + final.searchsorted(kernel.target[entry]), node)
    size, start = 1 + phases.n_nodes + len(final), phases.start(problem.task.start)
    rows: list[dict[int, float]] = [{} for _ in range(size)]
    rows[0] = {1 + at: share for at, share in enumerate(start.tolist()) if share}
    flows = (1 + phases.choice_node[choice], arrival, weights[choice] * kernel.probability[entry])
    for source, target, share in zip(*(part.tolist() for part in flows), strict=True):
        if share:
            rows[source][target] = rows[source].get(target, 0.0) + share
    costs = sum_by(1 + phases.choice_node, weights * Evaluator(problem).costs, size).tolist()
    lines = [f"// {json.dumps(problem.task.name)} under a policy. psrl-pyomo format {FORMAT}.", "@type: DTMC"]
    lines += ["@parameters", "", "@reward_models", "cost", "@nr_states", str(size), "@nr_choices", str(size), "@model"]
    table = []
    for number, state in enumerate([-1, *phases.node_state.tolist(), *final.tolist()]):
        labels = ["init"]
        if number:
            holds = {"goal": space.goal[state], "unsafe": space.unsafe[state], "end": not space.acting[state]}
            labels = [name for name in holds if holds[name]]
            phase = "before" if number <= phases.n_before_nodes else "after"
            table.append([number, space.states[state], "end" if holds["end"] else phase, FORMAT])
        lines += [" ".join([f"state {number} [{costs[number]!r}]", *labels]), "\taction 0 [0]"]
        lines += [f"\t\t{target} : {share!r}" for target, share in sorted(rows[number].items()) or [(number, 1)]]
    write_text(path, "\n".join(lines) + "\n")
    write_csv(names, ["number", "state", "phase", "format"], table)
    return [path, names]
