"""Sound logs of random problems, in the layouts that people keep. As a program, it counts the false alarms."""

import csv
import logging
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from random_problems import random_document

import psrl_pyomo as psrl
from psrl_pyomo.environments.simulator import Simulator
from psrl_pyomo.logs.counting import read_log


def random_policy(space, random):
    weights = random.random(space.n_pairs) ** 2 + 0.02
    table = weights / space.state_totals(weights)[space.pair_state]
    return psrl.Policy(space, table, table)


def play(problem, policy, episodes, seed, limit=10_000, first=0):
    """Each episode's steps, as (pair, next state)."""
    batch = Simulator(problem, seed, limit).play(policy, first, episodes)
    played = [[] for _ in range(batch.size)]
    for episode, pair, target in zip(batch.episode.tolist(), batch.pair.tolist(), batch.target.tolist(), strict=True):
        played[episode].append((pair, target))
    return played


def play_adaptively(problem, episodes, seed, limit=10_000):
    """A logger that shuns each action more with every accident that it has led to."""
    space, played = problem.task.space, []
    weights = np.ones(space.n_pairs)
    while len(played) < episodes:
        table = (weights + 0.01) / space.state_totals(weights + 0.01)[space.pair_state]
        fresh = play(problem, psrl.Policy(space, table, table), len(played) // 3 + 5, seed, limit, len(played))
        for pair, target in (step for steps in fresh for step in steps):
            weights[pair] *= 0.8 if space.unsafe[target] else 1
        played += fresh
    return played


def write_rows(path, header, rows):
    with Path(path).open("w", newline="") as file:
        csv.writer(file).writerows([header, *rows])
    return path


def write_episodes(path, space, played):
    rows = [
        (n, t, *space.pairs[pair], space.states[y])
        for n, steps in enumerate(played)
        for t, (pair, y) in enumerate(steps)
    ]
    return write_rows(path, ["episode", "step", "state", "action", "next_state"], rows)


def sound_log(seed, folder):
    """A problem, the files of a log that meets every assumption, and a description of its layout."""
    random = np.random.default_rng([seed, 2])
    problem = psrl.load_problem(random_document(seed, most_states=int(random.choice([3, 6, 30])))).with_p(0.05)
    space, episodes = problem.task.space, int(10 ** random.uniform(1, 3.6))
    layout = {
        "limit": int(random.choice([10_000, 10_000, 3, 8])),
        "adaptive": random.random() < 0.25,
        "flags": random.choice(["", "", "terminated truncated", "done truncated"]).split(),
        "columns": random.choice(["episode step"] * 4 + ["episode", "step", ""]).split(),
        "clock": random.random() < 0.25,
        "newest first": random.random() < 0.15,
        "window": random.random() < 0.4,
        "files": int(random.choice([1, 1, 3])),
    }
    layout["machines"] = int(random.choice([1, 1, 4, 16])) if "episode" in layout["columns"] else 1
    if layout["adaptive"]:
        played = play_adaptively(problem, episodes, seed, layout["limit"])
    else:
        played = play(problem, random_policy(space, random), episodes, seed, layout["limit"])
    free, timed = [0.0] * layout["machines"], []
    for number, steps in enumerate(played):
        machine = int(np.argmin(free))
        for step, (pair, target) in enumerate(steps):
            free[machine] += random.uniform(5, 9)
            ended, last = not space.acting[target], step == len(steps) - 1
            cells = {"episode": number, "step": round(1.7e9 + free[machine]) if layout["clock"] else step}
            cells |= {"terminated": ended, "truncated": last and not ended, "done": last}
            row = [
                *space.pairs[pair],
                space.states[target],
                *(cells[key] for key in layout["columns"] + layout["flags"]),
            ]
            timed.append((free[machine], row))
    rows = [row for _, row in sorted(timed, key=lambda item: item[0])]
    if layout["window"]:
        rows = rows[len(rows) // 7 : len(rows) - len(rows) // 9]
    header, size = (
        ["state", "action", "next_state", *layout["columns"], *layout["flags"]],
        -(-len(rows) // layout["files"]),
    )
    parts = {repr(part): part for part in (rows[at : at + size] for at in range(0, len(rows), size))}.values()
    order = -1 if layout["newest first"] else 1
    return (
        problem,
        [write_rows(Path(folder, f"{n}.csv"), header, part[::order]) for n, part in enumerate(parts)],
        layout,
    )


def false_alarms(seed):
    logging.disable(logging.WARNING)
    try:
        with tempfile.TemporaryDirectory() as folder:
            problem, files, layout = sound_log(seed, folder)
            return [(seed, layout, finding.cause) for finding in read_log(problem, files).findings[:1]]
    finally:
        logging.disable(logging.NOTSET)


if __name__ == "__main__":
    first, last = map(int, sys.argv[1:])
    with ProcessPoolExecutor() as pool:
        refused = [alarm for alarms in pool.map(false_alarms, range(first, last), chunksize=20) for alarm in alarms]
    print(*refused, f"{len(refused)} of {last - first:,} sound logs were refused.", sep="\n")
