"""Logs that have no `next_state`, made into plain steps."""

from dataclasses import replace

import numpy as np

from psrl_pyomo.errors import InputError, logger
from psrl_pyomo.logs.checks.findings import Finding
from psrl_pyomo.logs.columns import DONE, TERMINATED
from psrl_pyomo.logs.past_goals import without_events_past_goals
from psrl_pyomo.logs.rows import LogChunk, Roles
from psrl_pyomo.logs.steps import first_places
from psrl_pyomo.logs.ties import by_episode
from psrl_pyomo.numerics.arrays import Ints, Mask


def with_next_states(rows: LogChunk, roles: Roles, is_blank: Mask) -> tuple[LogChunk, list[Finding]]:
    """A row leads to the state of its episode's next. `is_blank` marks the action that an empty cell stands for.

    An action with no next row is dropped. Its episode then stops with no ending, and counts as the checks have it.
    """
    if rows.count is not None:
        raise InputError(f"{rows.where(0)}: rows with a `count` need a `next_state`. Add it, or leave `count` out.")
    rows, hidden = without_events_past_goals(rows, roles)
    order, opens = by_episode(rows, linked=False)
    final, idle = roles.final[rows.state], is_blank[rows.action]
    last, stops = np.r_[opens[1:], True], (final | idle)[order]
    late = opens & ~last & (idle & ~final)[order]
    if 2 * late.sum() > opens.sum():
        raise InputError(
            f"{rows.where(int(order[late.argmax()]))}: episodes begin with a row that has no action, so each action "
            "seems to stand beside the state that it led to. Put it on the row of the state in which it was taken."
        )
    # An action's `done` may be an accident that has no row, so it must not pass for a time limit.
    closing = np.where(last & ~stops & (rows.flags[order] == DONE), TERMINATED, rows.flags[order]).astype(np.int8)
    places = np.flatnonzero(~last & ~stops)
    places = places[np.argsort(order[places])]
    own, following = order[places], order[places + 1]
    steps = replace(
        rows.select(own), target=rows.state[following], flags=rows.flags[own] | (closing * (stops | last))[places + 1]
    )
    if rows.unsafe is not None:
        steps = replace(steps, unsafe=rows.unsafe[own] | rows.unsafe[following])
    if rows.cost is not None and _costs_come_a_row_late(rows, order[opens], order[stops], idle):
        logger.warning("last rows have a cost or reward and first rows none, so each is taken as the step's before it.")
        reward = None if rows.reward is None else rows.reward[following]
        steps = replace(steps, cost=rows.cost[following], reward=reward)
    one_row = opens & last & ~final[order]
    repeated = ~opens & (np.diff(rows.state[order], prepend=-1) == 0)
    unreached = stops & (opens | np.r_[False, stops[:-1]]) & ~repeated & ~one_row & (order > 0)
    lone = one_row & (order < len(order) - 1)
    return steps, hidden + _lost_episodes(rows, order[lone], order[unreached])


def _costs_come_a_row_late(rows: LogChunk, first_rows: Ints, stopping_rows: Ints, idle: Mask) -> bool:
    assert rows.cost is not None
    paid = np.nan_to_num(rows.cost) != 0
    if not paid[stopping_rows].any():
        return False
    if not paid[first_rows].any():
        return True
    if (odd := paid & idle).any():
        raise InputError(
            f"{rows.where(int(odd.argmax()))}: a row with no action has a cost or reward, and so do first rows, so "
            "it is not clear which step each belongs to. Put each on the row of the action that earned it."
        )
    return False


def _lost_episodes(rows: LogChunk, lone: Ints, unreached: Ints) -> list[Finding]:
    findings = []
    if len(lone):
        cause = f"{len(lone):,} episode(s) have one row, and so no outcome. They may be accidents"
        cure = "End each with a row for the state that it got to."
        findings.append(Finding("endings", cause, first_places(rows.where, lone), cure, loses_episodes=True))
    if len(unreached):
        cause = f"{len(unreached):,} row(s) end an episode, and no action leads to them. They may be accidents"
        cure = "Fill in the actions before them."
        findings.append(Finding("links", cause, first_places(rows.where, unreached), cure, loses_episodes=True))
    return findings


def has_closing_rows(rows: LogChunk, open_ended: Mask) -> bool:
    """Whether `next_state` is just the next row's state, and so empty in the last row of each episode."""
    if rows.episode is None or rows.count is not None:
        return False
    order, opens = by_episode(rows, linked=True)
    last = np.r_[opens[1:], True]
    follows = rows.target[order] == np.roll(rows.state[order], -1)
    return bool(np.where(last, open_ended[order], follows).all())
