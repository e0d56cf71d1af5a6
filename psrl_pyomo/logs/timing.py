"""From the clocks of a log's rows to a `step` that puts them in order."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from psrl_pyomo.errors import InputError, logger
from psrl_pyomo.fileio.clocks import DAY, SURE, YEAR_FIRST, Clock
from psrl_pyomo.logs.rows import LogChunk, chunks_locator, concatenated
from psrl_pyomo.logs.ties import timed_order
from psrl_pyomo.numerics.arrays import Ints

YEAR_FIRST_CURE = 'Write them as in 2024-03-01. If the rows are in order, `columns={"step": ""}` leaves them out.'


def date_order(chunks: Sequence[LogChunk], clocks: Sequence[Clock]) -> str:
    """The one order of day and month that fits all of the files. Several will do if they sort the rows alike."""
    written = [(chunk, clock) for chunk, clock in zip(chunks, clocks, strict=True) if SURE not in clock.readings]
    if not written:
        return SURE
    orders = list(written[0][1].readings)
    for chunk, clock in written:
        if not (orders := [order for order in orders if order in clock.readings]):
            raise InputError(f"{chunk.where(0)}: from here on, dates have their day and month otherwise than before.")
    times = {order: concatenated("step", [reading(clock, order) for clock in clocks]) for order in orders}
    orders.sort(key=lambda order: int(times[order].max()) - int(times[order].min()))
    if orders[0] != YEAR_FIRST:  # Two digits of a year seldom come first, and then would not spread a log over decades.
        orders = [order for order in orders if order != YEAR_FIRST]
    ranks = [np.unique(times[order], return_inverse=True)[1] for order in orders] if len(orders) > 1 else []
    for order, rank in zip(orders[1:], ranks[1:], strict=True):
        if (moved := rank != ranks[0]).any():
            where = chunks_locator(chunks)
            raise InputError(
                f"{where(int(moved.argmax()))}: the dates are ambiguous. They may be {orders[0]} or {order}, and "
                f"that changes the order of the rows. {YEAR_FIRST_CURE}"
            )
    if ranks:
        logger.warning(f"the dates may be {' or '.join(orders)}. The rows have the same order either way.")
    return orders[0]


def reading(clock: Clock, order: str) -> NDArray:
    return clock.readings[SURE if SURE in clock.readings else order]


def is_time_of_day(clocks: Sequence[Clock]) -> bool:
    """Hours that run past 24 are a duration."""
    return all(clock.of_day and clock.readings[SURE].max() <= DAY for clock in clocks)


def by_time_of_day(rows: LogChunk, linked: bool) -> LogChunk:
    """The rows in order within each episode, and with no `step`, as such times cannot show which day came first."""
    if rows.episode is None or rows.step is None:
        return replace(rows, step=None)
    places = np.argsort(rows.episode, kind="stable")
    same, moves = np.diff(rows.episode[places]) == 0, np.diff(rows.step[places])
    short = same & (np.abs(moves) < DAY / 2)
    way = -1 if np.sign(moves[short]).sum() < 0 else 1
    against = same & (way * moves < 0)
    step = rows.step.copy()
    if (same & ~short).any():
        if (against & short).any():
            raise InputError(
                f"{rows.where(int(places[1:][against & short].min()))}: its time of day goes back, and episodes may "
                "run past midnight, so their order is not known. Add the dates."
            )
        step[places] += way * DAY * np.r_[0, np.cumsum(against)]
    order = timed_order(rows, step, linked)
    listed: Ints = np.empty_like(order)
    listed[places if way > 0 else np.argsort(rows.episode[::-1], kind="stable")] = order
    shuffled = bool((against & short).any())
    return replace(rows.select(listed), step=None, in_order=rows.in_order and not shuffled)
