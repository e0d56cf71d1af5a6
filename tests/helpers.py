import json
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import psrl_pyomo as psrl
from psrl_pyomo.formats.problems import SHIPPED
from psrl_pyomo.logs.counting import read_log

ROOT = Path(__file__).resolve().parent.parent
DATA, PUBLIC = ROOT / "tests" / "data", ROOT.parent / "shared" / "public"
ANSWERS = json.loads((DATA / "answers.json").read_text())
MANY = DATA / "paper.many.csv"
PSRL = [sys.executable, "-m", "psrl_pyomo"]
MOVE_HEADER = "state,action,next_state"
COIN = {"start": "s", "goal": ["g"], "unsafe": ["u"], "p": 0.1, "actions": {"s": ["go"]}}
STEP_HEADER = f"episode,step,{MOVE_HEADER}\n"
TASK = {
    "start": "s",
    "goal": ["g"],
    "unsafe": ["u"],
    "p": 0.1,
    "actions": {"s": ["go", "stay"], "t": ["go"], "m": ["go"]},
}


needs_public = pytest.mark.skipif(not PUBLIC.exists(), reason="the public models are not beside the checkout")


def shipped(name, /, **changes):
    """A shipped problem's document. A change to None drops the key."""
    document = json.loads((SHIPPED / f"{name}.json").read_text()) | changes
    return {key: value for key, value in document.items() if value is not None}


def without_model(document):
    actions = {}
    for state, action in dict.fromkeys(tuple(row[:2]) for row in document["transitions"]):
        actions.setdefault(state, []).append(action)
    return {key: value for key, value in document.items() if key != "transitions"} | {"actions": actions}


def small(transitions, costs=(), **keys):
    """A problem from start `s` to goal `g`, with the unsafe state `u`."""
    document = {"start": "s", "goal": ["g"], "unsafe": ["u"], "p": 0.1}
    return document | {"transitions": [list(row) for row in transitions], "costs": [list(row) for row in costs]} | keys


def write(name, content):
    Path(name).write_text(content if isinstance(content, str) else json.dumps(content), encoding="utf-8")
    return name


def sampled(problem, visits, seed=0):
    """Counts from `visits` draws of each pair."""
    problem, random = psrl.load_problem(problem), np.random.default_rng(seed)
    kernel, rows = problem.dynamics, []
    for pair, each in enumerate(np.broadcast_to(visits, problem.task.space.n_pairs)):
        entries = np.flatnonzero(kernel.pair == pair)
        hits = random.multinomial(each, kernel.probability[entries])
        rows += [(*kernel.moves[entry], int(count)) for entry, count in zip(entries, hits, strict=True)]
    return psrl.Counts.from_rows(problem.task.space, rows)


def read_counts(task, log, columns=None):
    return read_log(psrl.Problem(task), log, columns).counts


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the awaited state never came"
        time.sleep(0.02)
