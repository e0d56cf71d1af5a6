"""Checks on the columns that a problem does not use, and on each reading's place within its bin.

Such a column passes only if nothing shows that it matters. The log is refused, by the check `columns`, if:

- the action depends on it given the state, or the outcome given the state and the action. An operator who ran fast only
  when a gauge looked good makes fast running look safe. A column that only follows from the action or the outcome looks
  the same, and so is refused too;
- it changes only in the last rows of episodes, as an ending does; or
- it is set somewhere, and its heading or its words speak of an accident or an ending, as `crashed` does.

A reading's place within its bin is tested in the first way, by the check `bins`. Counting episodes does not need that.
A column that only counts up through the log, such as a row's number or its time, is left to the check `stationary`. A
log that has both `cost` and `reward` must say which is the cost, unless one is minus the other.

To go on, use the column or name it in `ignore`: with `--ignore A,B` on `import`, which stores it in the problem, or on
`plan`, `certify`, `check` and `monitor`. That is your word that it does not matter, and certificates list it. It also
leaves out a column that only shares its heading with one of ours. A column with no heading is `column 1`, by its place.
"""

import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.cells import NO_NUMBER, Table, distinct, floats, truth
from psrl_pyomo.fileio.clocks import read_clock
from psrl_pyomo.fileio.datasets import decoded, parts
from psrl_pyomo.logs.checks.findings import FALSE_ALARM, Finding, excess_chance
from psrl_pyomo.logs.checks.strata import EDGES, LEVELS, WINDOWS, Excess, Strata, Windows
from psrl_pyomo.logs.episodes import LoggedEpisodes
from psrl_pyomo.logs.reader import Batch
from psrl_pyomo.logs.rows import Rows, lasts
from psrl_pyomo.mdp import Space
from psrl_pyomo.numerics.arrays import Floats, Mask
from psrl_pyomo.portable.readings import column_key

# Values cannot tell a harmless mark from an accident that no action bears on. These words only ever refuse.
ENDING = re.compile(
    r"termina|trunc|timeout|timedout|timelimit|done|finish|abort|gameover|islast|isfinal|^(is)?end(s|ed)?$"
)
HARM = re.compile(
    r"unsafe|safety|^costs$|\Wcosts?$|crash|collision|collid|violat|accident|incident|fail|hazard|(?<!de)fault|"
    r"constraint|alarm|dead(?!line)|death|died|mortal|damage|injur|spill|^trip(ped)?$"
)
FEW_VALUES = 64  # Up to here each value is a level of its own.
MANY_TIMES = 20  # A column that only counts up through more values than this is a clock.
ALARM = FALSE_ALARM / 8  # For each of a column's tests.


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

    def is_set(self) -> Mask:
        if self.codes is None:
            return np.nan_to_num(self.numbers) != 0  # type: ignore[arg-type]
        return np.array([text.strip().casefold() not in NO_NUMBER and truth(text) is not False for text in self.texts])[
            self.codes
        ]


class ColumnChecks:
    """Tests one batch's unused columns against its `steps`."""

    def __init__(self, batch: Batch, steps: Rows, episodes: LoggedEpisodes | None, space: Space) -> None:
        self._batch, self._all, self._episodes, self._space = batch, steps, episodes, space
        self.columns = [one for item in batch.table.others.items() for one in _columns(*item, batch.table.decimal)]

    @cached_property
    def _steps(self) -> Rows:
        steps = self._all
        tested = self._space.living[steps.state] & (steps.count is None or steps.count > 0)
        return steps if tested.all() else steps.select(np.flatnonzero(tested))

    @cached_property
    def _tests(self) -> dict[str, list[Strata]]:
        """For each claim, the strata of the test that goes by stratum, and those of the test that pools them."""
        steps, space = self._steps, self._space
        action = np.unique(space.pair_action, return_inverse=True)[1][steps.pair]
        by_state = Strata(steps.state, action, steps.count)
        hazard = Strata(steps.pair, space.unsafe[steps.target], steps.count)
        return {"outcome": [Strata(steps.pair, steps.target, steps.count), hazard], "action": [by_state, by_state]}

    def suspects(self) -> Iterator[Finding]:
        """Yield the columns that look like an accident, an ending or the order of the rows."""
        places = self._batch.table.places
        if self._batch.unpriced:
            cause = "its `cost` is not minus its `reward`, so it may be a safety cost, which marks accidents"
            cure = 'If it is, give `columns={"unsafe": "cost"}`. If it is the cost, give `columns={"cost": "cost"}`.'
            yield Finding("columns", cause, [], cure)
        for column in self.columns:
            key, heading, marked = column_key(column.heading), column.heading, np.zeros(1, dtype=bool)
            words = (
                [bool(HARM.search(column_key(text))) for text in column.texts]
                if len(column.texts) <= FEW_VALUES
                else []
            )
            role, kind = "unsafe", "an accident"
            if HARM.search(key):
                marked = column.is_set()
            elif any(words):
                marked = np.array(words)[column.codes]
            if not marked.any():
                role, kind = "terminated", "an ending, which may be an accident"
                marked = column.is_set() if ENDING.search(key) and 0 < len(column.texts) <= 3 else self._at_ends(column)
            if marked.any():
                shown = list(map(places.where, np.flatnonzero(marked)[:3].tolist()))
                cure = f'If it is one, give `columns={{"{role}": "{heading}"}}`. {_unless(heading)}'
                yield Finding("columns", f"the column {heading!r} is not used, but looks like {kind}", shown, cure)
            elif shown := self._out_of_order(column):
                cure = f'If it is their time, give `columns={{"step": "{heading}"}}`. {_unless(heading)}'
                yield Finding("columns", f"the rows are not in the order of the column {heading!r}", shown, cure)

    def _at_ends(self, column: Column) -> Mask:
        """Find the rows that have another value than the usual, if all of them end an episode and chance would not."""
        steps, marked = self._all, np.zeros(len(column.values), dtype=bool)
        if steps.opens is None or (last := lasts(steps.opens)).all():
            return marked
        for rows in (steps.origin, steps.arrival):
            if rows is not None:
                odd = column.values[rows] != column.values[rows[last.argmin()]]
                if last[odd].all() and excess_chance([odd.sum()], odd.sum(), last.sum(), len(last))[0] < ALARM:
                    marked[rows[odd]] = True
        return marked

    def _out_of_order(self, column: Column) -> list[str]:
        """With neither `step` nor `next_state`, only another column of times can show that the order is wrong."""
        steps, table = self._all, self._batch.table
        if (
            steps.arrival is None
            or steps.step is not None
            or len(column.texts) <= MANY_TIMES
            or column.numbers is not None
        ):
            return []
        try:
            clock = read_clock(Table("", {"step": column.cells}, {"step": ""}, {}, table.places), "step")
        except InputError:
            return []
        back = clock.values[steps.arrival] < clock.values[steps.origin]
        return steps.shown(back) if back.any() and clock.is_time and not clock.of_day else []

    def bins(self, ignored: set[str]) -> Iterator[Finding]:
        for (role, heading), values in self._batch.binned.items():
            if column_key(heading) in ignored or not len(self._steps):
                continue
            stratum = self._steps.state if role == "state" else self._steps.pair
            claims = ("outcome", "action") if role == "state" else ("outcome",)
            if found := self._dependence(Column(heading, None, values), stratum, claims):
                cause = f"these bins are not Markov: the {found[0]} depends on where {heading!r} is in its bin"
                cure = f"Make its bins finer there. `certify PROBLEM logged` needs none. {_unless(heading)}"
                yield Finding("bins", cause, self._steps.shown(found[1].rows), cure)

    def influences(self) -> Iterator[Finding]:
        steps = self._steps
        for column in self.columns if len(steps) else ():
            if self._is_clock(column) or (
                steps.count is not None and len(np.unique(column.values)) == len(column.values)
            ):
                continue  # Nor does a label for each row of counts say anything of single steps.
            found = self._dependence(column, steps.state, ("outcome", "action"))
            if not found and steps.arrival is not None:
                before = Strata(steps.target, steps.pair)
                excess = _excess(column, steps.arrival, steps.target, [before])
                found = ("action before it", excess) if excess else None
            if found:
                cause = f"the column {column.heading!r} is not used, but the {found[0]} depends on it in the same state"
                cure = (
                    "If it was known before the action, make it a part of the state, as in "
                    f'`columns={{"state": "{self._batch.table.headings["state"]},{column.heading}"}}`. '
                    f"{_unless(column.heading)}"
                )
                yield Finding("columns", cause, steps.shown(found[1].rows), cure)

    def _is_clock(self, column: Column) -> bool:
        """Say whether it only counts up, or down, through a log that is in the order of time."""
        if self._episodes is None or (self._episodes.named and not self._episodes.order_is_known):
            return column.numbers is not None and bool((np.diff(column.numbers) == 1).all())
        for order in (slice(None), self._all.origin[self._episodes.in_time_order]):
            moves = np.diff((column.values if column.numbers is None else column.numbers)[order])
            if np.count_nonzero(moves) >= MANY_TIMES and ((moves >= 0).all() or (moves <= 0).all()):
                return True
        return False

    def _dependence(self, column: Column, stratum: NDArray, claims: tuple[str, ...]) -> tuple[str, Excess] | None:
        levels = _levels(column, self._steps.origin, stratum)
        found = ((claim, _excess(column, self._steps.origin, stratum, self._tests[claim], levels)) for claim in claims)
        return next(((claim, excess) for claim, excess in found if excess), None)


def _unless(heading: str) -> str:
    return f'Only if it does not matter, give `ignore="{heading}"`, or name it under the problem\'s key `ignore`.'


def _columns(heading: str, cells: Any, decimal: str | None) -> Iterator[Column]:
    """Yield a column, or the parts of its vectors or records, unless they are empty."""
    if own := parts(cells):
        for name, part in own.items():
            yield from _columns(f"{heading}.{name}", decoded(part), decimal)
    elif cells.null_count < len(cells):
        yield Column(heading, cells, decimal=decimal)


def _levels(column: Column, rows: NDArray, stratum: NDArray) -> list[tuple[NDArray, Windows]]:
    """Give each row a level in up to two ways: by its value if there are few, and by its rank within its stratum."""
    found: list[tuple[NDArray, Windows]] = []
    if column.codes is not None and 1 < len(column.texts) <= FEW_VALUES:
        found.append((column.codes[rows], [(level, level + 1) for level in range(len(column.texts))]))
    if column.numbers is not None:
        values = column.numbers[rows]
        order = np.argsort(values)
        order = order[np.argsort(stratum[order].astype(np.min_scalar_type(stratum.max())), kind="stable")]
        own, sizes = stratum[order], np.bincount(stratum)
        ties = np.flatnonzero(np.r_[True, (np.diff(values[order]) != 0) | (np.diff(own) != 0)])
        tied, own = np.diff(ties, append=len(order)), own[ties]
        shares = (ties + tied / 2 - (np.cumsum(sizes) - sizes)[own]) / sizes[own]
        level = np.empty(len(order), dtype=np.int8)
        level[order] = np.repeat(EDGES.searchsorted(shares) - 1, tied)
        level[np.isnan(values)] = LEVELS
        found.append((level, [*WINDOWS, *((level, level + 1) for level in range(1, LEVELS + 1))]))
    return found


def _excess(
    column: Column,
    rows: NDArray,
    stratum: NDArray,
    tests: list[Strata],
    levels: list[tuple[NDArray, Windows]] | None = None,
) -> Excess | None:
    for level, windows in _levels(column, rows, stratum) if levels is None else levels:
        if excess := tests[0].in_windows(level, windows, ALARM) or tests[-1].pooled(level, windows, ALARM):
            return excess
    if column.codes is not None and FEW_VALUES < len(column.texts) < len(rows) / 2:
        return tests[0].in_contexts(column.codes[rows], [np.arange(len(column.texts))], ALARM)
    return None
