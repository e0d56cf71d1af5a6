"""Working out a problem's states and actions from its keys, and catching slips in their names."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

from psrl_pyomo.errors import InputError, logger, suggestion
from psrl_pyomo.fileio.names import Vocabulary, as_name, case_twins, undeclared_spellings, visible
from psrl_pyomo.fileio.text import located
from psrl_pyomo.formats.policies import PAIR
from psrl_pyomo.formats.problem_schema import ProblemSchema
from psrl_pyomo.formats.rows import Rows, table_rows
from psrl_pyomo.mdp import Space
from psrl_pyomo.mdp.relabelling import UNSAFE_ANY, UNSAFE_END
from psrl_pyomo.mdp.space import CONTINUE, UNSAFE_PREFIX
from psrl_pyomo.portable.spelling import by_plain, plain

MOVE = (*PAIR, "next_state")
MAX_STATES = 2_000_000


def start_names(start: Any) -> list[str]:
    with located("`start`"):
        return [as_name(state) for state in (start if isinstance(start, Mapping) else [start])]


def transition_rows(keys: ProblemSchema, source: str, folder: Path | None) -> Rows:
    moves = table_rows("transitions", keys.transitions, MOVE, "probability", folder)
    if moves.from_csv:
        offered = keys.actions or {}
        states = Vocabulary([*start_names(keys.start), *keys.goal, *keys.unsafe, *(keys.states or offered)])
        actions = Vocabulary(action for names in offered.values() for action in names)
        names = dict(moves.names)
        for headings, declared in ((("state", "next_state"), states), (("action",), actions)):
            spelling = undeclared_spellings([set(names[heading]) for heading in headings], declared)
            names.update({heading: [spelling[name] for name in names[heading]] for heading in headings})
        moves = replace(moves, names=names)
    goals = set(keys.goal)
    if not goals.isdisjoint(moves.names["state"]):
        logger.warning(f"{source}: a goal ends the episode, so the transitions out of goal states are ignored.")
        moves = moves.select([row for row, state in enumerate(moves.names["state"]) if state not in goals])
    return moves


def declare_unsafe_moves(keys: ProblemSchema) -> None:
    """With no model, an environment's marked steps need states to pass through, unless some are declared."""
    marked = keys.environment is not None and keys.environment.unsafe_transitions
    if marked and keys.actions is not None and not any(state.startswith(UNSAFE_PREFIX) for state in keys.unsafe):
        added = [UNSAFE_ANY, UNSAFE_END]
        keys.unsafe += added
        keys.actions[UNSAFE_ANY] = [CONTINUE]
        if keys.states:
            keys.states = keys.states + added


def offered_actions(pairs: Iterable[tuple[str, str]]) -> dict[str, list[str]]:
    """Each state's actions, once each and in the order in which they first come."""
    offered: dict[str, list[str]] = {}
    for state, action in dict.fromkeys(pairs):
        offered.setdefault(state, []).append(action)
    return offered


def declared_space(keys: ProblemSchema, moves: Rows | None, vouched: Collection[str]) -> Space:
    for key in ("states", "goal", "unsafe", "proxy"):
        if twice := [name for name, times in Counter(getattr(keys, key) or ()).items() if times > 1]:
            raise InputError(f"state {twice[0]!r} is listed twice in `{key}`. List it once.")
    actions = keys.actions or {}
    mentioned = dict.fromkeys(actions)
    if moves is not None:
        if keys.actions is None:
            actions = offered_actions(zip(moves.names["state"], moves.names["action"], strict=True))
        mentioned = dict.fromkeys([*actions, *moves.names["next_state"]])
    known = dict.fromkeys(keys.states) if keys.states else mentioned
    if any(name not in known for name in (*keys.goal, *keys.unsafe)):
        spellings = by_plain(known)
        keys.goal, keys.unsafe = (
            [name if name in known or name.isdigit() else spellings.get(plain(name), name) for name in names]
            for names in (keys.goal, keys.unsafe)
        )
    states = keys.states or list({**mentioned, **dict.fromkeys([*keys.unsafe, *keys.goal])})
    if len(states) > MAX_STATES:
        raise InputError(f"{len(states):,} states is over the limit of {MAX_STATES:,}. Merge some.")
    if not all(map(str.isascii, states)):
        looks, unsafe = set(map(visible, keys.unsafe)), set(keys.unsafe)
        if hidden := [state for state in states if state not in unsafe and visible(state) in looks]:
            raise InputError(
                f"state {hidden[0]!a} looks the same as an unsafe state, but is not unsafe: they differ only in "
                "characters that cannot be seen. Spell it one way, or rename it."
            )
    if keys.states is None:
        _refuse_slips(keys, states, actions, moves, vouched)
    return Space.build(states, actions, keys.goal, keys.unsafe)


def _refuse_slips(
    keys: ProblemSchema,
    states: list[str],
    actions: Mapping[str, list[str]],
    moves: Rows | None,
    vouched: Collection[str],
) -> None:
    """Refuse names that may be slips. One in an unsafe state's would leave the real one living, and all safe."""
    cure, unsafe = (
        'Correct it. If it is right, list every state under `states`, or import with `assume="{}"`.',
        set(keys.unsafe),
    )
    for names in (states, dict.fromkeys(chain.from_iterable(actions.values()))):
        for one, other in case_twins(names):
            if not {one, other} <= unsafe and "case" not in vouched:
                raise InputError(
                    f"there are both {one!r} and {other!r}, which may be one name or two. {cure.format('case')}"
                )
    if moves is None or "unseen" in vouched:
        return
    absent, named = unsafe.difference(moves.names["next_state"]), {*unsafe, *keys.goal, *start_names(keys.start)}
    if absent != unsafe:  # A program that numbers its states may list hazards that it never reaches.
        absent = {name for name in absent if not name.isdigit()}
    if absent and (others := [state for state in states if state not in named]):  # One of those may have been meant.
        name = next(name for name in keys.unsafe if name in absent)
        hint = suggestion(name, others)
        raise InputError(f"no transition leads to the unsafe state {name!r}.{hint} {cure.format('unseen')}")
