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
from psrl_pyomo.logs.counting import read_log
from psrl_pyomo.mdp.portable.readings import bin_names
from psrl_pyomo.playing.simulator import Simulator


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


# Columns that say nothing of a step beyond its state. Each is made from the numbers of the rows' states.
HARMLESS = {
    "humidity": lambda random, states: random.normal(50, 10, len(states)).round(1),
    "operator": lambda random, states: random.choice(["ana", "bo", "cy", "di"], len(states)),
    "shift": lambda random, states: [f"shift {at // 50 % 3}" for at in range(len(states))],
    "row": lambda random, states: range(len(states)),
    "site": lambda random, states: ["north"] * len(states),
    "note": lambda random, states: np.where(random.random(len(states)) < 0.01, "checked by hand", ""),
    "ticket": lambda random, states: [f"{number:x}" for number in random.integers(2**40, size=len(states))],
    "zone": lambda random, states: [f"zone {state % 3}" for state in states],
    "pressure": lambda random, states: (np.array(states) + random.normal(0, 2, len(states))).round(2),
    "ambient": lambda random, states: random.normal(0, 0.1, len(states)).cumsum().round(2),
}


def binned(problem, rows, random):
    """Write each state of `rows` as a reading anywhere in a bin of its own, and give the problem on those bins."""
    space = problem.task.space
    edges = tuple(range(1, space.n_states))
    names = dict(zip(space.states, bin_names(edges), strict=True))
    for row in rows:
        row[0], row[2] = (round(space.state_index[row[at]] + random.uniform(0, 0.99), 2) for at in (0, 2))
    keys = {
        "start": {names[state]: share for state, share in zip(space.states, problem.task.start, strict=True) if share}
    }
    keys |= {key: [names[state] for state in space.names(getattr(space, key))] for key in ("goal", "unsafe")}
    keys["actions"] = {}
    for state, action in space.pairs:
        keys["actions"].setdefault(names[state], []).append(action)
    readings = {"columns": {"state": "state"}, "bins": {"state": list(edges)}}
    return psrl.load_problem(keys | readings | {"states": list(names.values()), "p": problem.task.p})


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
    if "episode" not in layout["columns"] and not (layout["clock"] and layout["columns"]):
        layout["files"] = 1  # Nothing could show that several do not overlap.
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
    layout["extra"] = [str(name) for name in random.choice(list(HARMLESS), random.integers(5), replace=False)]
    if layout["adaptive"] and "ambient" in layout["extra"]:
        layout["extra"].remove("ambient")  # It moves slowly, as this logger does, so the action does depend on it.
    for name in layout["extra"]:
        header, cells = [*header, name], HARMLESS[name](random, [space.state_index[row[0]] for row in rows])
        rows = [[*row, cell] for row, cell in zip(rows, cells, strict=True)]
    layout["bins"] = random.random() < 0.3
    if layout["bins"]:
        problem = binned(problem, rows, random)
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
