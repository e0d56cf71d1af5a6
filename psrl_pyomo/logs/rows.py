"""A log's rows as arrays."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from psrl_pyomo.fileio.cells import Codes, Places
from psrl_pyomo.numerics.arrays import Floats, Ints, Mask

TERMINATED, TRUNCATED, DONE = 1, 2, 4  # The bits of a row's flags.
FLAGS = {"terminated": TERMINATED, "truncated": TRUNCATED, "done": DONE}
SHOWN_ROWS = 3


@dataclass(frozen=True)
class Rows:
    """Rows that have the same columns. A column that the log lacks is None.

    `landing` is where the system got to. `pair` and `target` are the problem's pair and the landing once relabelled,
    and until there is a problem they are the action and the landing.
    """

    places: Places
    origin: Codes  # The row of the table that it came from.
    position: Codes  # In the files, with a file that is newest first turned round.
    state: Codes
    pair: Codes
    landing: Codes
    target: Codes
    flags: NDArray[np.int8]
    count: Ints | None = None
    cost: Floats | None = None
    reward: Floats | None = None
    episode: Ints | None = None
    step: NDArray | None = None  # Floats, or for dates whole nanoseconds.
    unsafe: Mask | None = None  # What its own column says.
    arrival: Codes | None = None  # With no `next_state`, the row of the table that shows where it got to.
    opens: Mask | None = None  # Whether it is its episode's first, once the rows stand episode by episode.
    in_order: bool = True  # Whether `position` is the order in which the steps happened.

    def __len__(self) -> int:
        return len(self.state)

    @property
    def source(self) -> Codes:
        return self.places.source[self.origin]

    def select(self, rows: NDArray) -> "Rows":
        arrays = {item.name: getattr(self, item.name) for item in fields(self)}
        chosen: dict[str, Any] = {name: one[rows] for name, one in arrays.items() if isinstance(one, np.ndarray)}
        return replace(self, **chosen)

    def where(self, row: Any) -> str:
        return self.places.where(int(self.origin[row]))

    def shown(self, rows: NDArray) -> list[str]:
        """Say where the first few of some rows are, given as numbers or as a mask."""
        return list(map(self.places.where, np.sort(self.origin[rows])[:SHOWN_ROWS].tolist()))


@dataclass(frozen=True)
class Roles:
    """What is known of each state. No action is taken at a `final` one, or if that is None, the log must show."""

    goal: Mask
    unsafe: Mask
    start: Mask | None
    final: Mask | None
    blank: int  # The number of the empty name, or −1.
    missing: int  # The same for R's `NA`, unless that is a state.


def after(marked: Mask, opens: Mask) -> Mask:
    """Find the rows that follow a marked one in their episode."""
    before = np.cumsum(marked, dtype=np.int32) - marked
    return before > np.maximum.accumulate(np.where(opens, before, 0))


def lasts(opens: Mask) -> Mask:
    return np.r_[opens[1:], True][: len(opens)]
