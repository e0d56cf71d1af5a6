"""Numbers as people type them, and probabilities as people round them."""

import math
import re
from collections.abc import Callable, Iterable
from contextlib import suppress

import numpy as np

from psrl_pyomo.errors import InputError, logger
from psrl_pyomo.numerics.arrays import Floats, Ints, sum_by

FLOAT_GAP = 1e-13  # A sum this near to 1 is left as written, so that a saved problem reads back bit for bit.
SILENT_GAP = 1e-9  # Up to here a gap comes from printing floats, and is not worth a warning.
FINE_GAP = 1e-6  # Up to here it comes from single precision or six decimals, whatever the digits look like.
MAX_DECIMALS = 7  # Numbers with this many were not rounded by hand.
HALF_DIGIT = 0.4999  # Under a half, so that a missing row of one last digit is not taken for rounding.
MAX_ROUNDING_GAP = 0.021  # Six times 0.17 is the worst that people write.

_GROUPING = {".": ",", ",": "."}  # For each decimal mark, the one that parts thousands.
_NOTATION = {
    mark: re.compile(
        rf"[+-]?(?:[1-9]\d{{0,2}}(?:[{group} '’\u00a0\u202f\u2009]\d{{3}})+|\d+|(?=[{mark}]\d))"
        rf"(?:[{mark}]\d*)?(?:[eE][+-]?\d+)?"
    )
    for mark, group in _GROUPING.items()
}


def parse_number(value: object, decimal: str | None = None) -> float:
    """Read a finite number, also from `1/3`, `5%` or `0,5`. `decimal` settles what `1,234` means."""
    number = math.nan
    with suppress(OverflowError, ZeroDivisionError):
        if isinstance(value, str):
            number = _parse_text(value, decimal)
        elif isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool):
            number = float(value)
    if not math.isfinite(number):
        shown = "NaN" if value != value else f"{value!r:.40}"
        raise InputError(f"{shown} is not a finite number. Give one, such as 0.25 or 1/4.")
    return number


def _parse_text(text: str, decimal: str | None) -> float:
    text = text.strip().removeprefix("'").replace("−", "-")
    if text.count("/") == 1:
        above, below = text.split("/")
        return _parse_text(above, decimal) / _parse_text(below, decimal)
    if text.endswith("%") and text.count("%") == 1:
        return float(f"{_parse_text(text[:-1], decimal) / 100:.15g}")
    if text.startswith("(") and text.endswith(")") and text[1:2].isdigit():
        return -_parse_text(text[1:-1], decimal)
    values = by_decimal_mark(text)
    if len(set(values.values())) > 1 and decimal is None and "," in text:
        raise InputError(f"{text!r} may have a decimal comma or a thousands separator. Write it with a decimal point.")
    return values.get(decimal or ".", next(iter(values.values()), math.nan))


def by_decimal_mark(text: str) -> dict[str, float]:
    """Give a number's value under each decimal mark that fits it."""
    fitting = (mark for mark, notation in _NOTATION.items() if notation.fullmatch(text))
    return {mark: float(re.sub(rf"[^\d{mark}eE+-]", "", text).replace(mark, ".")) for mark in fitting}


def decimal_mark(cells: Iterable[str]) -> str | None:
    """Find the decimal mark that the first telling cell shows, if there is one."""
    marks = (by_decimal_mark(cell.replace("−", "-").strip("()%' ")) for cell in cells if "." in cell or "," in cell)
    return next((next(iter(fitting)) for fitting in marks if len(fitting) == 1), None)


def as_distributions(groups: Ints, values: Floats, size: int, describe: Callable[[int], str], source: str) -> Floats:
    """The values with each group summing to 1. Only a gap that rounding explains is closed, and reported."""
    if (wrong := ~((values >= 0) & (values <= 1 + SILENT_GAP))).any():
        raise InputError(
            f"{describe(int(groups[wrong][0]))} has the probability {values[wrong][0]:g}. Give numbers from 0 to 1."
        )
    totals = sum_by(groups, values, size)
    present = np.bincount(groups, minlength=size) > 0
    gap = np.where(present, np.abs(totals - 1), 0)
    coarse = np.flatnonzero(gap > FINE_GAP)
    if len(coarse):
        order = np.argsort(groups, kind="stable")
        edges = np.searchsorted(groups[order], np.arange(size + 1))
        for group in coarse.tolist():
            if not gap[group] < _rounding_allowance(values[order[edges[group] : edges[group + 1]]]):
                raise InputError(
                    f"the probabilities of {describe(group)} sum to {totals[group]:.9g}, not 1. "
                    "Correct them, or add the missing row."
                )
    if len(reported := np.flatnonzero(gap > SILENT_GAP)):
        worst = int(np.argmax(gap))
        logger.warning(
            f"{source}: renormalised {len(reported)} rounded distribution(s); the furthest from 1 was "
            f"{describe(worst)}, with the sum {totals[worst]:.9g}."
        )
    return values / np.where(gap > FLOAT_GAP, totals, 1.0)[groups]


def _rounding_allowance(values: Floats) -> float:
    """How far from 1 these could sum if they were rounded. Two decimals count only for 0.33, 0.33, 0.33."""
    values = values[values > 0]
    decimals = next((d for d in range(MAX_DECIMALS) if np.array_equal(values.round(d), values)), MAX_DECIMALS)
    if decimals < 2 or (decimals == 2 and len(set(values.tolist())) > 1):
        return 0.0
    return min(len(values) * HALF_DIGIT * 10.0**-decimals, MAX_ROUNDING_GAP)
