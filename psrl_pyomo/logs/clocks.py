"""Read a column that orders rows: numbers, dates and times, times of day, or durations."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import TypeAdapter

from psrl_pyomo.errors import InputError
from psrl_pyomo.logs.cells import Table, as_text, distinct, floats

NANOSECONDS, DAY = 10**9, 86_400
EXACT_FLOATS = 2**53
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
ORDERS = {"day first": (2, 1, 0), "month first": (2, 0, 1), "year first": (0, 1, 2)}  # Where year, month and day stand.
ZONE_HOURS = {"UTC": 0, "GMT": 0, "Z": 0, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "EDT": -4, "EST": -5}
ZONE_HOURS |= {"CDT": -5, "CST": -6, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8, "JST": 9, "AEST": 10, "AEDT": 11}
DATE_AND_TIME = (
    r"^\s*(?P<day>.*?\d{4}|.*?)(?:(?:^|[ ,:_T]+)(?P<time>\d+:\d\d(?::\d\d)?)(?:[.,](?P<part>\d+))?(?P<zone>[^[]*).*)?$"
)
OR_LEAVE_OUT = 'If the rows are in order already, leave it out with `columns={"step": ""}`.'


@dataclass(frozen=True)
class Clock:
    """The times of a table's rows. Dates are whole nanoseconds since 1970, and other times are seconds."""

    values: NDArray
    is_time: bool = True
    of_day: bool = False  # It has no date, so it may start again at midnight.


def read_clock(table: Table, column: str) -> Clock:
    """Read a column as numbers, or else as Arrow's times or durations, or else as text."""
    import pyarrow as pa

    cells = table.columns[column]
    if not pa.types.is_temporal(cells.type) and "/" not in str(cells[0]):
        with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
            if (whole := cells.cast(pa.int64()).to_numpy()).dtype == np.int64:
                return Clock(whole) if whole.min() >= EXACT_FLOATS else Clock(whole.astype(float), is_time=False)
        if not np.isnan(floats(cells[:1], table.decimal)).any():
            return Clock(table.numbers(column), is_time=False)
    for zone in (getattr(cells.type, "tz", None), "UTC"):
        with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
            if not cells.null_count:
                return Clock(cells.cast(pa.timestamp("ns", zone)).cast(pa.int64()).to_numpy())
    if pa.types.is_duration(cells.type) and not cells.null_count:
        return Clock(cells.cast(pa.duration("ns")).cast(pa.int64()).to_numpy() / NANOSECONDS)
    return _from_text(table, column)


def _from_text(table: Table, column: str) -> Clock:
    """Read times that are written out. Each different day, and each different time, is parsed once."""
    import pyarrow.compute as pc

    def each(cells: Any, read: Callable[[str], Any]) -> NDArray:
        distinct_texts, codes = distinct(cells)
        values = []
        for at, text in enumerate(distinct_texts):
            try:
                values.append(read(text.strip()))
            except (ValueError, KeyError, OverflowError):
                table.distinct(column)  # It names a spreadsheet's error.
                row = codes == at
                cure = f"Give a number, or a time such as 2024-03-01 08:00:00+01:00. {OR_LEAVE_OUT}"
                cause = f"{texts[int(row.argmax())].as_py()!r:.50} is no number and no time. {cure}"
                raise table.fault(column, row, cause) from None
        return np.array(values)[codes]

    texts = as_text(table.columns[column])
    day, time, part, zone = pc.extract_regex(texts, DATE_AND_TIME).flatten()
    if re.match(r"\s*(P|\d+ days?\b|\d+:\d\d:\d\d[\d.]*\s*$)", texts[0].as_py()):
        adapter = TypeAdapter(timedelta)
        seconds = each(texts, lambda text: adapter.validate_python(_with_seconds(text)).total_seconds())
        return Clock(seconds, of_day=pc.all(pc.equal(day, "")).as_py() and seconds.max() <= DAY)
    within = each(pc.binary_join_element_wise(time, zone, " "), _seconds) * NANOSECONDS
    within += pc.utf8_slice_codeunits(pc.utf8_rpad(part, 9, "0"), 0, 9).cast("int64").to_numpy()
    if pc.all(pc.equal(day, "")).as_py() and not pc.any(pc.equal(time, "")).as_py():
        return Clock(within / NANOSECONDS % DAY, of_day=True)
    days = each(day, _days)
    fits = np.logical_and.accumulate(~np.isnan(days))
    if not fits[-1].any():
        raise table.fault(column, fits.sum(axis=1) == 0, "it has its day and month otherwise than earlier dates.")
    readings = {
        name: days[:, at].astype(np.int64) * DAY * NANOSECONDS + within
        for at, name in enumerate(ORDERS)
        if fits[-1, at]
    }
    return Clock(_one_reading(table, column, readings))


def _one_reading(table: Table, column: str, readings: dict[str, NDArray]) -> NDArray:
    """Choose among the orders of day and month that fit. Several will do if they sort the rows alike."""
    in_order = {name: one for name, one in readings.items() if (np.diff(one) >= 0).all() or (np.diff(one) <= 0).all()}
    (name, first), *others = sorted((in_order or readings).items(), key=lambda item: np.ptp(item[1]))
    for other, values in others:
        if other == "year first" or np.array_equal(first, values):  # Days read as years spread a log over decades.
            continue
        if (moved := np.unique(first, return_inverse=True)[1] != np.unique(values, return_inverse=True)[1]).any():
            raise InputError(
                f"{table.places.where(int(moved.argmax()))}: the dates are ambiguous. They may be {name} or {other}, "
                f"and that changes the order of the rows. Write them as in 2024-03-01. {OR_LEAVE_OUT}"
            )
    return first


def _with_seconds(text: str) -> str:
    if re.fullmatch(r"\d+:\d\d", text):
        raise ValueError(text)  # Beside 1:02:15, 45:00 may be hours or minutes.
    return text


def _seconds(text: str) -> int:
    """Read a time of day as seconds from midnight in UTC."""
    from dateutil import parser

    moment = parser.parse(text or "0:00", default=EPOCH, tzinfos=_offset)
    return int((moment - EPOCH).total_seconds())


def _offset(name: str | None, offset: int | None) -> int:
    return offset if offset is not None else ZONE_HOURS[name or "UTC"] * 3600


def _days(text: str) -> list[float]:
    """Read a date as days since 1970 under each of `ORDERS`, with NaN where that does not fit."""
    from dateutil import parser

    found = []
    if numeric := re.fullmatch(r"(?:[A-Za-z]+,? )?(\d{1,4})([./-]) ?(\d\d?)\2 ?(\d{1,4})\.?", text):
        numbers = numeric[1], numeric[3], numeric[4]
        for name, places in ORDERS.items():
            year, month, day = (numbers[place] for place in places)
            found.append(np.nan)
            if len(numbers[0]) == 4:
                year, month, day = numbers
            elif len(year) < 2 or (numeric[2] == "." and name != "day first"):
                continue
            with suppress(ValueError):
                found[-1] = (date(int(year) + 2000 * (len(year) == 2), int(month), int(day)) - EPOCH.date()).days
    # A date must have its own year, or New Year would turn it back.
    elif re.search(r"\d{4}|\d\W*[A-Za-z]{3}\W*\d", text):
        found = [(parser.parse(text, default=EPOCH, dayfirst=not re.match(r"\d{4}", text)) - EPOCH).days] * len(ORDERS)
    if np.isnan(found).all() or np.nanmax(np.abs(found)) * DAY * NANOSECONDS >= 2**63:
        raise ValueError(text)
    return found
