"""Drafting a problem from the states and actions that logs show.

`import` never writes `support`. It counts the first steps of episodes, and writes their number as `start_episodes`.
Certificates then hold for the worst start inside its confidence intervals, even if only one start was seen. An episode
that the log joined midway may have begun anywhere, and counts so, under `unknown_starts`. Later logs do not narrow the
intervals, so import again when you have more. The paper's planners have no radius for the start, and refuse such a
problem.

`--start STATE` or `--start a=0.9,b=0.1` declares the start, and certificates take it as exact. Give it only if you know
it from outside the log: leaving out a rare start makes the bound too low.

A log of counts need not come from episodes. There `import` drafts the only state that is never entered, as exact, and
warns of other candidates.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from psrl_pyomo.errors import InputError, listing, logger
from psrl_pyomo.fileio.memory import collector_paused
from psrl_pyomo.fileio.names import Vocabulary, first_twins, undeclared_spellings
from psrl_pyomo.formats.problem_states import offered_actions
from psrl_pyomo.importers.picking import StatePicks
from psrl_pyomo.logs.reader import LogReader
from psrl_pyomo.logs.rows import Numbers32, Roles
from psrl_pyomo.logs.sources import log_sources
from psrl_pyomo.logs.starts import start_keys
from psrl_pyomo.logs.steps import StepCollector, Steps
from psrl_pyomo.portable.readings import Readings

UNKNOWN_ACTION = "unknown"


def log_document(
    tables: Sequence[Any], readings: Readings, goal: Sequence[str], unsafe: Sequence[str], start: Mapping[str, float]
) -> dict[str, Any]:
    """It has no `support`: that a move was never logged does not show that it cannot happen."""
    picks = StatePicks(readings, goal), StatePicks(readings, unsafe)

    def judge(names: list[str], parts: list[tuple[str, ...]]) -> Roles:
        is_goal, is_unsafe = (pick.mask(names, parts) for pick in picks)
        is_start = np.array([name in start for name in names])
        return Roles(is_goal & ~is_unsafe, is_unsafe, is_goal & ~is_unsafe, is_start)

    reader, collector = LogReader(log_sources(tables), readings, judge), StepCollector()
    with collector_paused():
        for chunk in reader:
            collector.add(chunk, chunk.state, chunk.action, chunk.target, chunk.target)
    if not (groups := collector.groups()):
        raise InputError("the log has no rows. Give one with some steps.")
    written = _moves_as_written(reader, groups)
    sources, actions, targets = (set(column) for column in zip(*written, strict=True))
    visited, parts = sources | targets, dict(zip(reader.states, reader.state_parts, strict=True))
    for pick in picks:
        pick.require_readings(parts[name] for name in parts if name in visited)
    goal, unsafe = (pick.names(reader.states, reader.state_parts) for pick in picks)
    if picks[0].expressions or picks[1].expressions:
        harmful = set(unsafe)
        goal = [name for name in goal if name not in harmful]
    state_of = undeclared_spellings([sources, targets], Vocabulary([*goal, *unsafe, *start]))
    action_of = undeclared_spellings([actions], Vocabulary([]))
    moves = [(state_of[state], action_of[action], state_of[target]) for state, action, target in written]
    seen = dict.fromkeys(state for move in moves for state in (move[0], move[2]))
    ends = {*goal, *unsafe}
    living = [state for state in seen if state not in ends]
    _check_unseen([name for name in (*goal, *unsafe, *start) if name not in seen], living, list(seen), readings)
    offered = offered_actions(move[:2] for move in moves)
    if twins := first_twins([name for name in unsafe if name not in offered], living, typos=False):
        raise InputError(
            f"the log has both {twins[0]!r} and {twins[1]!r}. Did you mean {twins[1]!r} to be unsafe too? "
            "Add it to `unsafe=`, or rename it in the log."
        )
    notes = ["The states and actions came from a log. Add any that it missed before you rely on a certificate."]
    if dead_ends := [state for state in living if state not in offered]:
        offered |= {state: [UNKNOWN_ACTION] for state in dead_ends}
        notes.append(
            f"The log never leaves {listing(dead_ends)}, so the worst is assumed there. "
            "If such a state ends the episode, list it as goal or unsafe."
        )
    keys: dict[str, Any] = {"start": dict(start)}
    if not start:
        index = {state: number for number, state in enumerate(seen)}
        renumbered = np.array([index.get(state_of.get(name, ""), 0) for name in reader.states], dtype=np.int32)
        groups = [_with_states_renumbered(steps, renumbered) for steps in groups]
        keys = start_keys(groups, list(seen), np.isin(list(seen), list(offered)), np.isin(list(seen), unsafe), notes)
    return {
        **keys,
        "goal": list(goal),
        "unsafe": list(unsafe),
        "actions": offered,
        "states_from_log": True,
        "notes": notes,
    }


def _with_states_renumbered(steps: Steps, numbers: Numbers32) -> Steps:
    landing = numbers[steps.landing]
    return replace(steps, state=numbers[steps.state], landing=landing, target=landing)


def _check_unseen(names: list[str], living: list[str], seen: list[str], readings: Readings) -> None:
    """States that are named, and not in the log. A slip in an unsafe one would hide its accidents."""
    if twins := first_twins(names, living, typos=True):
        raise InputError(f"state {twins[0]!r} is not in the log. Did you mean {twins[1]!r}?")
    for name in names:
        if readings.bins and re.fullmatch(r"[-\d._]+", name) and ".." not in name:
            raise InputError(f"{name!r} is no state under these bins. They have names such as {listing(seen, 4)}.")
    if names:
        logger.warning(f"state {listing(names)} is not in the log. Check its spelling against {listing(seen)}.")


def _moves_as_written(reader: LogReader, groups: Sequence[Steps]) -> list[tuple[str, str, str]]:
    """Each move once, in the order of its first row. Before there is a problem, a row's `pair` is its action."""
    states, actions, moves = reader.states, reader.actions, dict[tuple[str, str, str], None]()
    for steps in groups:
        keys = (steps.state.astype(np.int64) * len(actions) + steps.pair) * len(states) + steps.landing
        rows = np.sort(np.unique(keys, return_index=True)[1])
        columns = (column[rows].tolist() for column in (steps.state, steps.pair, steps.landing))
        moves |= {(states[x], actions[a], states[y]): None for x, a, y in zip(*columns, strict=True)}
    return list(moves)
