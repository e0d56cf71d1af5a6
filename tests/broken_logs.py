"""Logs of small systems, each with one fault in plain sight, and sound logs like them."""

import random

HEADER = ["episode", "step", "state", "action", "next_state"]
PLANT = {
    ("idle", "go"): {"run": 1},
    ("run", "slow"): {"done": 0.999, "trip": 0.001},
    ("run", "fast"): {"done": 0.8, "trip": 0.2},
}
RESETTABLE = PLANT | {("trip", "reset"): {"run": 1}}
WAITING = {("idle", "wait"): {"idle": 0.9, "done": 0.1}, ("idle", "push"): {"idle": 0.8, "done": 0.1, "trip": 0.1}}
COLD = {("idle", "go"): {"done": 0.999, "cold": 0.001}, ("cold", "go"): {"done": 0.5, "trip": 0.5}}
STICKY = {("idle", "go"): {"done": 0.9, "stuck": 0.1}, ("stuck", "go"): {"stuck": 0.99, "trip": 0.01}}


def truth(system, **keys):
    moves = [[*pair, target, share] for pair, row in system.items() for target, share in row.items()]
    costs = [[*pair, 5 if pair[1] == "slow" else 1] for pair in system]
    return {
        "start": "idle",
        "goal": ["done"],
        "unsafe": ["trip"],
        "p": 0.05,
        "transitions": moves,
        "costs": costs,
    } | keys


def episodes_of(system, size=3000, starts=("idle",), limit=10_000, seed=0):
    draw, episodes = random.Random(seed), []
    for _ in range(size):
        state, steps = draw.choice(starts), []
        while (actions := [action for at, action in system if at == state]) and len(steps) < limit:
            row = system[state, action := draw.choice(actions)]
            steps.append((state, action, state := draw.choices(list(row), list(row.values()))[0]))
        episodes.append(steps)
    return episodes


def stamped(episodes):
    return [(number, at, *step) for number, steps in enumerate(episodes) for at, step in enumerate(steps)]


def without_accidents(episodes, kept=10):
    return [steps[:-1] if steps[-1][2] == "trip" and number % kept else steps for number, steps in enumerate(episodes)]


def crashes_in_place(rows):
    return [(*row[:4], row[2] if row[4] == "trip" else row[4], row[4] != "run") for row in rows]


def binned_temperature(size=3000):
    """Each `heat` adds a degree, and the vessel trips at six. The log has only two bins."""
    draw, episodes = random.Random(0), []
    for _ in range(size):
        degrees, state, steps = 0, "idle", []
        while state in ("idle", "warm"):
            action = draw.choice(["heat", "cool", "cool"])
            degrees = max(degrees + (1 if action == "heat" else -1), 0)
            following = "trip" if degrees > 5 else "done" if draw.random() < 0.1 else "warm" if degrees > 2 else "idle"
            steps.append((state, action, state := following))
        episodes.append(steps)
    return episodes


GOOD = episodes_of(PLANT)
ROWS = stamped(GOOD)
CUT = episodes_of(STICKY, limit=20)
RESET = [[*steps[:-1], (*steps[-1][:2], "idle")] if steps[-1][2] == "stuck" else steps for steps in CUT]
WORN = episodes_of(PLANT | {("run", "fast"): {"done": 0.998, "trip": 0.002}}, 2850) + GOOD[:150]
BINS = {
    (x, a): {"idle": 0.4, "warm": 0.4, "done": 0.1, "trip": 0.1} for x in ("idle", "warm") for a in ("heat", "cool")
}

# By name: the system, the rows, their extra columns, and the check that must fail.
BROKEN = {
    "only changes": (WAITING, [row for row in stamped(episodes_of(WAITING)) if row[2] != row[4]], [], "links"),
    "goal row repeated": (PLANT, stamped([e + e[-1:] * 5 * (e[-1][2] == "done") for e in GOOD]), [], "links"),
    "count of good parts": (PLANT, [(*row, int(row[4] != "trip")) for row in ROWS], ["count"], "counts"),
    "accidents lost": (PLANT, stamped(without_accidents(GOOD)), [], "endings"),
    "recoverable accidents lost": (
        RESETTABLE,
        [row for row in stamped(episodes_of(RESETTABLE)) if row[4] != "trip" or row[0] % 10 == 0],
        [],
        "links",
    ),
    "crash only in terminated": (PLANT, crashes_in_place(ROWS), ["terminated"], "terminations"),
    "crash only in done": (PLANT, crashes_in_place(ROWS), ["done"], "terminations"),
    "reset on truncation": (STICKY, [(*row, row[1] == 19) for row in stamped(RESET)], ["truncated"], "resets"),
    "reset at a limit": (STICKY, stamped(RESET), [], "resets"),
    "another start": (COLD, stamped(episodes_of(COLD, starts=("idle", "idle", "cold"))), [], "start"),
    "one name for a machine": (PLANT, [(n % 3, at, *rest) for at, (n, _, *rest) in enumerate(ROWS)], [], "links"),
    "wear at the end": (PLANT, stamped(WORN), [], "stationary"),
    "sorted by outcome": (PLANT, stamped(sorted(GOOD, key=lambda steps: steps[-1][2])), [], "stationary"),
    "two bins": (BINS, stamped(binned_temperature()), [], "markov"),
}
SOUND = {
    "plain": (PLANT, ROWS, []),
    "clock": (PLANT, [(n, 1_700_000_000 + 60 * n + 7 * at + n % 5, *rest) for n, at, *rest in ROWS], []),
    "seconds since the start": (PLANT, [(n, at * (3 + n % 7), *rest) for n, at, *rest in ROWS], []),
    "interleaved": (PLANT, sorted(ROWS, key=lambda row: (row[0] // 8, row[1])), []),
    "shuffled": (PLANT, random.Random(0).sample(ROWS, len(ROWS)), []),
    "time limit": (STICKY, stamped(CUT), []),
    "time limit in done": (STICKY, [(*r, r[1] == 19 or r[4] != "stuck") for r in stamped(CUT)], ["done"]),
}
