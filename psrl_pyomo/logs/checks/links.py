"""Rows that were dropped, repeated or miscounted."""

import numpy as np

from psrl_pyomo.logs.checks.findings import Finding
from psrl_pyomo.logs.episodes import LoggedEpisodes
from psrl_pyomo.logs.ordering import MIN_JOINS, order_rows
from psrl_pyomo.logs.steps import Steps
from psrl_pyomo.numerics.arrays import Mask

FEW_LATE = 10  # A log may open in the middle of this many episodes, wherever its file puts them.
LATE_SHARE = 0.05  # Beyond those, a state may open this share as many late episodes as the log shows arrivals at it.
KEEP_EVERY_ROW = "Export the log again with every step once, those that change nothing and accidents too."


def check_links(episodes: LoggedEpisodes, unsafe: Mask) -> Finding | None:
    steps, rows, ticks = episodes.steps, episodes.rows, episodes.ticks
    if (repeated := episodes.broken & np.r_[False, episodes.over[:-1]]).any():
        cause = f"{repeated.sum():,} row(s) go on from an episode that had ended, as when a last row is repeated"
        return Finding("links", cause, steps.places(rows[repeated]), KEEP_EVERY_ROW)
    if episodes.broken.any():
        cause = (
            f"{episodes.broken.sum():,} step(s) do not begin where the one before ended, so rows were dropped or "
            "repeated"
        )
        cure = KEEP_EVERY_ROW
        if not episodes.named:
            cure += " If it interleaves several machines, add `episode` and `step` columns."
        return Finding("links", cause, steps.places(rows[episodes.broken]), cure)
    cure = KEEP_EVERY_ROW + ' If `step` is a time and every step is there, leave it out with `columns={"step": ""}`.'
    if ticks is not None and (skipping := ticks > 1).any():
        cause = (
            f"`step` skips ahead at {skipping.sum():,} row(s), so rows were dropped, as when only changes are logged"
        )
        return Finding("links", cause, steps.places(rows[skipping]), cure)
    if (late := _unexplained_late(episodes, unsafe)).any():
        cause = (
            f"{late.sum():,} episodes all through the log lack their first steps, by `step`, so rows were dropped, "
            "as when only changes are logged"
        )
        return Finding("links", cause, steps.places(rows[episodes.first[late]]), cure)
    return None


def _unexplained_late(episodes: LoggedEpisodes, unsafe: Mask) -> Mask:
    """The late episodes, unless the log can simply have joined them midway."""
    if not episodes.late.any():
        return episodes.late
    late = episodes.late & ~episodes.at_edge(closing=False)
    in_file_order = np.argsort(episodes.ordering.position[episodes.rows[episodes.first]])
    leading = int(np.argmin(episodes.late[in_file_order]))
    if 2 * leading <= len(late):
        late[in_file_order[:leading]] = False
    state = episodes.state[episodes.first]
    allowed = FEW_LATE + LATE_SHARE * np.bincount(episodes.landing, minlength=len(unsafe))
    excess = np.bincount(state[late], minlength=len(unsafe)) > np.where(unsafe, 0, allowed)
    return late & (excess[state] | (late.sum() > FEW_LATE + LATE_SHARE * len(late)))


def check_counts(steps: Steps, acting: Mask) -> Finding | None:
    """A `count` that is not 1, on rows that are plainly single steps."""
    assert steps.count is not None
    odd = (steps.count == 0) | ((steps.count > 1) & (steps.state != steps.landing))  # A stay may be written once.
    if not odd.any():
        return None
    if steps.episode is None or steps.step is None:
        moves = len(np.unique(steps.pair.astype(np.int64) * len(acting) + steps.target))
        if len(steps) < max(MIN_JOINS, 2 * moves):
            return None
        ordering = order_rows(steps, ~acting[steps.target], None)
        if steps.count.max() > 1 and (ordering is None or not ordering.chronological or steps.episode is not None):
            return None
    cause = f"the rows are single steps, but {odd.sum():,} have a `count` other than 1, so it counts something else"
    return Finding("counts", cause, steps.places(odd), 'Leave that column out with `columns={"count": ""}`.')
