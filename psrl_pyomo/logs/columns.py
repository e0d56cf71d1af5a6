"""A log's optional columns as arrays."""

from collections import Counter
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.names import FLOATED_INTEGER
from psrl_pyomo.fileio.numbers import BLANK_CELLS, parse_number
from psrl_pyomo.logs.sources import LogTable

TERMINATED, TRUNCATED, DONE = 1, 2, 4  # The bits of a row's flags.
FLAGS = {"terminated": TERMINATED, "truncated": TRUNCATED, "done": DONE}
TRUE_WORDS = frozenset({"1", "true", "t", "yes", "y", "x", "wahr", "vrai", "verdadero", "vero", "waar"})
FALSE_WORDS = frozenset({"0", "false", "f", "no", "n", "nan", "falsch", "faux", "falso", "onwaar", *BLANK_CELLS})


def whole_text(cell: str) -> str:
    floated = FLOATED_INTEGER.fullmatch(cell := cell.strip())
    return floated[1] if floated else cell


def _truth(cell: str) -> bool | None:
    word = whole_text(cell).casefold()
    return True if word in TRUE_WORDS else False if word in FALSE_WORDS else None


def _is_number(cell: str) -> bool:
    try:
        parse_number(cell, ".")
    except InputError:
        return cell.strip().casefold() in BLANK_CELLS
    return True


def is_other_column(table: LogTable, column: str) -> bool:
    """Whether a column only shares its heading with one of ours, as a `done` of dates does."""
    readable = (lambda cell: _truth(cell) is not None) if column in FLAGS else _is_number
    cells = Counter(cell for cell in table.columns[column] if cell.strip())
    return 2 * sum(times for cell, times in cells.items() if readable(cell)) < cells.total()


def read_flags(table: LogTable, columns: Iterable[str], size: int) -> NDArray[np.int8]:
    flags = np.zeros(size, dtype=np.int8)
    for column in columns:
        cells = table.columns[column]
        truths = {cell: _truth(cell) for cell in set(cells)}
        if None in truths.values():
            row = next(row for row, cell in enumerate(cells) if truths[cell] is None)
            raise InputError(
                f"{table.where(row)}, `{column}`: {cells[row]!r:.40} is neither true nor false. Correct it, or if "
                f"the column does not say that an episode is over, leave it out with --column {column}=."
            )
        flags |= np.fromiter(map(truths.__getitem__, cells), np.int8, size) * np.int8(FLAGS[column])
    return flags
