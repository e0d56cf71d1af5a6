"""What `check` says of a log."""

from dataclasses import dataclass

import numpy as np

from psrl_pyomo.errors import logger
from psrl_pyomo.logs.checks.dependence import Sign
from psrl_pyomo.logs.checks.findings import Finding
from psrl_pyomo.logs.counting import Log
from psrl_pyomo.safety.assumptions import in_order

SHOWN_PAIRS = 10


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
    failed: list[Finding]
    unchecked: list[str]
    unexplained_stops: int


def log_report(log: Log) -> LogReport:
    space, visits = log.counts.space, log.counts.visits
    episodes = None if log.endings is None else log.endings.episodes
    tried: list[int] = [pair for pair in np.argsort(visits, kind="stable").tolist() if visits[pair]]
    for finding in log.findings:
        logger.warning(f"{finding}")
    if log.stops.any():
        logger.warning(log.stops_warning())
    return LogReport(
        steps=int(visits.sum()),
        coverage=len(tried) / space.n_pairs,
        untried=[space.pairs[pair] for pair in np.flatnonzero(visits == 0)],
        least_tried=[(*space.pairs[pair], int(visits[pair])) for pair in tried[:SHOWN_PAIRS]],
        drift=log.drift,
        not_markov=log.not_markov,
        broken_links=int(episodes.broken.sum()) if episodes is not None and episodes.named else None,
        failed=log.findings,
        unchecked=list(in_order(log.unchecked - {finding.check for finding in log.findings})),
        unexplained_stops=int(log.stops.sum()),
    )
