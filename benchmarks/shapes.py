"""Models whose shape makes a solver slow, timed as whole processes: `shapes.py solve|intervals|waiting`."""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from processes import PSRL, measure

sys.path += [str(Path(__file__).parent.parent / folder) for folder in ("tests", "examples")]

from large_problems import corridor, scrambled  # noqa: E402

import psrl_pyomo as psrl  # noqa: E402
from psrl_pyomo.files.rows import write_counts  # noqa: E402

SAMPLES, EPISODES = 10**5, 100_000


def saved(folder, make, size):
    (path := folder / f"{make.__name__}-{size}.json").write_text(json.dumps(make(size)))
    return path


def solve(folder):
    print("| Model | Ours | Memory | Storm | Ratio | Times the smaller | Cost against Storm's |\n" + "|---" * 7 + "|")
    for make in (corridor, scrambled):
        smaller = None
        for size in (10_000, 100_000):
            path = saved(folder, make, size)
            ours = measure(*PSRL, "solve", path, "--json")
            storm = measure(sys.executable, Path(__file__).with_name("storm_peer.py"), path)
            growth, smaller = f"{ours.seconds / smaller:.1f}×" if smaller else "", ours.seconds
            print(
                f"| `{path.stem}` | {ours.seconds:.1f} s | {ours.megabytes:.0f} MB | {storm.seconds:.1f} s "
                f"| {ours.seconds / storm.seconds:.2f}× | {growth} "
                f"| {abs(ours.reply['cost'] / storm.reply['cost'] - 1):.0e} |",
                flush=True,
            )


def sampled_log(path):
    problem, random = psrl.load_problem(path), np.random.default_rng(0)
    kernel, log = problem.dynamics, path.with_suffix(".csv")
    rows = np.split(kernel.probability, np.flatnonzero(np.diff(kernel.pair)) + 1)
    hits = np.concatenate([random.multinomial(SAMPLES, row / row.sum()) for row in rows])
    write_counts(psrl.Counts.empty(problem.task.space).plus(kernel.pair, kernel.target, hits), log)
    return log


def intervals(folder):
    print("| Command | 1,000 states | 10,000 states | Ratio | Answers |\n" + "|---" * 5 + "|")
    paths = [saved(folder, scrambled, size) for size in (1000, 10_000)]
    logs = list(map(sampled_log, paths))
    for command in (["plan"], ["certify", "baseline"]):
        runs = [
            measure(*PSRL, command[0], path, *command[1:], "--log", log, "--evidence", "intervals", "--json")
            for path, log in zip(paths, logs, strict=True)
        ]
        print(
            f"| `{command[0]}` | {runs[0].seconds:.1f} s | {runs[1].seconds:.1f} s "
            f"| {runs[1].seconds / runs[0].seconds:.1f}× | {', '.join(run.reply['status'] for run in runs)} |",
            flush=True,
        )


def waiting(folder):
    import sepsis

    print("| Problem | `certified` | `baseline` | Ratio |\n" + "|---" * 4 + "|")
    psrl.save_problem(sepsis.true_problem(0.25), folder / "icu-sepsis.json")
    for problem in (Path("long-ledge"), saved(folder, scrambled, 1000), folder / "icu-sepsis.json"):
        ours, peer = (
            measure(*PSRL, "learn", problem, "--algorithm", algorithm, "--episodes", EPISODES, "--json")
            for algorithm in ("certified", "baseline")
        )
        assert ours.reply["first_planned_episode"] is None, "it left the baseline"
        print(
            f"| `{problem.stem}` | {ours.seconds:.1f} s | {peer.seconds:.1f} s | {ours.seconds / peer.seconds:.1f}× |",
            flush=True,
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for part in sys.argv[1:] or ("solve", "intervals", "waiting"):
            {"solve": solve, "intervals": intervals, "waiting": waiting}[part](Path(scratch))
