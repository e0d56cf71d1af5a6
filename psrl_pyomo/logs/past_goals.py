"""Rows that go on past a goal. They are dropped, but an accident among them must be seen to have come too late."""

import numpy as np
from numpy.typing import NDArray

from psrl_pyomo.errors import logger
from psrl_pyomo.logs.checks.findings import Finding
from psrl_pyomo.logs.rows import LogChunk, Roles
from psrl_pyomo.logs.steps import first_places
from psrl_pyomo.logs.ties import by_episode
from psrl_pyomo.numerics.arrays import Ints, Mask

TAIL_SHARE = 1 / 3  # With more of the rows than this after a goal, they are likely to be further episodes.


def without_rows_past_goals(rows: LogChunk, roles: Roles) -> tuple[LogChunk, list[Finding]]:
    """Steps from a goal, and those that follow on from them."""
    past, accidents = roles.goal[rows.state], roles.unsafe[rows.target]
    if not past.any():
        return rows, []
    doubtful = np.zeros(0, dtype=np.int64)
    if rows.episode is not None and rows.count is None:
        order, opens = by_episode(rows, linked=True)
        at_goal, state = past[order], rows.state[order]
        opens |= np.r_[False, rows.target[order][:-1] != state[1:]]
        if not _begins_anew(state, at_goal, opens, roles):
            past[order] |= _after(at_goal, opens)
            further = _further_episodes(past[order], roles.goal[rows.target[order]] & ~at_goal, opens)
            doubtful = order[accidents[order] & further & ~at_goal]
    return _dropped(rows, past, accidents), _findings(rows, doubtful)


def without_events_past_goals(rows: LogChunk, roles: Roles) -> tuple[LogChunk, list[Finding]]:
    """The same where a row has no next state, so that an episode's first goal stays."""
    order, opens = by_episode(rows, linked=False)
    state = rows.state[order]
    at_goal = roles.goal[state]
    if _begins_anew(state, at_goal, opens, roles):
        return rows, []
    later = _after(at_goal, opens)
    doubtful = _after(later & (np.isin(state, state[opens]) | roles.start[state]), opens)
    doubtful |= _further_episodes(later, at_goal & ~np.roll(at_goal, 1), opens)
    doubtful |= later & _may_precede_goal(rows, order, opens, at_goal & ~later)
    past = np.empty_like(later)
    past[order] = later
    return _dropped(rows, past, roles.unsafe[rows.state]), _findings(rows, order[doubtful & roles.unsafe[state]])


def _after(marked: Mask, opens: Mask) -> Mask:
    """The places that follow a marked one in their episode."""
    before: Ints = np.cumsum(marked) - marked
    return before > np.maximum.accumulate(np.where(opens, before, 0))


def _begins_anew(state: NDArray, at_goal: Mask, opens: Mask, roles: Roles) -> bool:
    """Whether all that follows a goal begins where episodes do. The name is then a machine's, which plays many."""
    resumed = state[np.r_[False, at_goal[:-1]] & ~at_goal & ~opens]
    return bool((np.isin(resumed, state[opens]) | roles.start[resumed]).all())


def _further_episodes(later: Mask, reaches_goal: Mask, opens: Mask) -> Mask:
    """The later places under a name that reaches a goal again. Raw readings never repeat, so starts cannot tell."""
    name = np.cumsum(opens)
    return later if later.mean() > TAIL_SHARE else later & np.isin(name, name[later & reaches_goal])


def _may_precede_goal(rows: LogChunk, order: Ints, opens: Mask, first_goal: Mask) -> Mask:
    """By place, for those after a goal. A clock may be misread and a file be joined from two, so both must agree."""
    places = np.arange(len(order))
    goal = np.maximum.accumulate(np.where(first_goal, places, 0))
    if rows.step is None:
        return (order - order[goal] != places - goal) | (not rows.in_order)
    step, going_on = rows.step[order], ~opens[1:]
    if (np.diff(step)[going_on] == 1).all():
        return np.zeros(len(order), dtype=bool)
    forwards = np.sign(np.diff(order))[going_on].sum() >= 0
    return (step == step[goal]) | ((order > order[goal]) != forwards)


def _dropped(rows: LogChunk, past: Mask, accidents: Mask) -> LogChunk:
    harm = f" {(past & accidents).sum():,} of them are unsafe, and do not count." if (past & accidents).any() else ""
    logger.warning(f"{rows.where(int(past.argmax()))}: {past.sum():,} row(s) go on from a goal, and are dropped.{harm}")
    return rows.select(np.flatnonzero(~past))


def _findings(rows: LogChunk, doubtful: Ints) -> list[Finding]:
    if not len(doubtful):
        return []
    cause = (
        f"{len(doubtful):,} accident(s) stand after a goal, but may have come before it or in what seems a further "
        "episode"
    )
    cure = "Give each episode a name of its own, and a `step` that counts its rows from 0."
    return [Finding("links", cause, first_places(rows.where, doubtful), cure)]
