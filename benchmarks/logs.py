"""`plan` on ten million logged steps, and the time to start the command."""

import sys
import tempfile
from pathlib import Path

from processes import PSRL, measure

with tempfile.TemporaryDirectory() as folder:
    log, problem = Path(folder, "plant.csv"), Path(folder, "plant.json")
    measure(sys.executable, Path(__file__).parent.parent / "examples" / "plant.py", 10**7, log)
    parse = "import csv, sys; sum(1 for _ in csv.reader(open(sys.argv[1])))"
    peer = measure(sys.executable, "-c", parse, log)
    measure(*PSRL, "import", log, "--goal", "done", "--unsafe", "trip", "--p", 0.01, "--out", problem)
    ours = measure(*PSRL, "plan", problem, "--log", log, "--json")
print(f"`plan`: {ours.reply['status']} in {ours.seconds:.1f} s and {ours.megabytes:.0f} MB,", end=" ")
print(f"{ours.seconds / peer.seconds:.1f} times a bare pass of Python's `csv` reader.")
print(f"`psrl --help`: {measure(*PSRL, '--help').seconds:.2f} s.")
