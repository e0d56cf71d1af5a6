"""Working out a problem's states and actions from its keys, and catching slips in their names."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any

from psrl_pyomo.errors import InputError, logger
from psrl_pyomo.fileio.names import Vocabulary, all_folded, as_name, first_twins, folded, undeclared_spellings, visible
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


def declared_space(keys: ProblemSchema, moves: Rows | None) -> Space:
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
    if keys.states is None:
        _refuse_misspelt_unsafe(keys, mentioned, moves is not None)
    states = keys.states or list({**mentioned, **dict.fromkeys([*keys.unsafe, *keys.goal])})
    if len(states) > MAX_STATES:
        raise InputError(f"{len(states):,} states is over the limit of {MAX_STATES:,}. Merge some.")
    space, hazards = Space.build(states, actions, keys.goal, keys.unsafe), set(map(folded, keys.unsafe))
    others = space.names(~space.unsafe)
    if twins := list(compress(others, map(hazards.__contains__, all_folded(others)))):
        looks = {visible(state) for state in keys.unsafe}
        if hidden := [state for state in twins if visible(state) in looks]:
            raise InputError(
                f"state {hidden[0]!a} looks the same as an unsafe state, but is not unsafe: they differ only in "
                "characters that cannot be seen. Spell it one way, or rename it."
            )
        logger.warning(f"state {twins[0]!r} is NOT unsafe, though its name is all but that of an unsafe state.")
    return space


def _refuse_misspelt_unsafe(keys: ProblemSchema, mentioned: Mapping[str, None], has_model: bool) -> None:
    """A slip in an unsafe state's name would leave the real one living, and every policy 'safe'."""
    ended = {*keys.goal, *keys.unsafe}
    unmentioned = [name for name in keys.unsafe if name not in mentioned][:20]
    if twins := first_twins(unmentioned, [state for state in mentioned if state not in ended], typos=has_model):
        raise InputError(
            f"unsafe state {twins[0]!r} appears nowhere else. Did you mean {twins[1]!r}? "
            "Correct it, or list every state under `states`."
        )
