"""One cold `plan` on the extended LP, for square grids of the sides given as arguments."""

import sys
import tempfile
from pathlib import Path

from processes import PSRL, measure

import psrl_pyomo as psrl

print("| States | Split variables | Time | Memory |\n|---|---|---|---|")
for side in map(int, sys.argv[1:]):
    with tempfile.TemporaryDirectory() as folder:
        grid, path, log = (Path(folder, name) for name in ("map.txt", "grid.json", "log.csv"))
        grid.write_text("\n".join(["S".ljust(side, "."), *["." * side] * (side - 2), "HH".ljust(side - 1, ".") + "G"]))
        problem = psrl.import_problem(f"grid:{grid}", p=0.1, make_baseline=True, out=path)
        moves = zip(problem.dynamics.moves, problem.dynamics.probability, strict=True)
        log.write_text("state,action,next_state,count\n" + "".join(f"{','.join(m)},{q * 1e11:.0f}\n" for m, q in moves))
        run = measure(*PSRL, "plan", path, "--log", log, "--algorithm", "psrl", "--episodes", 1000, "--json")
    assert run.reply["status"] == "optimal"
    space = problem.task.space
    print(
        f"| {space.n_states} | {space.n_states * space.n_pairs:,} | {run.seconds:.0f} s | {run.megabytes:,.0f} MB |",
        flush=True,
    )
