"""A column that the problem does not use: its cells as numbers or levels, and the marks that they may hold."""

import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.cells import NO_NUMBER, Places, Table, distinct, floats, truth
from psrl_pyomo.fileio.clocks import DAY, read_clock
from psrl_pyomo.fileio.datasets import decoded, parts
from psrl_pyomo.numerics.arrays import Floats, Mask
from psrl_pyomo.portable.readings import column_key

# Values cannot tell a harmless mark from an accident that no action bears on. These words only ever refuse.
ENDING = re.compile(
    r"termina|trunc|timeout|timedout|timelimit|done|finish|abort|gameover|islast|isfinal|^(is)?end(s|ed)?$|"
    r"^(outcome|result|fate)$"
)
HARM = re.compile(
    r"unsafe|safety|^costs$|\Wcosts?$|crash|collision|collid|violat|accident|incident|fail|hazard|(^|[^e])fault|"
    r"constraint|alarm|dead($|[^l])|death|(^|[^u])died|deceas|expire|surviv|mortal|fatal|lethal|killed|damage|injur|"
    r"spill|^trip(ped)?$"
)
NUMBER = r"\d+(?:\.\d+)?"
FEW_VALUES = 64  # Up to here each value is a level of its own.
MANY_TIMES = 20  # A column with fewer values is no clock.
UNIX_TIMES, TIME_OF_DAY = (5e8, 2.5e9), "time of day"  # The latter is the heading of what a clock in `step` shows.
FEW_DAYS = 7  # Over fewer, the time of day is much the same as the time itself.
MAX_NUMBERS = 12  # In one cell of text, as in a date or a printed record.


class Column:
    """An unused column's cells, by row of its table: as `codes` of `texts`, or as `numbers` if it has many."""

    def __init__(self, heading: str, cells: Any, numbers: Floats | None = None, decimal: str | None = None) -> None:
        self.heading, self.cells, self.numbers, self.texts = heading, cells, numbers, list[str]()
        self.codes: NDArray | None = None
        if numbers is None:
            sample = cells.take(np.linspace(0, len(cells) - 1, min(len(cells), 2000)).astype(int))
            values = floats(sample, decimal)
            if len(np.unique(values[~np.isnan(values)])) > 2:
                self.numbers = floats(cells, decimal)
            if self.numbers is None or len(np.unique(values)) < len(values) / 2:
                self.texts, self.codes = distinct(cells)

    @cached_property
    def values(self) -> NDArray:
        return np.nan_to_num(self.numbers, nan=-np.inf) if self.codes is None else self.codes  # type: ignore[arg-type]

    @cached_property
    def times(self) -> NDArray | None:
        """Its dates and times, if it has many."""
        if self.numbers is None and len(self.texts) > MANY_TIMES:
            with suppress(InputError):
                table = Table("", {"step": self.cells}, {"step": ""}, {}, Places([("", range(len(self.cells)))]))
                clock = read_clock(table, "step")
                return clock.values if clock.is_time and not clock.of_day else None
        return None

    def is_set(self) -> Mask:
        if self.codes is None:
            return np.nan_to_num(self.numbers) != 0  # type: ignore[arg-type]
        if len(self.texts) == 1:  # A constant such as a threshold marks nothing.
            return np.full(len(self.codes), truth(self.texts[0]) is True)
        is_set = [text.strip().casefold() not in NO_NUMBER and truth(text) is not False for text in self.texts]
        return np.array(is_set)[self.codes]

    def names_harm(self) -> Mask:
        """Find the cells that speak of an accident. Among many, only phrases count, as an id may spell a word."""
        if self.codes is None:
            return np.zeros(1, dtype=bool)
        few = len(self.texts) <= FEW_VALUES
        return np.array([(few or " " in text) and bool(HARM.search(column_key(text))) for text in self.texts])[
            self.codes
        ]

    def time_of_day(self) -> Iterator["Column"]:
        """Yield the hours of dates, or of Unix times in any unit, that span several days."""
        values = self.numbers if self.times is None else self.times
        for unit in () if values is None else (1, 1e3, 1e6, 1e9):
            seconds = np.divide(values, unit)  # type: ignore[arg-type]
            if UNIX_TIMES[0] < seconds.min() < seconds.max() - FEW_DAYS * DAY < UNIX_TIMES[1]:
                yield Column(self.heading, None, seconds % DAY)

    def views(self) -> Iterator["Column"]:
        """Yield itself, the events of a running total, and the numbers and the wording of cells such as `31.4 kPa`."""
        import pyarrow as pa
        import pyarrow.compute as pc

        yield self
        yield from self.time_of_day()
        rises = np.zeros(0) if self.numbers is None else np.diff(self.numbers)
        if 10 * np.sum(rises < 0) < np.sum(rises > 0) < len(rises) / 2:
            yield Column(self.heading, None, np.r_[0.0, rises > 0])
        if self.codes is None or self.numbers is not None or len(self.texts) <= FEW_VALUES:
            return
        if len({re.sub(NUMBER, "", text) for text in self.texts[:2000]}) <= FEW_VALUES:
            texts = pa.array(self.texts, pa.string())
            yield Column(self.heading, pc.replace_substring_regex(texts, NUMBER, "").take(self.codes))
            found = pc.split_pattern_regex(pc.replace_substring_regex(texts, rf"({NUMBER})|.|\n", r"\1 "), " +")
            values, row = floats(pc.list_flatten(found)), pc.list_parent_indices(found).to_numpy()
            values, row = values[~np.isnan(values)], row[~np.isnan(values)]
            place = np.arange(len(row)) - row.searchsorted(row)
            for at in range(min(place.max(initial=-1) + 1, MAX_NUMBERS)):
                numbers = np.full(len(texts), np.nan)
                numbers[row[place == at]] = values[place == at]
                yield Column(self.heading, None, numbers[self.codes])


def unused_columns(heading: str, cells: Any, decimal: str | None) -> Iterator[Column]:
    """Yield a column, or the parts of its vectors or records, unless they are empty."""
    if own := parts(cells):
        for name, part in own.items():
            yield from unused_columns(f"{heading}.{name}", decoded(part), decimal)
    elif cells.null_count < len(cells):
        yield Column(heading, cells, decimal=decimal)
