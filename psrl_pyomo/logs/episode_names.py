"""Episodes' names as whole numbers, and what a counter in those names shows of a log's order."""

import hashlib
import re

import numpy as np

from psrl_pyomo.fileio.cells import EMPTY_NAME, MAX_DIGITS, Table, whole_text
from psrl_pyomo.numerics.arrays import Ints, Mask
from psrl_pyomo.portable.spelling import plain

COUNTED_NAME = re.compile(r"(.*?)([0-9]{1,12})")
# A code holds a prefix's number, the counter, and how many digits it was written with, as `07` is not `7`.
WIDTH_BITS, COUNTER_BITS, MAX_PREFIXES = 5, 48, 4096
HASHED = 2**62  # Names with no counter get codes from here up. Plain numbers lie below, and prefixed ones below 0.
MIN_COUNTED = 20  # Fewer names do not show whether they are a counter.
RISING_SHARE = 0.75  # Of neighbours. Numbers that are drawn at random rise, or fall, about half of the time.
OVERTAKEN, OVERTAKEN_SHARE = 64, 0.05  # Episodes that run side by side may pass this many, or this share, of the rest.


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
