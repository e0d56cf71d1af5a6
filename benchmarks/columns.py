"""The route by columns against the full models, on the seeds from the first argument up to the second."""

import logging
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from column_trials import SOLVERS, compared, difference

from psrl_pyomo.solvers.outcome import SETTLED


def trial(solver, entropy, seed):
    logging.disable(logging.WARNING)
    rows = []
    for by_columns, full, unit in compared(seed, solver, entropy):
        same = by_columns.outcome == full.outcome and full.outcome in SETTLED
        apart = difference(by_columns, full, unit) if same and full.objective is not None else 0.0
        if not same or apart > 1e-6:
            print(f"seed {seed}: {by_columns} against {full}, apart by {apart:.1e}", file=sys.stderr)
        rows.append((str(full.outcome) if same else "other", apart))
    return rows


if __name__ == "__main__":
    print("| Model | Solver | Both optimal | Both infeasible | Other | Largest difference |\n" + "|---" * 6 + "|")
    with ProcessPoolExecutor() as pool:
        for solver, entropy in SOLVERS:
            found = pool.map(partial(trial, solver, entropy), range(*map(int, sys.argv[1:3])))
            outcomes, apart = zip(*(row for rows in found for row in rows), strict=True)
            tally = " | ".join(str(outcomes.count(outcome)) for outcome in ("optimal", "infeasible", "other"))
            print(f"| {'NLP' if entropy else 'LP'} | {solver} | {tally} | {max(apart):.0e} |", flush=True)
