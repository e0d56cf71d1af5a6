"""The dummy step that a vector environment gives after each ending, from the last state to a new start."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from psrl_pyomo.errors import logger
from psrl_pyomo.logs.rows import LogChunk, Roles
from psrl_pyomo.numerics.arrays import Mask

# The last ending of each environment has no such step. So this many may lack one, or this share of them.
FEW_ENVIRONMENTS, UNFOLLOWED_SHARE = 64, 0.1


def may_have_resets(chunks: Sequence[LogChunk], roles: Roles) -> bool:
    """A quick look, which spares most logs from being joined."""
    if chunks[0].count is not None:
        return False
    if any(roles.goal[chunk.state].any() for chunk in chunks):
        return True
    if sum(int(roles.goal[chunk.target].sum()) for chunk in chunks) > FEW_ENVIRONMENTS:
        return False
    return any(roles.unsafe[chunk.state].any() or chunk.flags.any() for chunk in chunks)


def without_resets(rows: LogChunk, roles: Roles) -> LogChunk:
    """Rows go only if nearly every ending has one. None that ends in a goal or an accident is ever taken for one."""
    size, ended = len(rows.state), roles.goal | roles.unsafe
    episode = np.zeros(size, dtype=np.int64) if rows.episode is None else rows.episode
    order = (
        np.argsort(episode, kind="stable")
        if rows.step is None or rows.episode is None
        else np.lexsort((rows.step, episode))
    )
    before, opens, closes = np.empty(size, dtype=np.int64), np.empty(size, dtype=bool), np.empty(size, dtype=bool)
    before[order], opens[order] = np.roll(order, 1), np.r_[True, np.diff(episode[order]) != 0]
    closes[order] = np.roll(opens[order], -1)
    endings = (rows.flags > 0) | roles.final[rows.target] | (closes & ended[rows.target])
    idle = (rows.flags == 0) & ~ended[rows.target]
    if rows.reward is not None:
        idle &= np.nan_to_num(rows.reward) == 0
    dummy = idle & ~opens & endings[before] & (rows.target[before] == rows.state)
    dummy |= _opening_where_others_ended(rows, idle & opens, endings & closes, ended)
    unfollowed = endings.sum() - dummy.sum()
    if unfollowed > min(dummy.sum(), max(FEW_ENVIRONMENTS, UNFOLLOWED_SHARE * endings.sum())) or not dummy.any():
        return rows
    # A system that is cut, and goes on from where it was, has real steps there.
    unpaid = rows.reward is not None and np.mean(np.nan_to_num(rows.reward[~dummy]) != 0) > 1 - UNFOLLOWED_SHARE
    if not ended[rows.state[dummy]].any() and not unpaid:
        return rows
    logger.warning(
        f"{rows.where(int(dummy.argmax()))}: {dummy.sum():,} row(s) lead from an ending to a new start, as a vector "
        "environment's resets do, and are dropped."
    )
    if rows.step is not None and rows.episode is not None and (opens & ~dummy).any():
        first = rows.step[opens & ~dummy].min()
        counted = np.isin(episode, episode[dummy & opens & (rows.step == first)]) & (first in (0, 1))
        rows = replace(rows, step=rows.step - counted)  # Or those episodes would seem to lack their first step.
    return rows.select(np.flatnonzero(~dummy))


def _opening_where_others_ended(rows: LogChunk, openings: Mask, endings: Mask, ended: Mask) -> Mask:
    """Each ending accounts for one opening. In a living state, where episodes may begin too, for a later one."""
    sure = endings & ended[rows.target]
    found, waiting = np.zeros(len(openings), dtype=bool), Counter[int](rows.target[sure].tolist())
    for row in np.flatnonzero(openings | (endings & ~sure)).tolist():
        if endings[row]:
            waiting[rows.target[row]] += 1
        elif waiting[rows.state[row]]:
            waiting[rows.state[row]] -= 1
            found[row] = True
    return found
