"""`psrl solve` on a slippery grid of 316 × 316 cells: unlike the public models, one large cyclic component."""

import random
import tempfile
from pathlib import Path

from processes import PSRL, measure

SIDE = 316

cells = random.Random(0).choices(".H#", [0.97, 0.01, 0.02], k=SIDE * SIDE)
cells[0], cells[-1] = "S", "G"
with tempfile.TemporaryDirectory() as folder:
    grid, problem = Path(folder, "map.txt"), Path(folder, "grid.json")
    grid.write_text("\n".join("".join(cells[row : row + SIDE]) for row in range(0, len(cells), SIDE)))
    states = measure(*PSRL, "import", f"grid:{grid}", "--p", 0.1, "--out", problem, "--json").reply["states"]
    run = measure(*PSRL, "solve", problem, "--json")
print(f"{states:,} states: {run.reply['status']} in {run.seconds:.0f} s and {run.megabytes:,.0f} MB.")
