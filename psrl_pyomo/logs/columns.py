"""A log's optional columns as arrays.

A log has `state`, `action` and `next_state`. These columns are optional, and any others are ignored:

- `episode` and `step`: the episode's name, and the step's number in it or its time.
- `cost`, or `reward`, which is minus the cost. An empty one is unknown, not 0.
- `count`: how often this step happened. `cost` is then the mean for one step.
- `terminated`, `truncated` and `done`: true if the system ended the episode, if a limit cut it, and if either.
- `unsafe`: true, or above 0, for an accident. It is only checked, as the problem says which steps are unsafe.

The headings of D4RL, d3rlpy, Minari, RLlib, TorchRL and XES are known too, such as `observations`, `terminals` and
`timeouts`. Any other column that looks like an ending or a safety cost is named in a warning, and in the certificate.
`--column count=` leaves out a column that only shares its heading with one of ours.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.chunks import Chunk
from psrl_pyomo.fileio.names import FLOATED_INTEGER
from psrl_pyomo.fileio.numbers import BLANK_CELLS, parse_number
from psrl_pyomo.portable.spelling import plain_part

TERMINATED, TRUNCATED, DONE = 1, 2, 4  # The bits of a row's flags.
FLAGS = {"terminated": TERMINATED, "truncated": TRUNCATED, "done": DONE}
TELLING_ROWS = 2000
TRUE_WORDS = frozenset({"1", "true", "t", "yes", "y", "x", "wahr", "vrai", "verdadero", "vero", "waar"})
FALSE_WORDS = frozenset({"0", "false", "f", "no", "n", "nan", "falsch", "faux", "falso", "onwaar", *BLANK_CELLS})


def whole_text(cell: str) -> str:
    cell = cell.strip()
    floated = FLOATED_INTEGER.fullmatch(cell)
    return floated[1] if floated else cell


def _truth(cell: str) -> bool | None:
    word = plain_part(whole_text(cell)).casefold()
    if word in TRUE_WORDS:
        return True
    return False if word in FALSE_WORDS else None


def _is_number(cell: str) -> bool:
    try:
        parse_number(cell, ".")
    except InputError:
        return cell.strip().casefold() in BLANK_CELLS
    return True


def is_other_column(table: Chunk, column: str) -> bool:
    """Whether a column only shares its heading with one of ours, as a `done` of dates does."""

    def vote(cell: str) -> int:
        if not cell.strip():
            return 0
        readable = _truth(cell) is not None if column in FLAGS else _is_number(cell)
        return 1 if readable else -1

    cells, codes = table.distinct(column, np.arange(min(len(table), TELLING_ROWS)))
    return bool(np.array(list(map(vote, cells)))[codes].sum() < 0)


def read_flags(table: Chunk, columns: Iterable[str]) -> NDArray[np.int8]:
    flags = np.zeros(len(table), dtype=np.int8)
    for column in columns:
        cells, codes = table.distinct(column)
        if None in (truths := list(map(_truth, cells))):
            cure = f'Correct it. If it does not say that an episode is over, give `columns={{"{column}": ""}}`.'
            at = truths.index(None)
            raise table.fault(column, codes == at, f"{cells[at]!r:.40} is neither true nor false. {cure}")
        flags |= (np.array(truths, dtype=np.int8) * np.int8(FLAGS[column]))[codes]
    return flags


def read_alerts(table: Chunk, column: str) -> NDArray[np.bool_]:
    """The cells that say yes, or hold a safety cost above 0. The column may hold anything else."""
    cells, codes = table.distinct(column)
    return np.array([_truth(cell) is True or _is_positive(cell) for cell in cells], dtype=bool)[codes]


def _is_positive(cell: str) -> bool:
    try:
        return parse_number(cell, ".") > 0
    except InputError:
        return False


def read_truths(table: Chunk, column: str) -> NDArray[np.bool_]:
    """A column in which an empty cell may not pass for false."""
    cells, codes = table.distinct(column)
    truths = [_truth(cell) if cell.strip().casefold() not in (*BLANK_CELLS, "nan") else None for cell in cells]
    if None in truths:
        at = truths.index(None)
        raise table.fault(column, codes == at, f"{cells[at]!r:.40} is neither true nor false. Correct it.")
    return np.array(truths, dtype=bool)[codes]
