"""How many episodes the monitor takes to notice that the risk is twice the bound, and how often it cries wolf."""

import numpy as np

from psrl_pyomo.proofs.alarms import ExcessAlarm

DELTA, RUNS = 0.01 / 2, 200  # The actions have the other half of δ.
random = np.random.default_rng(0)


def first_alarm(bound: float, history: int, risk: float, later: int) -> int | None:
    failed = random.random(history + later) < np.repeat([bound, risk], [history, later])
    return ExcessAlarm(DELTA).add(failed, np.full(len(failed), bound))


for bound in (0.2, 0.05, 0.01):
    cells = []
    for history in (0, 1000, 100_000):
        alarms = [first_alarm(bound, history, 2 * bound, int(200 / bound)) for _ in range(RUNS)]
        delays = [np.inf if at is None else at + 1 - history for at in alarms if at is None or at >= history]
        cells.append(f"{np.median(delays):,.0f} ({np.quantile(delays, 0.9):,.0f})")
    print(f"| {bound} | {' | '.join(cells)} | {RUNS - len(delays)} of {RUNS} |")
