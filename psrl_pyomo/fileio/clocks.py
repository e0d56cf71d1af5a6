"""A column that orders rows: numbers, dates and times, times of day, or durations.

- `2024-03-01 08:00:00+01:00`, `1 Mar 2024 8:00 PM` and `01.03.2024` are read to the nanosecond. A time with no zone is
  taken as it stands, so give zones if clocks change in the log.
- `01/03/2024` has the day or the month first, whichever fits all of the dates. If both do and they sort the rows
  differently, it is refused.
- `22:00:00` orders each episode's rows, past midnight too. It cannot show that two files overlap.
- `1 days 02:00:00`, `1h 30m` and `PT90S` are durations. `45:00` is hours and minutes, and is refused beside `1:02:15`.
"""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.chunks import Chunk

NANOSECONDS, DAY = 10**9, 86_400
SURE, DAY_FIRST, MONTH_FIRST, YEAR_FIRST = "", "day first", "month first", "year first"
EPOCH, YEARS = date(1970, 1, 1).toordinal(), range(1678, 2262)  # Those whose nanoseconds fit in 64 bits.
EXACT_FLOATS = 2**53
KNOWN = (
    "Give a number, a time such as 2024-03-01 08:00:00+01:00 or 08:00:00, or a duration such as 1h 30m. "
    'If the rows are in order already, leave it out with `columns={"step": ""}`.'
)
ZONE_HOURS = {
    **dict.fromkeys(("", "Z", "UTC", "GMT", "WET"), 0),
    **{"BST": 1, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "IST": 5.5, "JST": 9, "AEST": 10, "AEDT": 11},
    **{"EDT": -4, "EST": -5, "CDT": -5, "CST": -6, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8},
}
UNIT_SECONDS = {
    unit: seconds
    for units, seconds in {
        "w week weeks": 7 * DAY,
        "d day days": DAY,
        "h hr hrs hour hours": 3600,
        "m min mins minute minutes": 60,
        "s sec secs second seconds": 1,
        "ms": 1e-3,
        "us µs μs": 1e-6,
        "ns": 1e-9,
    }.items()
    for unit in units.split()
}
_TIME = re.compile(
    r"(?i)(?P<day>.*?(?:\d{4}(?=:)|(?<![\d:])))[ ,:_T]*?(?P<hours>\d+):(?P<minutes>[0-5]\d)"
    r"(?::(?P<seconds>[0-6]\d))?(?:[.,](?P<fraction>\d+))?\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?P<zone>[^\[]*)(?:\[.*\])?"
)
_OFFSET = re.compile(r"(?:UTC|GMT)?([+-])(\d\d?):?(\d\d)?(?: [A-Z]+)?")
_THREE_PARTS = re.compile(r"(\d{1,4})([./-]) ?(\d\d?)\2 ?(\d{1,4})\.?")
_AMOUNT = re.compile(r"([+-]?\d+(?:\.\d+)?)\s*([a-zµμ]+)[ ,+]*")
_NO_FRACTION = re.compile(r"\s*(0\d/\d+|\d+/0\d|\d{4}/\d+|\d+/\d{4})\s*")  # It is a date, with a part left out.


@dataclass(frozen=True)
class Clock:
    """Dates are whole nanoseconds since 1970, and other times are seconds.

    `readings` has the values under each order of day, month and year that fits all of the cells.
    """

    readings: dict[str, NDArray]
    is_time: bool = True
    of_day: bool = False  # It has no date, so it may start again at midnight.


def read_clock(chunk: Chunk, column: str) -> Clock:
    import pyarrow as pa

    cells = chunk.columns[column]
    if pa.types.is_temporal(cells.type) and not cells.null_count and (clock := _typed(cells)) is not None:
        return clock
    if (values := chunk.plain_numbers(column)) is not None:
        if values.min() >= EXACT_FLOATS:  # Nanoseconds since 1970, whose last digits a float would lose.
            with suppress(pa.ArrowInvalid):
                return Clock({SURE: cells.cast(pa.int64()).to_numpy()})
        return Clock({SURE: values}, is_time=False)
    if pa.types.is_string(cells.type) and not cells.null_count:
        for zone in (None, "UTC"):
            with suppress(pa.ArrowInvalid):
                return Clock({SURE: _nanoseconds(cells, pa.timestamp("ns", zone))})
    texts, codes = chunk.distinct(column)
    if not any(map(_NO_FRACTION.fullmatch, texts)):
        with suppress(InputError):
            return Clock({SURE: chunk.numbers(column)}, is_time=False)
    return _written(chunk, column, texts, codes)


def _typed(cells: Any) -> Clock | None:
    import pyarrow as pa

    with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
        if pa.types.is_time(cells.type):
            return Clock({SURE: _nanoseconds(cells, pa.time64("ns")) / NANOSECONDS}, of_day=True)
        if pa.types.is_duration(cells.type):
            return Clock({SURE: _nanoseconds(cells, pa.duration("ns")) / NANOSECONDS})
        return Clock({SURE: _nanoseconds(cells, pa.timestamp("ns", getattr(cells.type, "tz", None)))})
    return None


def _nanoseconds(cells: Any, kind: Any) -> NDArray:
    import pyarrow as pa

    return cells.cast(kind).cast(pa.int64()).to_numpy()


def _written(chunk: Chunk, column: str, texts: list[str], codes: NDArray) -> Clock:
    """Each cell is cut into a day and a time. A log has few days, so each is read once."""
    days, times, by_day = list[str](), list[int](), dict[str, dict[str, int]]()
    orders: list[str] | None = None
    for at, text in enumerate(texts):
        try:
            day, time = _day_and_time(text.strip())
            if day not in by_day:
                by_day[day] = _dates(day)
        except (ValueError, KeyError, OverflowError):
            raise chunk.fault(column, codes == at, f"{text!r:.50} is no number and no time. {KNOWN}") from None
        fitting = list(by_day[day])
        if days and bool(by_day[day]) != bool(by_day[days[0]]):
            raise chunk.fault(
                column, codes == at, f"of {texts[0]!r} and {text!r}, only one has a date. Write both alike."
            )
        if fitting and fitting != [SURE]:
            orders = [order for order in fitting if orders is None or order in orders]
            if not orders:
                raise chunk.fault(column, codes == at, f"{text!r} has its day and month otherwise than earlier dates.")
        days.append(day)
        times.append(time)
    if not by_day[days[0]]:
        _refuse_stopwatch(chunk, column, texts, codes)
        lasting = np.array([_seconds(day) for day in days])
        return Clock({SURE: (lasting + np.array(times) / NANOSECONDS)[codes]}, of_day=not any(days))
    readings = {}
    for order in orders or [SURE]:
        midnights = np.array([by_day[day].get(order, by_day[day].get(SURE)) for day in days], dtype=np.int64)
        readings[order] = (midnights * DAY * NANOSECONDS + np.array(times, dtype=np.int64))[codes]
    return Clock(readings)


def _refuse_stopwatch(chunk: Chunk, column: str, texts: list[str], codes: NDArray) -> None:
    """Beside 1:02:15, 45:00 is more likely minutes than hours."""
    long = next((at for at, text in enumerate(texts) if re.fullmatch(r"(2[4-9]|[3-5]\d):\d\d", text.strip())), None)
    if long is not None and any(text.count(":") == 2 for text in texts):
        raise chunk.fault(column, codes == long, f"{texts[long]!r} may be hours or minutes. Write all as h:mm:ss.")


def _day_and_time(text: str) -> tuple[str, int]:
    """What stands before the time, and the time in nanoseconds of UTC."""
    if not text:
        raise ValueError(text)
    if not (found := _TIME.fullmatch(text)):
        return text, 0
    hours = int(found["hours"])
    if found["half"]:
        hours = hours % 12 + (12 if found["half"] in "pP" else 0)
    ahead = _seconds_ahead_of_utc(found["zone"].strip().upper())
    day, fraction = found["day"].rstrip(" ,:_T"), int((found["fraction"] or "")[:9].ljust(9, "0"))
    if found["fraction"] and not found["seconds"]:  # Minutes and seconds, as a stopwatch shows them.
        seconds = hours * 60 + int(found["minutes"])
    else:
        seconds = hours * 3600 + int(found["minutes"]) * 60 + int(found["seconds"] or 0) - ahead
    if ahead and not day:
        seconds %= DAY
    return day, seconds * NANOSECONDS + fraction


def _seconds_ahead_of_utc(zone: str) -> int:
    if not (offset := _OFFSET.fullmatch(zone)):
        return int(ZONE_HOURS[zone] * 3600)
    seconds = int(offset[2]) * 3600 + int(offset[3] or 0) * 60
    return -seconds if offset[1] == "-" else seconds


def _seconds(text: str) -> float:
    """Of a duration such as `1 day,` or `1h 30m` or `PT90S`."""
    is_iso, text = text.startswith("P"), text.lower()
    if is_iso:  # Without its marks P and T, it reads like the others.
        text = re.sub(r"^p|(?<![a-su-z])t|(?<=d)t(?=\d)", "", text)
    if _AMOUNT.sub("", text):
        raise ValueError(text)
    return sum(float(amount) * UNIT_SECONDS[unit] for amount, unit in _AMOUNT.findall(text))


def _dates(text: str) -> dict[str, int]:
    """Days since 1970, under each order that fits. There are none for a duration."""
    with suppress(ValueError, KeyError):
        _seconds(text)
        return {}
    found = {}
    for order, parts in _orders(text).items():
        with suppress(ValueError):
            if (day := date(*parts)).year in YEARS:
                found[order] = day.toordinal() - EPOCH
    if not found:
        raise ValueError(text)
    return found


def _orders(text: str) -> dict[str, tuple[int, int, int]]:
    """The year, month and day that it may mean."""
    if month := re.fullmatch(r"(\d{4})[/-](\d\d?)|(\d\d?)/(\d{4})", text):
        return {SURE: (int(month[1] or month[4]), int(month[2] or month[3]), 1)}
    if not (parts := _THREE_PARTS.fullmatch(text)):
        return {SURE: _by_words(text)}
    first, second, third = int(parts[1]), int(parts[3]), int(parts[4])
    if len(parts[1]) == 4:
        return {SURE: (first, second, third)}
    orders = {DAY_FIRST: (_year(third), second, first)}
    if parts[2] != ".":  # Where dates have points, the day comes first.
        orders[MONTH_FIRST] = (_year(third), first, second)
    if len(parts[1]) == len(parts[4]) == 2:
        orders[YEAR_FIRST] = (_year(first), second, third)
    return orders


def _year(year: int) -> int:
    return year if year > 99 else year + (2000 if year < 69 else 1900)


def _by_words(text: str) -> tuple[int, int, int]:
    """A date that names its month, or has eight digits. It must have its own year, or New Year would turn it back."""
    from dateutil import parser

    if not re.search(r"[A-Za-z]{3}|^\d{8}$", text):
        raise ValueError(text)
    one, other = (
        parser.parse(text, default=datetime(year, 1, 1), dayfirst=not text.isdigit()) for year in (2000, 2004)
    )
    if one != other or one.time() != datetime.min.time():
        raise ValueError(text)
    return one.year, one.month, one.day
