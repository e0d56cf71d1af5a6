"""Make a problem from transition probabilities that are given outright, as arrays or as the rows of a table."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import coo_array, issparse

from psrl_pyomo.errors import InputError, listing, logger
from psrl_pyomo.files.problems import problem_from_document
from psrl_pyomo.files.rows import Rows, csv_rows
from psrl_pyomo.logs.headings import NoHeaderError
from psrl_pyomo.logs.reader import LONE_ACTION
from psrl_pyomo.mdp.names import (
    MAX_ROUNDING_GAP,
    Vocabulary,
    as_name,
    split_names,
    undeclared_spellings,
    visible,
)
from psrl_pyomo.mdp.portable.readings import JOINED
from psrl_pyomo.mdp.problem import TableProblem
from psrl_pyomo.mdp.space import Floats, sum_by

LAYOUTS = ("state-action", "action-state")
STATE_COLUMNS = ("state", "next_state")


def problem_from_arrays(
    transitions: Any,
    costs: Any = None,
    *,
    start: Any,
    goal: Iterable[int | str],
    unsafe: Iterable[int | str],
    p: float,
    states: Sequence[str] | None = None,
    actions: Sequence[str] | None = None,
    baseline: Any = None,
    layout: str | None = None,
    rewards: Any = None,
    state_indices: Any = None,
    action_indices: Any = None,
    **keys: Any,
) -> TableProblem:
    """Build a problem from arrays, with the same checks as a file.

    Below, |X| is the number of states and |A| the number of actions. A state is given by its number or its name.

    Args:
        transitions: The probabilities of moving from x to y under action a: a dense array P[x, a, y], a sparse matrix
            with the row x·|A| + a, or a list with a sparse |X|×|X| matrix for each action. A row of zeros means that
            the state lacks the action.
        costs: The cost of each action in each state, of shape (|X|, |A|); or by state; or by transition, laid out as
            `transitions` is. An infinite cost means that the state lacks the action.
        start: A state, `{state: probability}`, or a vector of |X| probabilities.
        goal: The goal states, which end the episode. A list of states, not a mask.
        unsafe: The unsafe states, as a list. One that only loops to itself ends the episode.
        p: The limit on the probability of ever reaching an unsafe state in an episode.
        states: The states' names. By default "0", "1" and so on.
        actions: The actions' names, with the same default.
        baseline: The action probabilities of a policy known to be safe, of shape (|X|, |A|).
        layout: For a dense array, "state-action" for P[x, a, y] or "action-state" for P[a, x, y]. It is needed only
            where there are as many actions as states, and the rows of the goals do not show which is meant.
        rewards: In place of `costs`, their negatives, as pymdptoolbox and QuantEcon have them.
        state_indices: For QuantEcon's form with a row of `transitions` and a cost for each pair: each row's state.
        action_indices: In that form, each row's action.
        **keys: Other keys of a problem file, such as `name`, `delta` or `t_max`.

    Returns:
        The `Problem`.

    Raises:
        InputError: A shape, name or number is wrong, or a row of probabilities is not a distribution.
    """
    goal, unsafe = list(goal), list(unsafe)
    if costs is not None and rewards is not None:
        raise InputError("both `costs` and `rewards` are given. Keep one.")
    transitions, amounts = _unboxed(transitions), _unboxed(rewards if costs is None else costs)
    if state_indices is not None or action_indices is not None:
        transitions, amounts = _from_pair_rows(transitions, amounts, state_indices, action_indices)
    table, by_action = _laid_out_by_state(transitions, layout, goal, states)
    source, action, target, probability, shape = _nonzero_entries(table)
    if amounts is not None:
        sign = 1 if rewards is None else -1
        costs = _costs_by_pair(amounts, by_action, (source, action, target), probability, shape) * sign
    offered = True if costs is None else costs[source, action] != np.inf
    state_names, action_names = (
        _declared_names(states, shape[0], "states"),
        _declared_names(actions, shape[1], "actions"),
    )

    def named(state: Any) -> str:
        if isinstance(state, bool | np.bool_):
            raise InputError("give goal and unsafe as lists of states, not masks: use numpy.flatnonzero.")
        if not isinstance(state, int | np.integer):
            return as_name(state)
        if not 0 <= state < shape[0]:
            raise InputError(f"unknown state {state}. Give a number from 0 to {shape[0] - 1}.")
        return state_names[state]

    goals, hazards = [named(state) for state in goal], [named(state) for state in unsafe]
    absorbing = np.bincount(source[source != target], minlength=shape[0]) == 0
    ended = np.isin(state_names, goals) | (np.isin(state_names, hazards) & absorbing)
    kept = np.flatnonzero(~ended[source] & offered)
    kept = kept[np.lexsort((action[kept], source[kept]))]
    entries = list(zip(*(part[kept].tolist() for part in (source, action, target, probability)), strict=True))

    def by_pair(key: str, table: Any) -> list[list[Any]] | None:
        if table is None:
            return None
        values = _numeric(table.toarray() if issparse(table) else table, key)
        if values.shape != shape:
            raise InputError(f"{key} has the shape {values.shape}. Give it the shape {shape}: states, actions.")
        pairs = dict.fromkeys(entry[:2] for entry in entries)
        return [[state_names[x], action_names[a], float(values[x, a])] for x, a in pairs]

    if isinstance(start, dict):
        start = {named(state): share for state, share in start.items()}
    elif np.ndim(start) == 0:
        start = named(start)
    elif len(start) == shape[0]:
        start = {name: float(share) for name, share in zip(state_names, start, strict=True) if share}
    else:
        raise InputError(f"start has {len(start)} entries. Give one state, or {shape[0]} probabilities.")
    document = {
        "states": state_names,
        "start": start,
        "goal": goals,
        "unsafe": hazards,
        "p": p,
        "transitions": [[state_names[x], action_names[a], state_names[y], q] for x, a, y, q in entries],
        "costs": by_pair("costs", costs),
        "baseline": by_pair("baseline", baseline),
    }
    return problem_from_document(document | keys, "the arrays", None).tabular("arrays")


def _unboxed(values: Any) -> Any:
    """Make a list of an array of objects, in which pymdptoolbox keeps sparse matrices."""
    return list(values) if isinstance(values, np.ndarray) and values.dtype == object and values.ndim == 1 else values


def _from_pair_rows(transitions: Any, amounts: Any, state_indices: Any, action_indices: Any) -> tuple[Any, Any]:
    """Turn QuantEcon's row for each pair into a sparse matrix with the row x·|A| + a, and costs by pair."""
    rows = coo_array(transitions if issparse(transitions) else np.atleast_2d(_numeric(transitions, "transitions")))
    x, a = np.asarray(state_indices), np.asarray(action_indices)
    fitting = x.shape == a.shape == rows.shape[:1] and x.dtype.kind in "iu" and a.dtype.kind in "iu" and rows.ndim == 2
    in_range = fitting and min(x.min(), a.min()) >= 0 and x.max() < rows.shape[1]
    if not in_range or len(set(zip(x, a, strict=True))) < len(x):
        raise InputError("`state_indices` and `action_indices` must give each row of `transitions` a pair of its own.")
    shape, table = (rows.shape[1], int(a.max()) + 1), None
    if amounts is not None:
        if (given := _numeric(amounts, "costs")).shape != x.shape:
            raise InputError(f"the costs have the shape {given.shape}. Give one for each of the {len(x)} pairs.")
        table = np.zeros(shape)
        table[x, a] = given
    places = (x.astype(np.int64) * shape[1] + a)[rows.row]
    return coo_array((rows.data, (places, rows.col)), (shape[0] * shape[1], shape[0])), table


def _laid_out_by_state(
    transitions: Any, layout: str | None, goal: list[int | str], states: Sequence[str] | None
) -> tuple[Any, bool]:
    """Give a dense table as P[x, a, y], and say whether it came by action. A sparse one stays as it is."""
    if layout not in (None, *LAYOUTS):
        raise InputError(f"layout is {layout!r}. Use {listing(LAYOUTS)}.")
    listed = isinstance(transitions, list | tuple)
    if issparse(transitions) or _is_sparse_list(transitions):
        return transitions, listed
    dense = _numeric(transitions, "transitions")
    if dense.ndim != 3:
        return dense, False
    by_action = dense.transpose(1, 0, 2)
    if layout is not None or dense.shape[1] != dense.shape[2] or np.array_equal(dense, by_action):
        return (by_action, True) if layout == LAYOUTS[1] else (dense, False)
    if dense.shape[0] != dense.shape[2]:
        return by_action, True
    names = _declared_names(states, len(dense), "states")
    goals = [
        x if isinstance(x, int | np.integer) else names.index(as_name(x))
        for x in goal
        if not isinstance(x, str) or as_name(x) in names
    ]
    staying = [
        all(not np.delete(table[x], x, axis=1).any() for x in goals if 0 <= x < len(dense))
        for table in (dense, by_action)
    ]
    matrices = listed and all(isinstance(matrix, np.ndarray) for matrix in transitions)
    if staying == [True, False] or (not matrices and staying != [False, True]):
        return dense, False
    if matrices and staying == [False, True]:  # A matrix for each action, as with sparse ones.
        return by_action, True
    raise InputError(
        "there are as many actions as states, so the array may be P[state, action, next] or P[action, state, next]. "
        f"Say which, with layout={LAYOUTS[0]!r} or {LAYOUTS[1]!r}."
    )


def _nonzero_entries(transitions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, tuple[int, int]]:
    """Give each nonzero's state, action, next state and probability, and the numbers of states and actions."""
    if _is_sparse_list(transitions):
        size = transitions[0].shape[0]
        if any(matrix.shape != (size, size) for matrix in transitions):
            raise InputError("each action's matrix must be square, and all of one size.")
        parts = [coo_array(matrix) for matrix in transitions]
        rows = np.concatenate([part.row.astype(int) * len(parts) + a for a, part in enumerate(parts)])
        columns, data = (np.concatenate([getattr(part, key) for part in parts]) for key in ("col", "data"))
        transitions = coo_array((data, (rows, columns)), (size * len(parts), size))
    elif not issparse(transitions):
        dense = _numeric(transitions, "transitions")
        if dense.ndim != 3 or dense.shape[0] != dense.shape[2] or not dense.size:
            raise InputError(f"transitions has the shape {dense.shape}. Give (states, actions, states).")
        transitions = dense.reshape(-1, dense.shape[2])
    matrix = coo_array(transitions, dtype=float, copy=True)
    if matrix.ndim != 2 or matrix.shape[0] % matrix.shape[1]:
        raise InputError(f"transitions has the shape {matrix.shape}. Give (states × actions, states).")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    n_actions = matrix.shape[0] // matrix.shape[1]
    source, action = np.divmod(matrix.row, n_actions)
    return source, action, matrix.col, matrix.data, (matrix.shape[1], n_actions)


def _costs_by_pair(
    amounts: Any, by_action: bool, moves: tuple[Any, Any, Any], probability: Floats, shape: tuple[int, int]
) -> Floats:
    """Give costs by pair, from those by state, by pair or by transition."""
    source, action, target = moves
    if _is_sparse_list(amounts):
        amounts = [matrix.toarray() for matrix in amounts]
    values = _numeric(amounts.toarray() if issparse(amounts) else amounts, "costs")
    values = values.transpose(1, 0, 2) if values.ndim == 3 and by_action else values
    if values.shape == (*shape, shape[0]):
        shares = probability * values[source, action, target]
        return sum_by(source * shape[1] + action, shares, shape[0] * shape[1]).reshape(shape)
    if values.shape not in (shape, shape[:1]):
        raise InputError(f"costs has the shape {values.shape}. Give it the shape {shape}: states, actions.")
    return np.broadcast_to(values.reshape(shape[0], -1), shape)


def _declared_names(names: Sequence[str] | None, size: int, key: str) -> list[str]:
    cleaned = [as_name(name) for name in (range(size) if names is None else np.asarray(names).tolist())]
    if len(set(cleaned)) != size or len(cleaned) != size:
        raise InputError(f"the transitions have {size} {key}. Give that many different names.")
    return cleaned


def _is_sparse_list(values: Any) -> bool:
    return isinstance(values, list | tuple) and len(values) > 0 and all(map(issparse, values))


def _numeric(values: Any, key: str) -> np.ndarray:
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{key} is not a rectangular array of numbers. Give one.") from None


def table_document(
    table: Any, columns: Mapping[str, str], goal: Sequence[str], unsafe: Sequence[str], start: Mapping[str, float]
) -> dict[str, Any]:
    """Make a problem's keys from a table with a row for each move and its probability."""
    rows = _read_moves(table, columns)
    totals = defaultdict[tuple[str, ...], float](float)
    for *move, share in zip(*rows.names.values(), rows.numbers.tolist(), strict=True):
        totals[tuple(move)] += share
    if (most := max(totals.values(), default=0)) > 1 + MAX_ROUNDING_GAP:
        raise InputError(
            f"the probabilities of one move add up to {most:g}. If this is a log, and they are those of its "
            'actions, give `columns={"probability": ""}`.'
        )
    goal, unsafe = (split_names(names, {*rows.names["state"], *rows.names["next_state"]}) for names in (goal, unsafe))
    declared = Vocabulary([*goal, *unsafe, *start])
    spelling = undeclared_spellings([set(rows.names[key]) for key in STATE_COLUMNS], declared)
    sources, targets = ([spelling[name] for name in rows.names[key]] for key in STATE_COLUMNS)
    states = set(spelling.values())
    if strays := [name for name in (*goal, *unsafe) if name not in states]:
        raise InputError(
            f"it has no state {listing(strays)}. Its states are {listing(dict.fromkeys(sources + targets))}."
        )
    moving = {x for x, y, share in zip(sources, targets, rows.numbers, strict=True) if x != y and share}
    ended = {*goal, *(name for name in unsafe if name not in moving)}  # Many tools need a loop at each end.
    notes = []
    if not start:
        entered = {y for x, y in zip(sources, targets, strict=True) if x != y}
        unentered = set(sources) - ended - entered
        if len(unentered) != 1:
            raise InputError("a table of transitions does not show where episodes start. Give `start=`.")
        start = dict.fromkeys(unentered, 1.0)
        notes.append(f"The start is taken to be {listing(start)}, the only state that no other leads to.")
    kept = [row for row, state in enumerate(sources) if state not in ended]
    moves = replace(rows, names=rows.names | {"state": sources, "next_state": targets}).select(kept)
    return {"start": dict(start), "goal": list(goal), "unsafe": list(unsafe), "transitions": moves, "notes": notes}


def _read_moves(table: Any, columns: Mapping[str, str]) -> Rows:
    """Read a table's moves. A Markov chain's has no actions, so each state gets one."""
    try:
        rows = csv_rows(table, JOINED, "probability", renamed=columns)
    except NoHeaderError:
        if columns.get("action"):
            raise
        rows = csv_rows(table, STATE_COLUMNS, "probability", renamed=columns)
        logger.warning(f"it has no `action`, so each state has the one action {LONE_ACTION!r}.")
        actions = [LONE_ACTION] * len(rows.numbers)
        return replace(rows, names={"state": rows.names["state"], "action": actions} | rows.names)
    looks: dict[str, str] = {}
    actions = [looks.setdefault(visible(action), action) for action in rows.names["action"]]
    return replace(rows, names=rows.names | {"action": actions})
