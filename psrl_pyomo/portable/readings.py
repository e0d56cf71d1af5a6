"""How a log's columns, or a system's raw readings, make the names of states and actions."""

import bisect
import itertools
import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from psrl_pyomo.errors import InputError
from psrl_pyomo.portable.spelling import by_plain, composed, plain, plain_part, written

JOINED = ("state", "action", "next_state")  # These may be spread over several columns.


def column_key(heading: str) -> str:
    """Headings match whatever their case, spaces, hyphens and underscores."""
    return re.sub(r"[\s_\-\ufeff]+", "", heading.strip().strip('"')).casefold()


@dataclass(frozen=True)
class Readings:
    """`columns` has the log's headings under ours, with commas between several. `bins` has edges by heading.

    `ignore` has the headings of the columns that do not matter, on the user's word.
    """

    columns: Mapping[str, str] = field(default_factory=dict)
    bins: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    ignore: Sequence[str] = ()

    def __post_init__(self) -> None:
        known = [heading for role in JOINED[:2] for heading in self.headings(role)]
        for heading, edges in self.bins.items():
            if column_key(heading) not in map(column_key, known):
                raise InputError(
                    f"there are bins for {heading!r}, which is no column of a state or action: {', '.join(known)}."
                )
            if not edges or not all(map(math.isfinite, edges)) or list(edges) != sorted(set(edges)):
                raise InputError(f"the bins of {heading!r} need edges that rise, such as 50,90. Correct them.")

    def __bool__(self) -> bool:
        return bool(self.columns or self.bins)

    def headings(self, role: str) -> list[str]:
        role = "state" if role == "next_state" else role
        return [heading.strip() for heading in (self.columns.get(role) or role).split(",")]

    def edges(self, heading: str) -> tuple[float, ...] | None:
        return next((edges for name, edges in self.bins.items() if column_key(name) == column_key(heading)), None)

    def document(self) -> dict[str, Any]:
        bins = {heading: list(edges) for heading, edges in self.bins.items()}
        keys = {"columns": dict(self.columns), "bins": bins, "ignore": list(self.ignore)}
        return {key: value for key, value in keys.items() if value}

    def binned(self, role: str, reading: Any) -> list[Any]:
        """A reading's parts, with each that has bins as its bin. It is a value, a sequence, or has them by heading."""
        headings = self.headings(role)
        if hasattr(reading, "keys"):
            given = {column_key(str(key)): reading[key] for key in reading.keys()}  # noqa: SIM118
            if missing := [heading for heading in headings if column_key(heading) not in given]:
                raise InputError(f"the reading has no {missing[0]!r}. Give {', '.join(headings)}.")
            reading = [given[column_key(heading)] for heading in headings]
        values = [reading] if isinstance(reading, str | bytes) or not hasattr(reading, "__len__") else list(reading)
        if len(values) != len(headings):
            if self.bins:
                raise InputError(f"the reading has {len(values)} value(s). Give {', '.join(headings)}, in that order.")
            return values
        return [_bin_of(value, heading, self.edges(heading)) for heading, value in zip(headings, values, strict=True)]


@dataclass(frozen=True)
class Speller:
    """Finds the state or the action that a user means by any spelling of its name, or by raw readings."""

    names: Collection[str]
    readings: Readings
    role: str

    @cached_property
    def _by_plain(self) -> dict[str, str]:
        return by_plain(self.names)

    def meant(self, given: Any) -> str:
        if type(given) is str and given in self.names:
            return given
        if self.readings:
            given = parts[0] if len(parts := self.readings.binned(self.role, given)) == 1 else parts
        for name in (str(given), written(given).strip()):
            if name in self.names:
                return name
        return self._by_plain.get(composed(plain(name))) or self._by_plain.get(plain_part(name), name)


def bin_names(edges: Sequence[float]) -> list[str]:
    """`..50`, `50..90` and `90..`. Each bin holds its lower edge."""
    ends = ["", *(repr(float(edge)).removesuffix(".0") for edge in edges), ""]
    return [f"{low}..{high}" for low, high in itertools.pairwise(ends)]


def _bin_of(value: Any, heading: str, edges: Sequence[float] | None) -> Any:
    if edges is None:
        return value
    try:
        number = float(str(value) if type(value).__name__ in ("float16", "float32") else value)  # A single 0.7 is 0.7.
    except ValueError:
        return value  # A word, such as a goal's name.
    except TypeError:
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"the reading of {heading!r} is {value!r}. Give a finite number.")
    return bin_names(edges)[bisect.bisect_right(edges, number)]
