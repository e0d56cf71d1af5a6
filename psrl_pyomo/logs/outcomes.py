"""How each logged episode turned out, for a bound that needs no states."""

import numpy as np

from psrl_pyomo.logs.checks.dependence import drifting_window
from psrl_pyomo.logs.checks.findings import Finding
from psrl_pyomo.logs.episodes import LoggedEpisodes
from psrl_pyomo.logs.inspection import Inspection
from psrl_pyomo.logs.starts import doubtful_openings
from psrl_pyomo.logs.steps import places_in_groups
from psrl_pyomo.mdp.space import Space
from psrl_pyomo.numerics.arrays import Mask


def needless_checks(horizon: int | None) -> tuple[str, ...]:
    """An episode of unknown fate counts as a failure. One that reaches a horizon does not, so its last row matters."""
    return ("markov", "endings", *(("terminations", "resets") if horizon is None else ()))


def episode_doubt(inspection: Inspection | None) -> str | None:
    """Why a log's episodes cannot be counted, if they cannot."""
    if inspection is None or not inspection.has_episodes:
        return "its rows form no episodes"
    if any(not ends.episodes.all_seen and (ends.cut | ends.unexplained).any() for ends in inspection.endings):
        return "some episodes are cut short, and no column shows where"
    return None


def harmed(space: Space, episodes: LoggedEpisodes) -> Mask:
    return np.logical_or.reduceat(space.unsafe[episodes.steps.target[episodes.rows]], episodes.first)


def episode_failures(inspection: Inspection) -> tuple[Mask, list[Finding]]:
    """In the order in which they began, whether each episode was unsafe or has no known fate; and any drift in that."""
    space, parts, last_rows, edges = inspection.task.space, [], [], []
    for endings in inspection.endings:
        episodes, steps = endings.episodes, endings.episodes.steps
        failed = (
            harmed(space, episodes)
            | episodes.late
            | ~(space.goal[steps.target[endings.last_rows]] | (endings.cut & endings.at_horizon))
        )
        order = episodes.by_beginning[(episodes.late | ~doubtful_openings(episodes))[episodes.by_beginning]]
        parts.append(failed[order])
        last_rows.append((steps, endings.last_rows[order]))
        edges.append((episodes.at_edge(closing=False) | episodes.at_edge(closing=True))[order])
    failures = np.concatenate(parts)
    whole = np.flatnonzero(~np.concatenate(edges))  # Those at a file's edge fail for being cut.
    if (window := drifting_window(failures[whole])) is None:
        return failures, []
    shown = np.zeros(len(failures), dtype=bool)
    shown[whole[window]] = True
    rows = places_in_groups(last_rows, shown & failures)
    cause = "the share of episodes that fail changes over the log, so the system or the behaviour changed"
    return failures, [Finding("stationary", cause, rows, "Collect a new log of both as they are now.")]
