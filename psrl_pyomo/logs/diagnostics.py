"""What a log covers, and signs that it breaks the assumptions. Finding no sign proves nothing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import bdtrc, chdtrc

from psrl_pyomo.errors import listing, logger
from psrl_pyomo.fileio.memory import collector_paused
from psrl_pyomo.fileio.text import PathLike
from psrl_pyomo.logs.counting import add_chunk, located_steps
from psrl_pyomo.logs.sources import log_sources
from psrl_pyomo.mdp.counts import Counts
from psrl_pyomo.mdp.space import Ints, Space
from psrl_pyomo.mdp.task import Task
from psrl_pyomo.safety.intervals.limits import confidence_intervals

FALSE_ALARMS = 0.001  # The chance that a sound log shows a sign of either kind, shared among the pairs.
PERIODS = 4
MIN_EXPECTED = 5  # Below this the chi-squared approximation raises false alarms.


@dataclass(frozen=True)
class Sign:
    state: str
    action: str
    p_value: float


@dataclass(frozen=True)
class LogReport:
    """`drift` and `not_markov` are None where the log holds only counts, which have no order."""

    steps: int
    coverage: float
    untried: list[tuple[str, str]]
    least_tried: list[tuple[str, str, int]]
    drift: list[Sign] | None
    not_markov: list[Sign] | None
    broken_links: int | None


def inspect_log(task: Task, logs: PathLike | Sequence[PathLike], columns: Mapping[str, str] | None) -> LogReport:
    space, counts = task.space, Counts.empty(task.space)
    parts: dict[str, list[np.ndarray]] = {"pair": [], "target": [], "episode": [], "step": []}
    with collector_paused():
        for chunk, pair, target in located_steps(task, log_sources(logs), columns):
            counts = add_chunk(counts, chunk, pair, target)
            if chunk.count is None or (chunk.count == 1).all():
                columns_kept = (pair.astype(np.int32), target.astype(np.int32), chunk.episode, chunk.step)
                for name, column in zip(parts, columns_kept, strict=True):
                    parts[name] += [] if column is None else [column]
    visits = counts.visits
    tried: list[int] = [pair for pair in np.argsort(visits, kind="stable").tolist() if visits[pair]]
    drift, not_markov, broken = None, None, None
    if parts["pair"]:
        pair, target, episode, step = (np.concatenate(parts.pop(name) or [np.zeros(0)]) for name in list(parts))
        drift = _dependence(space, pair, target, _periods(pair, space.n_pairs))
        linked = np.ones(len(pair) - 1, dtype=bool)
        if len(episode) == len(pair):
            order = np.lexsort((step, episode)) if len(step) == len(pair) else np.argsort(episode, kind="stable")
            pair, target = pair[order], target[order]
            linked = np.diff(episode[order]) == 0
            opening = np.r_[True, ~linked] & (step[order] == step.min() if len(step) == len(pair) else True)
            _compare_start(task, space.pair_state[pair[opening]])
            del order
        joined = target[:-1] == space.pair_state[pair[1:]]
        broken = int((linked & ~joined).sum()) if len(episode) == len(pair) else None
        previous = np.r_[-1, np.where(linked & joined, pair[:-1], -1)] + 1
        not_markov = _dependence(space, pair, target, previous)
    for signs, meaning in (
        (drift, "the process may drift: outcomes change over the log"),
        (not_markov, "the process may not be Markov in these states: outcomes depend on the step before"),
    ):
        if signs:
            logger.warning(
                f"{meaning} at {listing((sign.state, sign.action) for sign in signs)}. A certificate would not hold."
            )
    if broken:
        logger.warning(f"{broken} step(s) do not begin where the one before ended. Steps may have been dropped.")
    return LogReport(
        steps=int(visits.sum()),
        coverage=len(tried) / space.n_pairs,
        untried=[space.pairs[pair] for pair in np.flatnonzero(visits == 0)],
        least_tried=[(*space.pairs[pair], int(visits[pair])) for pair in tried[:10]],
        drift=drift,
        not_markov=not_markov,
        broken_links=broken,
    )


def _compare_start(task: Task, firsts: Ints) -> None:
    seen, total = np.bincount(firsts, minlength=task.space.n_states), len(firsts)
    most = task.start.copy()
    if (counted := confidence_intervals(task, Counts.empty(task.space)).start) is not None:
        most[task.space.living] = counted.unseen[0]
        most[np.flatnonzero(task.space.living)[counted.outcome]] = counted.upper
    chance = np.where(seen > 0, bdtrc(np.maximum(seen, 1) - 1, total, most), 1.0)
    if len(surprising := np.flatnonzero(chance < FALSE_ALARMS / task.space.n_states)):
        logger.warning(
            f"more episodes begin in {listing(task.space.names(surprising))} than `start` allows. "
            "A certificate holds only for the declared start."
        )


def _periods(pair: Ints, n_pairs: int) -> Ints:
    """Which quarter of its own pair's visits each step falls in."""
    visits = np.bincount(pair, minlength=n_pairs)
    sizes = np.diff(visits[:, None] * np.arange(PERIODS + 1) // PERIODS).ravel()
    period = np.empty(len(pair), dtype=np.int8)
    period[np.argsort(pair, kind="stable")] = np.repeat(np.tile(np.arange(PERIODS, dtype=np.int8), n_pairs), sizes)
    return period  # type: ignore[return-value]


def _dependence(space: Space, pair: Ints, target: Ints, context: Ints) -> list[Sign]:
    """The pairs whose next state depends on a context, by a chi-squared test for each."""
    contexts = int(context.max()) + 1
    keys = pair.astype(np.int64)
    for column, size in ((context, contexts), (target, space.n_states)):
        keys *= size
        keys += column
    keys, hits = np.unique(keys, return_counts=True)
    edges = keys.searchsorted(np.arange(space.n_pairs + 1) * contexts * space.n_states)
    p_values = {}
    for number in np.flatnonzero(np.diff(edges) > 1).tolist():
        cells = slice(edges[number], edges[number + 1])
        rows, columns = (np.unique(part, return_inverse=True)[1] for part in np.divmod(keys[cells], space.n_states))
        table = np.zeros((rows.max() + 1, columns.max() + 1))
        table[rows, columns] = hits[cells]
        table = _pooled(table)
        if min(table.shape) > 1:
            expected = np.outer(table.sum(1), table.sum(0)) / table.sum()
            freedom = (table.shape[0] - 1) * (table.shape[1] - 1)
            p_values[number] = float(chdtrc(freedom, ((table - expected) ** 2 / expected).sum()))
    found = sorted((value, number) for number, value in p_values.items() if value < FALSE_ALARMS / 2 / len(p_values))
    return [Sign(*space.pairs[number], value) for value, number in found]


def _pooled(table: np.ndarray) -> np.ndarray:
    """Merge the thinnest rows or columns until every cell expects enough."""
    while min(table.shape) > 1 and table.sum(1).min() * table.sum(0).min() < MIN_EXPECTED * table.sum():
        flipped = table.sum(0).min() < table.sum(1).min()
        table = table.T if flipped else table
        first, second, *others = np.argsort(table.sum(1))
        table = np.vstack([table[first] + table[second], *table[others]])
    return table
