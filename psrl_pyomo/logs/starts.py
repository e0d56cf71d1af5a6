"""Finding where logged episodes begin.

A wrong start gives a wrong bound. So an episode whose first row may not be its first step counts as one that may
have begun anywhere, and rows in no order are held against a fact that no order can change: a state is left more
often than it is entered only if episodes begin there.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from psrl_pyomo.errors import InputError, listing
from psrl_pyomo.logs.checks.links import check_links
from psrl_pyomo.logs.episodes import LoggedEpisodes, ending_rows, logged_episodes
from psrl_pyomo.logs.steps import Steps
from psrl_pyomo.numerics.arrays import Ints, Mask

FEW_UNKNOWN = 10  # More unexplained departures than this suggest faulty rows, and not episodes joined midway.
ONLY_IF_KNOWN = (
    'Give `start="a=0.9,b=0.1"` only if you know every start and its probability from outside this log: '
    "leaving one out makes the bound too low."
)


def doubtful_openings(episodes: LoggedEpisodes) -> Mask:
    """By episode: whether the log may have joined it midway."""
    if episodes.ticks is not None:
        return episodes.late
    source = episodes.source[episodes.first]
    whole_file = (np.bincount(source)[source] == 1) & episodes.in_start[episodes.first]
    return episodes.at_edge(closing=False) & ~whole_file


def lowest_step_rows(steps: Steps) -> Ints:
    """Among rows in no order, those that `step` shows to open an episode. A few may be the first tick of a clock."""
    if steps.step is None or steps.step.min() not in (0, 1):
        return np.zeros(0, dtype=np.int64)
    rows = np.flatnonzero(steps.step == steps.step.min())
    openings = len(rows) if steps.count is None else steps.count[rows].sum()
    entered = np.isin(steps.state[rows], steps.landing[rows])  # Within one tick of a clock, rows follow one another.
    counter = not entered.all() or len(np.unique(steps.state[rows])) == 1
    return rows if openings > FEW_UNKNOWN and counter else rows[:0]


def start_keys(
    groups: Sequence[Steps], names: Sequence[str], acting: Mask, unsafe: Mask, notes: list[str]
) -> dict[str, Any]:
    """The problem's keys for the start."""
    seen, unknown = np.zeros(len(names), dtype=np.int64), 0
    for steps in groups:
        episodes = logged_episodes(steps, acting, None)
        counted = _from_flow(steps, len(names)) if episodes is None else _from_episodes(episodes, acting, unsafe)
        if counted is not None:
            seen, unknown = seen + counted[0], unknown + counted[1]
        elif steps.count is None:
            raise _not_shown(groups, names)
    if not seen.any() or seen[unsafe].any():
        return _only_unentered(groups, names, unsafe, notes)
    total, start = int(seen.sum()), {names[state]: int(seen[state]) for state in np.flatnonzero(seen).tolist()}
    joined = f" and {unknown:,} more that may have begun anywhere" if unknown else ""
    notes.append(
        f"The start is {listing(start)}, as counted in {total:,} logged episodes{joined}. "
        "Certificates allow for its uncertainty."
    )
    shares = {state: times / total for state, times in start.items()}
    return {"start": shares, "start_episodes": total, "unknown_starts": unknown}


def _from_episodes(episodes: LoggedEpisodes, acting: Mask, unsafe: Mask) -> tuple[Ints, int]:
    """How many surely begin in each state, and how many others there are."""
    # With no starts declared, any row could open an episode. Those that follow no ending are judged by the rest.
    sure = episodes.ordering.new_name | (np.r_[False, episodes.over[:-1]] & (not episodes.named))
    starts = np.bincount(episodes.state[sure], minlength=len(acting)) > 0
    episodes = LoggedEpisodes(episodes.steps, episodes.ordering, ending_rows(episodes.steps, acting), starts)
    if (finding := check_links(episodes, unsafe)) is not None:
        raise InputError(f"the log does not show where episodes start, as {finding} {ONLY_IF_KNOWN}")
    state, doubtful = episodes.state[episodes.first], doubtful_openings(episodes)
    if episodes.ticks is None:  # Nothing speaks against an opening in a state where others begin, or in a tiny log.
        doubtful &= ~np.isin(state, state[~doubtful]) & (len(state) > FEW_UNKNOWN)
    return np.bincount(state[episodes.fair_sample & ~doubtful], minlength=len(acting)), int(doubtful.sum())


def _surplus(steps: Steps, size: int) -> Ints:
    departures, arrivals = (np.bincount(column, steps.count, size) for column in (steps.state, steps.landing))
    return np.maximum(departures - arrivals, 0).astype(np.int64)


def _left_more_than_entered(groups: Sequence[Steps], names: Sequence[str]) -> list[str]:
    surplus = sum(_surplus(steps, len(names)) for steps in groups)
    return [names[state] for state in np.flatnonzero(surplus).tolist()]


def _from_flow(steps: Steps, size: int) -> tuple[Ints, int] | None:
    surplus, rows = _surplus(steps, size), lowest_step_rows(steps)
    countings = [np.bincount(steps.state[rows], None if steps.count is None else steps.count[rows], size)]
    if steps.count is None:  # Counts need not come from episodes at all.
        countings.append(surplus * ((np.arange(size) == surplus.argmax()) | (surplus.sum() <= FEW_UNKNOWN)))
    for seen in countings:
        unknown = int(np.maximum(surplus - seen, 0).sum())
        if seen.any() and unknown <= min(FEW_UNKNOWN, seen.sum() / 2):
            return seen.astype(np.int64), unknown
    return None


def _not_shown(groups: Sequence[Steps], names: Sequence[str]) -> InputError:
    surplus = _left_more_than_entered(groups, names)
    hint = f" It leaves {listing(surplus)} more often than it enters, so episodes begin there or rows were dropped."
    named = all(steps.episode is not None and steps.step is not None for steps in groups)
    cure = "Each must begin in a living state." if named else "Export it with `episode` and `step` columns."
    return InputError(f"the log does not show where episodes start.{hint if surplus else ''} {cure} {ONLY_IF_KNOWN}")


def _only_unentered(groups: Sequence[Steps], names: Sequence[str], unsafe: Mask, notes: list[str]) -> dict[str, Any]:
    """Counts can only suggest a start."""
    left, entered = (np.concatenate([getattr(steps, key) for steps in groups]) for key in ("state", "landing"))
    unentered = np.setdiff1d(left, entered)
    if len(unentered) != 1 or unsafe[unentered].any() or any(steps.count is None for steps in groups):
        raise _not_shown(groups, names)
    start = names[unentered[0]]
    notes.append(f"The start is taken to be {start!r}, the only state that the log never enters.")
    if others := [name for name in _left_more_than_entered(groups, names) if name != start]:
        notes.append(
            f"The log leaves {listing(others)} more often than it enters, so episodes may begin there too. "
            "If they do, correct `start`: a certificate holds only for the declared start."
        )
    return {"start": {start: 1.0}}
