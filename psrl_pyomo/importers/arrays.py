"""A problem from NumPy or SciPy arrays."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy.sparse import issparse

from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.names import as_name
from psrl_pyomo.formats.problems import problem_from_document
from psrl_pyomo.importers.array_layouts import (
    costs_by_pair,
    declared_names,
    from_pair_rows,
    laid_out_by_state,
    nonzero_entries,
    numeric,
    unboxed,
)
from psrl_pyomo.mdp import TableProblem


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
    transitions, amounts = unboxed(transitions), unboxed(rewards if costs is None else costs)
    if state_indices is not None or action_indices is not None:
        transitions, amounts = from_pair_rows(transitions, amounts, state_indices, action_indices)
    table, by_action = laid_out_by_state(transitions, layout, goal, states)
    source, action, target, probability, shape = nonzero_entries(table)
    if amounts is not None:
        sign = 1 if rewards is None else -1
        costs = costs_by_pair(amounts, by_action, (source, action, target), probability, shape) * sign
    offered = True if costs is None else costs[source, action] != np.inf
    state_names, action_names = declared_names(states, shape[0], "states"), declared_names(actions, shape[1], "actions")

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
        values = numeric(table.toarray() if issparse(table) else table, key)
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
