"""The ways in which other tools lay out a model's arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import coo_array, issparse

from psrl_pyomo.errors import InputError, listing
from psrl_pyomo.fileio.names import as_name
from psrl_pyomo.numerics.arrays import Floats, sum_by

LAYOUTS = ("state-action", "action-state")


def numeric(values: Any, key: str) -> np.ndarray:
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{key} is not a rectangular array of numbers. Give one.") from None


def declared_names(names: Sequence[str] | None, size: int, key: str) -> list[str]:
    cleaned = [as_name(name) for name in (range(size) if names is None else np.asarray(names).tolist())]
    if len(set(cleaned)) != size or len(cleaned) != size:
        raise InputError(f"the transitions have {size} {key}. Give that many different names.")
    return cleaned


def nonzero_entries(transitions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, tuple[int, int]]:
    """Each nonzero's state, action, next state and probability, and the numbers of states and actions."""
    if isinstance(transitions, list | tuple) and transitions and all(map(issparse, transitions)):
        size = transitions[0].shape[0]
        if any(matrix.shape != (size, size) for matrix in transitions):
            raise InputError("each action's matrix must be square, and all of one size.")
        parts = [coo_array(matrix) for matrix in transitions]
        rows = np.concatenate([part.row.astype(int) * len(parts) + a for a, part in enumerate(parts)])
        columns, data = (np.concatenate([getattr(part, key) for part in parts]) for key in ("col", "data"))
        transitions = coo_array((data, (rows, columns)), (size * len(parts), size))
    elif not issparse(transitions):
        dense = numeric(transitions, "transitions")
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


def laid_out_by_state(
    transitions: Any, layout: str | None, goal: list[int | str], states: Sequence[str] | None
) -> tuple[Any, bool]:
    """A dense table as P[x, a, y], and whether it was given by action. A sparse one has a layout of its own."""
    if layout not in (None, *LAYOUTS):
        raise InputError(f"layout is {layout!r}. Use {listing(LAYOUTS)}.")
    listed = isinstance(transitions, list | tuple)
    if issparse(transitions) or (listed and transitions and all(map(issparse, transitions))):
        return transitions, listed
    dense = numeric(transitions, "transitions")
    if dense.ndim != 3:
        return dense, False
    by_action = dense.transpose(1, 0, 2)
    if layout is not None or dense.shape[1] != dense.shape[2] or np.array_equal(dense, by_action):
        return (by_action, True) if layout == LAYOUTS[1] else (dense, False)
    if dense.shape[0] != dense.shape[2]:
        return by_action, True
    names = declared_names(states, len(dense), "states")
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


def unboxed(values: Any) -> Any:
    """pymdptoolbox keeps sparse matrices in an array of objects."""
    return list(values) if isinstance(values, np.ndarray) and values.dtype == object and values.ndim == 1 else values


def from_pair_rows(transitions: Any, amounts: Any, state_indices: Any, action_indices: Any) -> tuple[Any, Any]:
    rows = coo_array(transitions if issparse(transitions) else np.atleast_2d(numeric(transitions, "transitions")))
    x, a = np.asarray(state_indices), np.asarray(action_indices)
    fitting = x.shape == a.shape == rows.shape[:1] and x.dtype.kind in "iu" and a.dtype.kind in "iu" and rows.ndim == 2
    if (
        not fitting
        or min(x.min(), a.min()) < 0
        or x.max() >= rows.shape[1]
        or len(set(zip(x, a, strict=True))) < len(x)
    ):
        raise InputError("`state_indices` and `action_indices` must give each row of `transitions` a pair of its own.")
    shape, table = (rows.shape[1], int(a.max()) + 1), None
    if amounts is not None:
        if (given := numeric(amounts, "costs")).shape != x.shape:
            raise InputError(f"the costs have the shape {given.shape}. Give one for each of the {len(x)} pairs.")
        table = np.zeros(shape)
        table[x, a] = given
    places = (x.astype(np.int64) * shape[1] + a)[rows.row]
    return coo_array((rows.data, (places, rows.col)), (shape[0] * shape[1], shape[0])), table


def costs_by_pair(
    amounts: Any, by_action: bool, moves: tuple[Any, Any, Any], probability: Floats, shape: tuple[int, int]
) -> Floats:
    """Costs by pair, from those by state, by pair or by transition."""
    source, action, target = moves
    if isinstance(amounts, list | tuple) and amounts and all(map(issparse, amounts)):
        amounts = [matrix.toarray() for matrix in amounts]
    values = numeric(amounts.toarray() if issparse(amounts) else amounts, "costs")
    values = values.transpose(1, 0, 2) if values.ndim == 3 and by_action else values
    if values.shape == (*shape, shape[0]):
        return sum_by(
            source * shape[1] + action, probability * values[source, action, target], shape[0] * shape[1]
        ).reshape(shape)
    if values.shape not in (shape, shape[:1]):
        raise InputError(f"costs has the shape {values.shape}. Give it the shape {shape}: states, actions.")
    return np.broadcast_to(values.reshape(shape[0], -1), shape)
