import json
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import psrl_pyomo as psrl
from psrl_pyomo.files.problems import SHIPPED
from psrl_pyomo.logs.counting import read_log
from psrl_pyomo.mdp.space import proportional, uniform_table
from psrl_pyomo.strict import NEVER_SEALED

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

MODEL_SCRIPTS = {
    "known": "known_lp",
    "pure": "pure_milp",
    "extended": "extended_lp",
    "entropy": "entropy_nlp",
    "proposal": "proposal_lp",
    "replay": "replay_lp",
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
    document |= {"transitions": [list(row) for row in transitions], "costs": [list(row) for row in costs]} | keys
    sources, targets = ([row[at] for row in document["transitions"]] for at in (0, 2))
    if targets and document["unsafe"] == ["u"] and "u" not in targets:  # Listing every state vouches for `u`.
        document.setdefault("states", list(dict.fromkeys([*sources, *targets, "u", *document["goal"]])))
    return document


def write(name, content):
    Path(name).write_text(content if isinstance(content, str) else json.dumps(content), encoding="utf-8")
    return name


def unsealed(path):
    """A certificate with no checksum, so that only its proof can show an edit."""
    document = json.loads(Path(path).read_text(encoding="utf-8"))
    return document | {"checksum": NEVER_SEALED}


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


def frequencies(problem, log):
    """The table that plays each action as often as the log does."""
    space = (problem := psrl.load_problem(problem)).task.space
    table = proportional(space, read_log(problem, log).counts.visits, uniform_table(space))
    return psrl.Policy(space, table, table)


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the awaited state never came"
        time.sleep(0.02)


def by_hand(path, model="known", solver="glpk"):
    """The objective that a solver's own program finds in a file."""
    suffix = Path(path).suffix
    if suffix == ".dat":
        pyomo = shutil.which("pyomo", path=Path(sys.executable).parent)
        script = ROOT / "models" / f"{MODEL_SCRIPTS[model]}.py"
        subprocess.run([pyomo, "solve", script, path, "--solver", solver, "--save-results", "r.json"], check=True)
        return json.loads(Path("r.json").read_text())["Solution"][1]["Objective"]["objective"]["Value"]
    command = ["ipopt", path] if suffix == ".nl" else ["glpsol", {".lp": "--lp", ".mps": "--freemps"}[suffix], path]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "OPTIMAL" in output.upper()
    return float(re.findall(r"(?:obj =|Objective\.+:\s+\S+)\s+(\S+)", output)[-1])
