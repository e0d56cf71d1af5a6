"""Checks on rows that were dropped, repeated or miscounted, and on where episodes begin."""

import numpy as np
from scipy.special import bdtrc

from psrl_pyomo.errors import listing
from psrl_pyomo.logs.checks.findings import FALSE_ALARM, Finding
from psrl_pyomo.logs.episode_names import skipped_numbers
from psrl_pyomo.logs.episodes import LoggedEpisodes
from psrl_pyomo.logs.rows import Rows
from psrl_pyomo.mdp import TableTask
from psrl_pyomo.numerics.arrays import Floats, Mask
from psrl_pyomo.safety.watch import start_limits

FEW_LATE = 10  # A log may open in the middle of this many episodes, wherever its file puts them.
LATE_SHARE = 0.05  # Beyond those, a state may open this share as many late episodes as the log shows arrivals at it.
KEEP_EVERY_ROW = "Export the log again with every step once, those that change nothing and accidents too."


def check_links(episodes: LoggedEpisodes, unsafe: Mask) -> Finding | None:
    steps, ticks, cure = episodes.steps, episodes.ticks, KEEP_EVERY_ROW
    if (broken := episodes.broken).any():
        cause = f"{broken.sum():,} step(s) do not begin where the one before ended, so rows were dropped or repeated"
        if not episodes.named or steps.step is None:
            cure += " If it is shuffled, or interleaves several machines, add `episode` and `step` columns."
        return Finding("links", cause, steps.shown(broken), cure)
    cure += ' If `step` is a time and every step is there, leave it out with `columns={"step": ""}`.'
    if ticks is not None and len(skipping := np.flatnonzero(ticks > 1)):
        cause = f"`step` skips ahead at {len(skipping):,} row(s), so rows were dropped, as when only changes are logged"
        return Finding("links", cause, steps.shown(np.flatnonzero(~episodes.opens)[skipping]), cure)
    if episodes.late.any() and (late := _unexplained_late(episodes, unsafe)).any():
        cause = (
            f"{late.sum():,} episodes all through the log lack their first steps, by `step`, so rows were dropped, "
            "as when only changes are logged"
        )
        return Finding("links", cause, steps.shown(episodes.first[late]), cure)
    return None


def _unexplained_late(episodes: LoggedEpisodes, unsafe: Mask) -> Mask:
    """Find the late episodes, unless the log can simply have joined them midway."""
    late, state = episodes.late & ~episodes.at_opening, episodes.state
    in_file_order = np.argsort(episodes.steps.position[episodes.first])
    leading = int(np.argmin(episodes.late[in_file_order]))
    if 2 * leading <= len(late):
        late[in_file_order[:leading]] = False
    allowed = FEW_LATE + LATE_SHARE * np.bincount(episodes.steps.landing, minlength=len(unsafe))
    excess = np.bincount(state[late], minlength=len(unsafe)) > np.where(unsafe, 0, allowed)
    return late & (excess[state] | (late.sum() > FEW_LATE + LATE_SHARE * len(late)))


def check_numbers(episodes: LoggedEpisodes) -> Finding | None:
    """Check that no episodes are missing altogether, as one is that loses its only row."""
    assert episodes.steps.episode is not None
    at_edge = episodes.at_opening | episodes.at_closing | episodes.late
    skipped = skipped_numbers(episodes.steps.episode[episodes.first], at_edge)
    if not skipped:
        return None
    cause = f"by their numbers, {skipped:,} episode(s) are missing beside these {len(at_edge):,}. They may be accidents"
    return Finding("all-episodes", cause, [], "Export the log again with every episode.", loses_episodes=True)


def check_counts(rows: Rows, heading: str) -> Finding | None:
    """Check that `count` is in a table of counts, which has each move once."""
    moves = np.stack([rows.pair, rows.target, *([] if rows.step is None else [rows.step])])
    again = np.delete(np.arange(len(rows)), np.unique(moves, axis=1, return_index=True)[1])
    if not len(again):
        return None
    cause = f"{len(again):,} row(s) repeat a move, so the rows may be single steps and {heading!r} count something else"
    cure = f'If it does, give `ignore="{heading}"`. If not, add up the rows of each move.'
    return Finding("counts", cause, rows.shown(again), cure)


def check_start(task: TableTask, seen: Floats, openings: Rows | None = None) -> Finding | None:
    """Check how many episodes were `seen` to begin in each state against the problem's start."""
    most = start_limits(task)
    chance = np.where(seen > 0, bdtrc(np.maximum(seen, 1) - 1, int(seen.sum()), np.minimum(most, 1)), 1.0)
    if not (surprising := chance < FALSE_ALARM / int(np.count_nonzero(most))).any():
        return None
    cause = (
        f"more episodes begin in {listing(task.space.names(surprising))} than `start` allows: "
        f"{seen[surprising].sum():,.0f} of {seen.sum():,.0f}"
    )
    cure = "Give `start` its true probabilities, or import the log with no start given, so that it is counted."
    return Finding("start", cause, [] if openings is None else openings.shown(surprising[openings.state]), cure)
