"""Telling a table of transitions from a log, in which a `probability` is the chance of the logged action."""

from contextlib import suppress

import numpy as np

from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.chunks import Chunk
from psrl_pyomo.fileio.numbers import MAX_ROUNDING_GAP, parse_number
from psrl_pyomo.logs.ordering import MIN_JOINS
from psrl_pyomo.logs.rows import LogChunk
from psrl_pyomo.numerics.arrays import Floats

DISTINCT_SHARE = 0.75  # A model may list a successor twice, but a log repeats most of its moves.


class ModelAsLogError(InputError):
    """A table of transitions was given where a log belongs."""


def probabilities(table: Chunk) -> Floats:
    """NaN for a cell that is no number. If the table is a model, its own reader will name that."""
    if (plain := table.plain_numbers("probability")) is not None:
        return plain
    cells, codes = table.distinct("probability")
    values, mark = np.full(len(cells), np.nan), table.decimal_mark("probability", cells)
    for at, cell in enumerate(cells):
        with suppress(InputError):
            values[at] = parse_number(cell, mark or ".")
    return values[codes]


def is_model(rows: LogChunk, shares: Floats, surely_shares: bool) -> bool:
    """If most pairs' rows sum to 1. Failing that, if it has each move once and its rows form no path."""
    pairs = np.unique(rows.state.astype(np.int64) << 32 | rows.action, return_inverse=True)[1]
    totals = np.bincount(pairs, np.nan_to_num(shares))
    if np.mean(np.abs(totals - 1) <= MAX_ROUNDING_GAP) >= 0.5:
        return True
    if not surely_shares and np.mean((shares >= 0) & (shares <= 1)) < 0.5:
        return False
    is_path = len(pairs) >= MIN_JOINS and np.mean(rows.target[:-1] == rows.state[1:]) > 0.5
    return len(np.unique(pairs << 32 | rows.target)) >= DISTINCT_SHARE * len(pairs) and not is_path
