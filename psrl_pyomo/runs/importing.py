"""Making a problem from a log, a Gymnasium environment, a grid, or a PRISM or Storm model."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from psrl_pyomo.environments.gymnasium_import import gymnasium_document
from psrl_pyomo.errors import InputError, log
from psrl_pyomo.formats.documents import validate
from psrl_pyomo.formats.drn import read_drn
from psrl_pyomo.formats.grids import grid_document, read_map
from psrl_pyomo.formats.log_import import log_document
from psrl_pyomo.formats.logs import log_paths
from psrl_pyomo.formats.memory import collector_paused
from psrl_pyomo.formats.names import as_name, split_names
from psrl_pyomo.formats.numbers import parse_number
from psrl_pyomo.formats.prism import read_prism
from psrl_pyomo.formats.problem_documents import problem_document
from psrl_pyomo.formats.problem_schema import TransitionRule
from psrl_pyomo.formats.problems import problem_from_document
from psrl_pyomo.formats.storage import refuse_existing, write_json
from psrl_pyomo.formats.text import PathLike, located
from psrl_pyomo.mdp.chain import Chain
from psrl_pyomo.mdp.evaluation import Evaluator
from psrl_pyomo.mdp.frontier import Frontier
from psrl_pyomo.mdp.policy import uniform_table
from psrl_pyomo.mdp.task import Problem

DEFAULT_P = 0.1
States = str | Sequence[str | int] | None
OPTIONS = {
    "log": {"goal", "unsafe", "start", "columns"},
    "gymnasium": {"goal", "unsafe", "start", "env_args", "unsafe_transitions", "action_names"},
    "grid": {"slip"},
    "model": {"goal", "unsafe", "cost"},
}


def import_problem(
    source: PathLike | Sequence[PathLike],
    *,
    out: PathLike | None = None,
    goal: States = None,
    unsafe: States = None,
    start: str | Mapping[str, float] | None = None,
    cost: str | None = None,
    p: float | None = None,
    t_max: float | None = None,
    env_args: Mapping[str, Any] | None = None,
    unsafe_transitions: Sequence[Mapping[str, Any]] | None = None,
    action_names: str | Sequence[str] | None = None,
    slip: float | None = None,
    columns: Mapping[str, str] | None = None,
    make_baseline: bool = False,
    hide_model: bool = False,
    overwrite: bool = False,
) -> Problem:
    """Import logs, a `.tra` or `.drn` file, `gymnasium:ID` or `grid:MAP.txt`, and write it to `out` if given.

    `goal` and `unsafe` are label expressions for `.tra` and `.drn`, and otherwise lists of states.
    `make_baseline` derives a first baseline from the model; `hide_model` then leaves the model out.
    """
    paths = log_paths(source)
    refuse_existing(out, overwrite=overwrite, inputs=[str(path).removeprefix("grid:") for path in paths])
    if out is not None and str(out).lower().endswith(".toml"):
        raise InputError(f"{out}: problems are written as JSON. End the name with .json or .json.gz.")
    first = str(paths[0]) if paths else ""
    kind = first.split(":")[0] if first.startswith(("gymnasium:", "grid:")) else "log"
    kind = "model" if re.search(r"\.(tra|drn)(\.gz)?$", first.lower()) else kind
    name = first.partition(":")[2] if kind in ("gymnasium", "grid") else first
    if kind == "log" and cost is not None:
        columns, cost = {**(columns or {}), "cost": cost}, None
    given: dict[str, Any] = {"goal": goal, "unsafe": unsafe, "start": start, "cost": cost, "slip": slip}
    given |= {
        "action_names": action_names,
        "columns": columns or None,
        "env_args": env_args or None,
        "unsafe_transitions": unsafe_transitions or None,
    }
    with located(name), collector_paused():
        if idle := [key for key, value in given.items() if value is not None and key not in OPTIONS[kind]]:
            raise InputError(f"`{idle[0]}` has no meaning for this kind of source. Leave it out.")
        if len(paths) != 1 and kind != "log":
            raise InputError("only logs can be imported together. Give one source.")
        if kind in ("log", "model") and (not goal or not unsafe):
            raise InputError("say which states are which, with --goal and --unsafe.")
        if kind == "gymnasium":
            rules = [validate(TransitionRule, rule).model_dump(exclude_none=True) for rule in unsafe_transitions or ()]
            goals, hazards, actions = (split_names(_items(names)) for names in (goal, unsafe, action_names))
            document = gymnasium_document(name, env_args or {}, goals, hazards, rules, _start(start), actions)
        elif kind == "grid":
            document = grid_document(read_map(name), 0.2 if slip is None else slip)
        elif kind == "model":
            model = read_drn(name) if ".drn" in name.lower()[-7:] else read_prism(name)
            document = model.document(_expression(goal), _expression(unsafe), cost)
        else:
            document = log_document(paths, columns, _items(goal), _items(unsafe), _start(start))
        notes = document.pop("notes", []) + [f"p was not given, and is set to {DEFAULT_P}."] * (p is None)
        document = {
            "name": (name.rpartition(":")[2] if kind == "gymnasium" else Path(name).name.split(".")[0]) or kind,
            **document,
            "t_max": t_max,
        }
        problem = problem_from_document(document | {"p": DEFAULT_P if p is None else p}, name, None)
        if make_baseline:
            problem = _with_first_baseline(problem, notes)
    if hide_model:
        costs = problem.task.costs if problem.environment is None else None
        problem = replace(problem, dynamics=None, task=replace(problem.task, costs=costs))
    for note in notes:
        log.warning(note)
    if out is not None:
        write_json(out, {"notes": notes, **problem_document(problem)} if notes else problem_document(problem))
    return problem


def _items(states: States) -> list[str]:
    return [as_name(item) for item in ([states] if isinstance(states, str) else states or ())]


def _start(start: str | Mapping[str, float] | None) -> dict[str, float]:
    """One state, or `a=0.9,b=0.1`. The bound depends on the shares, so they are never guessed."""
    if isinstance(start, str) and "=" in start:
        parts = [part.rpartition("=") for part in start.split(",")]
        start = {state: parse_number(share) for state, _, share in parts}
    elif isinstance(start, str) and "," in start:
        raise InputError("several start states need their probabilities. Write --start a=0.9,b=0.1.")
    elif isinstance(start, str):
        start = {start: 1.0}
    if start and not abs(sum(start.values()) - 1) <= 1e-9:
        raise InputError(f"the start's probabilities sum to {sum(start.values()):.9g}. Make them sum to 1.")
    return {as_name(state): share for state, share in (start or {}).items()}


def _expression(states: States) -> str:
    return states if isinstance(states, str) else " | ".join(f"({part})" for part in states or ())


def _with_first_baseline(problem: Problem, notes: list[str]) -> Problem:
    """A short route of near-least risk, with as much random play as half the room under p allows."""
    task, evaluate = problem.task, Evaluator(problem)
    phases = evaluate.chain.phases
    # Later unsafe states add no risk, but the shortest way on from the first would be to jump into a final one.
    later = np.arange(phases.n_choices) >= phases.n_before
    charges = 1 + later * problem.known_dynamics.hazard[phases.choice_pair] * 100 * task.space.n_states
    frontier = Frontier(Chain(problem.known_dynamics, task.start), charges)
    if (least := frontier.safest.risk) >= task.p:
        raise InputError(f"no baseline can be made: the least risk is {least:.6g}. Give a larger --p.")
    careful = frontier.bracket(least + (task.p - least) / 10)[0].chosen
    anything = uniform_table(task.space)[phases.choice_pair]
    for wandering in (*(0.2 / 2**halvings for halvings in range(12)), 0.0):
        weights = (1 - wandering) * phases.pure(careful) + wandering * anything
        baseline = phases.policy(weights, phases.pure_policy(careful))
        if (exact := evaluate(baseline)).risk <= (least + task.p) / 2 and exact.ends:
            break
    notes.append(
        f"The baseline was made from the known model, and has risk {exact.risk:.6g}. "
        "A learner that starts from it has had that help."
    )
    t_max = task.t_max or float(np.ceil(4 * exact.length))
    return replace(problem, task=replace(task, t_max=t_max)).with_baseline(
        baseline, min(exact.risk * (1 + 1e-9), task.p)
    )
