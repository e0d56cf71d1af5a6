"""Commands that could keep a user waiting, as whole processes: `waits.py [sweep|limit|plan [FILE…]]`.

Problem files take the place of the usual problems. For `plan`, each has its log beside it, with the suffix .parquet.
"""

import json
import sys
import tempfile
from pathlib import Path

import pandas as pd
from processes import PSRL, measure

sys.path += [str(Path(__file__).parent.parent / folder) for folder in ("tests", "examples")]

import replay_logs  # noqa: E402
from large_problems import scrambled  # noqa: E402
from reservoir import reservoir  # noqa: E402

import psrl_pyomo as psrl  # noqa: E402

EPISODES_PER_STATE = 20


def saved(path, problem):
    path.write_text(json.dumps(problem))
    return path


def sweep(folder, paths):
    print("| Problem | `solve` | Points | `sweep` | In solves |\n" + "|---" * 5 + "|")
    for path in paths or [saved(folder / f"reservoir-{size}.json", reservoir(size)) for size in (40, 100)]:
        one = measure(*PSRL, "solve", path, "--json").seconds
        for points in (3, 10):
            whole = measure(*PSRL, "sweep", path, "--points", points, "--json").seconds
            print(f"| `{path.stem}` | {one:.1f} s | {points} | {whole:.1f} s | {whole / one:.1f} |", flush=True)


def limit(folder, paths):
    print("| Problem | `--time-limit` | Time | Status |\n" + "|---" * 4 + "|")
    for path in paths or [saved(folder / "scrambled-100.json", scrambled(100) | {"horizon": 100})]:
        for seconds in (1, 5, 15):
            run = measure(*PSRL, "solve", path, "--deterministic", "--time-limit", seconds, "--json")
            print(f"| `{path.stem}` | {seconds} s | {run.seconds:.1f} s | {run.reply['status']} |", flush=True)


def logged(folder, size):
    path = saved(folder / f"scrambled-{size}.json", scrambled(size) | {"p": 0.2})
    problem = psrl.load_problem(path)
    steps = replay_logs.logged(problem, EPISODES_PER_STATE * size, 0, problem.task.baseline, folder / "log.csv")
    pd.read_csv(steps, dtype={"state": str, "next_state": str}).to_parquet(path.with_suffix(".parquet"))
    return path


def plan(folder, paths):
    print("| Problem | `plan` | Times the first | Answer |\n" + "|---" * 4 + "|")
    first = None
    for path in paths or [logged(folder, size) for size in (1000, 10_000)]:
        run = measure(*PSRL, "plan", path, "--log", path.with_suffix(".parquet"), "--json")
        first, answer = first or run.seconds, f"{run.reply['status']} by {run.reply['evidence']}"
        print(f"| `{path.stem}` | {run.seconds:.1f} s | {run.seconds / first:.1f}× | {answer} |", flush=True)


if __name__ == "__main__":
    parts = {"sweep": sweep, "limit": limit, "plan": plan}
    with tempfile.TemporaryDirectory() as scratch:
        for part in sys.argv[1:2] or parts:
            parts[part](Path(scratch), list(map(Path, sys.argv[2:])))
