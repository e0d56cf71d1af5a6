"""Episodes' names as whole numbers, and what a counter in those names shows of a log's order."""

import hashlib
import re

import numpy as np

from psrl_pyomo.fileio.chunks import EMPTY_NAME, MAX_DIGITS, Chunk
from psrl_pyomo.logs.columns import whole_text
from psrl_pyomo.numerics.arrays import Ints
from psrl_pyomo.portable.spelling import plain

COUNTED_NAME = re.compile(r"(.*?)([0-9]{1,12})")
# A code holds a prefix's number, the counter, and how many digits it was written with, as `07` is not `7`.
WIDTH_BITS, COUNTER_BITS, MAX_PREFIXES = 5, 48, 4096
HASHED = 2**62  # Names with no counter get codes from here up. Plain numbers lie below, and prefixed ones below 0.
MIN_COUNTED = 20  # Fewer names do not show whether they are a counter.
RISING_SHARE = 0.75  # Of neighbours. Numbers that are drawn at random rise, or fall, about half of the time.
OVERTAKEN, OVERTAKEN_SHARE = 64, 0.05  # Episodes that run side by side may pass this many, or this share, of the rest.


class EpisodeCodes:
    """Equal names get equal codes, which rise with a counter at the name's end."""

    def __init__(self) -> None:
        self._prefixes: dict[str, int] = {}

    def column(self, table: Chunk) -> Ints:
        if (numbers := table.digits("episode")) is not None:
            return numbers[0] << WIDTH_BITS | numbers[1]
        cells, codes = table.distinct("episode")
        if len(cells) > 1 and (blank := np.array([not cell.strip() for cell in cells])).any():
            raise table.fault("episode", blank[codes], EMPTY_NAME)
        return np.array([self._code(plain(whole_text(cell))) for cell in cells], dtype=np.int64)[codes]

    def _code(self, name: str) -> int:
        if name.isascii() and name.isdigit() and len(name) <= MAX_DIGITS:
            return int(name) << WIDTH_BITS | len(name)
        found = COUNTED_NAME.fullmatch(name) if name[-1:].isdigit() else None
        if found and (found[1] in self._prefixes or len(self._prefixes) < MAX_PREFIXES):
            prefix = self._prefixes.setdefault(found[1], len(self._prefixes))
            return -HASHED + (prefix << COUNTER_BITS | int(found[2]) << WIDTH_BITS | len(found[2]))
        return HASHED + int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest()) % HASHED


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


def skipped_share(codes: Ints) -> float:
    """The share of a counter's numbers that no episode has, where the names are plainly one."""
    counters = [
        numbers
        for numbers in _counters(np.sort(codes))
        if len(numbers) >= MIN_COUNTED and (np.diff(numbers) == 1).mean() > 1 - RISING_SHARE
    ]
    return 1 - sum(map(len, counters)) / sum(map(_span, counters)) if counters else 0.0
