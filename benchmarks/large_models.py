"""`psrl solve` against Storm, whole process each, on the problem files given as arguments."""

import sys
from pathlib import Path

from processes import PSRL, measure

ROUNDS = 3


def main(paths):
    print("| Model | Ours | Memory | Storm | Ratio | Cost against Storm's | Risk − p |\n|---|---|---|---|---|---|---|")
    total_ours = total_storm = 0.0
    for path in paths:
        commands = ((*PSRL, "solve", path, "--json"), (sys.executable, Path(__file__).with_name("storm_peer.py"), path))
        rounds = [[measure(*command) for command in commands] for _ in range(ROUNDS)]
        ours, storm = (sorted(runs, key=lambda run: run.seconds)[ROUNDS // 2] for runs in zip(*rounds, strict=True))
        total_ours, total_storm = total_ours + ours.seconds, total_storm + storm.seconds
        print(
            f"| `{Path(path).name.split('.')[0]}` | {ours.seconds:.1f} s | {ours.megabytes:.0f} MB "
            f"| {storm.seconds:.1f} s | {ours.seconds / storm.seconds:.1f}× "
            f"| {abs(ours.reply['cost'] / storm.reply['cost'] - 1):.0e} "
            f"| {ours.reply['risk'] - ours.reply['p']:.0e} |",
            flush=True,
        )
    print(f"| Total | {total_ours:.1f} s | | {total_storm:.1f} s | {total_ours / total_storm:.1f}× | | |")


if __name__ == "__main__":
    main(sys.argv[1:])
