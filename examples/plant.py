"""A simulated batch plant, to try the log commands on: `python examples/plant.py ROWS OUT.csv`.

A batch goes through stages 1 to 8. At each the operator runs it `gentle` or `hard`. Running hard can skip a
stage, but may leave the vessel hot, and a hot vessel that is pushed may trip.
"""

import csv
import random
import sys
from pathlib import Path

STAGES = 8
COSTS = {"gentle": 1.0, "hard": 1.1}


def outcomes(state: str, action: str) -> dict[str, float]:
    """The plant's true model, which no command is shown."""
    stage, hot = int(state[-1]), state.startswith("hot")

    def at(heat: str, ahead: int) -> str:
        return f"{heat}{stage + ahead}" if stage + ahead <= STAGES else "done"

    if action == "gentle":
        parts = [(at("cool", 1), 0.65), (at("cool", 0), 0.35)]
    else:
        trip = 0.03 if hot else 0.001
        parts = [(at("cool", 2), 0.3), (at("cool", 1), 0.4 - trip), (at("hot", 1), 0.3), ("trip", trip)]
    shares: dict[str, float] = {}
    for target, share in parts:
        shares[target] = shares.get(target, 0.0) + share
    return shares


def write_log(rows: int, path: str, seed: int = 0) -> None:
    draw = random.Random(seed)
    with Path(path).open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["episode", "step", "state", "action", "next_state", "cost"])
        episode, step, state = 1, 0, "cool1"
        for _ in range(rows):
            action = "hard" if draw.random() < 0.2 else "gentle"
            shares = outcomes(state, action)
            [target] = draw.choices(list(shares), list(shares.values()))
            writer.writerow([episode, step, state, action, target, round(COSTS[action] * draw.uniform(0.9, 1.1), 3)])
            episode, step, state = (
                (episode + 1, 0, "cool1") if target in ("done", "trip") else (episode, step + 1, target)
            )


if __name__ == "__main__":
    write_log(int(sys.argv[1]), sys.argv[2])
