"""A log's rows as arrays."""

import hashlib
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from psrl_pyomo.errors import InputError
from psrl_pyomo.logs.cells import (
    EMPTY_NAME,
    MAX_DIGITS,
    NO_NUMBER,
    Codes,
    Places,
    Table,
    distinct,
    floats,
    truth,
    whole_text,
)
from psrl_pyomo.logs.clocks import DAY, read_clock
from psrl_pyomo.logs.datasets import decoded, parts
from psrl_pyomo.mdp.portable.readings import column_key, plain
from psrl_pyomo.mdp.space import Floats, Ints, Mask

TERMINATED, TRUNCATED, DONE = 1, 2, 4  # The bits of a row's flags.
FLAGS = {"terminated": TERMINATED, "truncated": TRUNCATED, "done": DONE}
SHOWN_ROWS = 3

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

COUNTED_NAME = re.compile(r"(.*?)([0-9]{1,12})")
# A code holds a prefix's number, the counter, and how many digits it was written with, as `07` is not `7`.
WIDTH_BITS, COUNTER_BITS, MAX_PREFIXES = 5, 48, 4096
HASHED = 2**62  # Names with no counter get codes from here up. Plain numbers lie below, and prefixed ones below 0.
MIN_COUNTED = 20  # Fewer names do not show whether they are a counter.
RISING_SHARE = 0.75  # Of neighbours. Numbers that are drawn at random rise, or fall, about half of the time.
OVERTAKEN, OVERTAKEN_SHARE = 64, 0.05  # Episodes that run side by side may pass this many, or this share, of the rest.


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


def episode_codes(table: Table) -> Ints:
    """Give equal names equal codes, which rise with a counter at the name's end."""
    if (numbers := table.digits("episode")) is not None:
        return numbers[0] << WIDTH_BITS | numbers[1]
    (cells, codes), prefixes = table.distinct("episode"), dict[str, int]()
    if (blank := np.array([not cell.strip() for cell in cells])).any():
        raise table.fault("episode", blank[codes], EMPTY_NAME)

    def code(name: str) -> int:
        if name.isascii() and name.isdigit() and len(name) <= MAX_DIGITS:
            return int(name) << WIDTH_BITS | len(name)
        found = COUNTED_NAME.fullmatch(name) if name[-1:].isdigit() else None
        if found and (found[1] in prefixes or len(prefixes) < MAX_PREFIXES):
            prefix = prefixes.setdefault(found[1], len(prefixes))
            return -HASHED + (prefix << COUNTER_BITS | int(found[2]) << WIDTH_BITS | len(found[2]))
        return HASHED + int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest()) % HASHED

    return np.array([code(plain(whole_text(cell))) for cell in cells], dtype=np.int64)[codes]


def padded_twins(codes: Ints, source: Ints) -> Ints:
    """Find the first rows of names that another file has too, with other leading zeros."""
    runs = np.flatnonzero(np.diff(codes, prepend=codes[0] - 1))
    names, first = np.unique(codes[runs], return_index=True)
    rows = runs[first]
    return rows[1:][(np.diff(names >> WIDTH_BITS) == 0) & (np.diff(source[rows]) != 0)]


def _counters(codes: Ints) -> list[Ints]:
    """The numbers under each prefix, in the order of the codes."""
    codes = codes[codes < HASHED]
    prefix, number = np.minimum(codes >> COUNTER_BITS, 0), np.where(codes < 0, codes % 2**COUNTER_BITS, codes)
    order = np.argsort(prefix, kind="stable")
    return np.split(number[order] >> WIDTH_BITS, np.flatnonzero(np.diff(prefix[order])) + 1)


def _span(numbers: Ints) -> int:
    return int(numbers.max() - numbers.min()) + 1


def _counts_up(numbers: Ints) -> bool:
    if len(numbers) < MIN_COUNTED:
        return False
    return bool((np.diff(numbers) > 0).mean() > RISING_SHARE or _span(numbers) <= 2 * len(numbers))


def counted_order(codes: Ints) -> Ints:
    """The order that sorts the names of each counter among their own places, and leaves other names where they are."""
    order, named = np.arange(len(codes)), np.flatnonzero(codes < HASHED)
    by_prefix = named[np.argsort(np.minimum(codes[named] >> COUNTER_BITS, 0), kind="stable")]
    counters = _counters(codes)
    for places, numbers in zip(np.split(by_prefix, np.cumsum(list(map(len, counters)))[:-1]), counters, strict=True):
        if _counts_up(numbers):
            order[places] = places[np.argsort(numbers, kind="stable")]
    return order


def out_of_order(codes: Ints) -> bool:
    """Whether the names, listed as their episodes appear, are a counter that says otherwise."""
    for numbers in _counters(codes):
        rises = np.diff(numbers)
        if np.count_nonzero(rises < 0) > RISING_SHARE * len(numbers):
            return True
        if _counts_up(numbers):
            moved = np.abs(np.argsort(numbers, kind="stable") - np.arange(len(numbers)))
            if moved.max() > max(OVERTAKEN, OVERTAKEN_SHARE * len(numbers)):
                return True
    return False


def skipped_numbers(codes: Ints, at_edge: Mask) -> int:
    """Count the numbers that no episode has, where the names are plainly a counter.

    Episodes that run side by side leave gaps where a log opens and closes, so those next to such an episode are let be.
    """
    order, skipped = np.argsort(codes, kind="stable"), 0
    edges = np.split(at_edge[order], np.cumsum(list(map(len, counters := _counters(codes[order])))))
    for numbers, edge in zip(counters, edges, strict=False):
        rises = np.diff(numbers)
        if len(numbers) >= MIN_COUNTED and (rises == 1).mean() > 1 - RISING_SHARE:
            gaps = np.maximum(rises - 1, 0)
            skipped += int(gaps[~((edge[1:] | edge[:-1]) & (edge.sum() > 2))].sum())
    return skipped
