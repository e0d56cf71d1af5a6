"""An exported policy, in a Python with no packages, against our own controllers."""

import ast
import json
import runpy
import subprocess
import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import frequencies, shipped, small, write
from scipy.stats import chi2_contingency
from trial_systems import walk

import psrl_pyomo as psrl
from psrl_pyomo.mdp.system_policies import CellPolicy, Grid

pytestmark = pytest.mark.usefixtures("quick_workers")
DRAWS = 3000
PLAY = """
import json, sys
from collections import Counter
sys.path.insert(0, sys.argv[1])
import shipped
seen, found = json.loads(sys.argv[2]), Counter()
for _, controller in zip(range(int(sys.argv[3])), shipped.controllers(0)):
    found[str([controller.act(one) for one in seen])] += 1
assert not any("site-packages" in place for place in sys.path)
print(json.dumps(found))
"""
LOOP = small(
    [("s", "a", "s", 0.5), ("s", "a", "u", 0.5), ("s", "b", "g", 1), ("u", "a", "s", 1), ("u", "b", "g", 1)], p=1
)
PLAIN = "def sign(seen):\n    return int(seen[0] > 0.5)\n"


def table(problem, before, after):
    rows = ({state: {"a": share, "b": 1 - share} for state in "su"} for share in (before, after))
    return psrl.Policy.from_tables(psrl.load_problem(problem).task.space, *rows)


def cells(problem):
    function = psrl.load_policy("agent.py:sign", problem)
    arm = CellPolicy(Grid((0.0, 0.0), (1.0, 1.0), (2, 2)), np.array([1, -1, 0, -1]), [0, 1], function, 0.3)
    return psrl.Portfolio(("cells", "again"), (arm, replace(arm, fallback=arm, noise=0.0)), (0.6, 0.4))


def case(kind):
    if kind == "cells":
        problem = walk(0.1, PLAIN) | {"baseline": "agent.py:sign"}
        return problem, cells(problem), [[0.1, 0.2], [0.2, 0.7], [0.9, 0.1], [1, 1]]
    problem = LOOP | ({"horizon": 3} if kind == "steps" else {})
    first, second = table(problem, 0.2, 0.9), table(problem, 0.8, 0.3)
    mixture = psrl.Portfolio(("x", "y"), (first, psrl.Portfolio(("z",), (second,), (1,))), (0.3, 0.7))
    policy = {"table": first, "steps": psrl.StepPolicy((first, second, first)), "arms": mixture}[kind]
    return problem, policy, ["s", "u", "s"]


@pytest.mark.parametrize("kind", ["table", "steps", "arms", "cells"])
def test_it_draws_whole_episodes_as_we_do(kind):
    problem, policy, seen = case(kind)
    psrl.export(problem, "ship/shipped.py", policy=policy)
    command = [sys.executable, "-I", "-S", "-c", PLAY, "ship", json.dumps(seen), str(DRAWS)]
    theirs = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    controllers = policy.controllers(0)
    ours = Counter(str([one.act(state) for state in seen]) for _, one in zip(range(DRAWS), controllers, strict=False))
    counts = [[found.get(key, 0) for key in {*ours, *theirs}] for found in (ours, theirs)]
    assert len(ours) > 4 and chi2_contingency(counts).pvalue > 1e-3


def both(problem, policy, **keys):
    psrl.export(problem, "shipped.py", policy=policy, overwrite=True)
    return psrl.load_policy(policy, problem).controller(**keys), runpy.run_path("shipped.py")["controller"](**keys)


@pytest.mark.parametrize(
    ("reading", "words"),
    [
        (None, "is missing"),
        ([0.5, None], r"`observation\[1\]` is missing"),
        ([0.5], "has 1 reading"),
        (np.array([np.nan, 0]), "not finite"),
        ([0, float("inf")], "not finite"),
        (["0.5", 0], "no number"),
    ],
)
def test_a_bad_reading_is_named(reading, words):
    for controller in both(walk(0.1, PLAIN), "agent.py:sign"):
        with pytest.raises(ValueError, match=words):
            controller.act(reading)


def test_a_range_is_checked_only_on_request_as_trials_allow_any_and_a_dict_is_checked_by_key():
    from psrl_pyomo.mdp.portable.readings import check_reading

    assert [one.act([7, 0]) for one in both(walk(0.1, PLAIN), "agent.py:sign")] == [1, 1]
    for controller in both(walk(0.1, PLAIN), "agent.py:sign", ranges=True):
        with pytest.raises(ValueError, match="out of its range, from 0 to 1"):
            controller.act([1.01, 0])
    gear = {"shape": [], "low": [0], "high": [3], "dtype": "int64"}
    for reading, words in (({}, "'gear'.* is missing"), ({"gear": [1.5]}, "not a whole number")):
        with pytest.raises(ValueError, match=words):
            check_reading(reading, {"parts": {"gear": gear}}, ranges=True)


def test_raw_readings_and_spellings_name_the_same_states():
    rows = [(state, action, "g", 1) for state in ("..50", "50..") for action in ("heat", "cool")]
    problem = small(rows, start="..50", columns={"state": "heat"}, bins={"heat": [50]})
    problem |= {"baseline": [["..50", "heat", 1], ["50..", "cool", 1]]}
    for controller in both(problem, "baseline"):
        assert [controller.act(one) for one in (49.9, {"Heat": 50}, np.float32(70))] == ["heat", "cool", "cool"]
        for bad in (float("nan"), float("inf"), None, {}, "warm", "g"):
            with pytest.raises(ValueError, match=r"reading|unknown state|ends the episode"):
                controller.act(bad)
    pure = shipped(
        "paper",
        baseline=[[state, "1", 1] for state in "123"],
        safe_actions=None,
        proxy=None,
        mixing=None,
        safe_action_risk=None,
    )
    assert [one.act(np.float64(1)) for one in both(pure, "baseline")] == ["1", "1"]


def test_the_users_files_go_with_it_and_must_stay_as_they_were():
    problem = walk(0.1, "import helper\nact = lambda seen: helper.ACTION")
    write("helper.py", "ACTION = 0")
    psrl.save_certificate(psrl.certify(problem, "agent.py:act").certificate, "c.json")
    written = psrl.export(problem, "ship/shipped.py", policy="c.json")
    assert {path.as_posix() for path in written} == {"ship/shipped.py", "ship/agent.py", "ship/helper.py"}
    write("ship/helper.py", "ACTION = 1")
    with pytest.raises(ValueError, match="helper.py is not the file"):
        runpy.run_path("ship/shipped.py")
    write("helper.py", "ACTION = 1")
    with pytest.raises(psrl.InputError, match="does not hold here"):
        psrl.export(problem, "again.py", policy="c.json")
    for keys, words in (({"out": "agent.py"}, "another name"), ({"policy": lambda seen: 0}, "from Python")):
        with pytest.raises(psrl.InputError, match=words):
            psrl.export(problem, **{"out": "x.py", "policy": "agent.py:act", "overwrite": True} | keys)
    assert Path("agent.py").read_text().startswith("import helper")


def test_loading_and_playing_a_policy_loads_no_pyomo():
    code = (
        "import sys, psrl_pyomo as psrl; psrl.load_policy('baseline', 'paper').controller().act('1'); "
        "psrl.load_policy('baseline', 'crossing').controller().act([0.1, 0.1]); print('pyomo' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "False\n"


def run_shipped(first="os"):
    script = f"import sys, {first}; sys.path.append('ship'); import shipped; print(shipped.controller().act([0, 0]))"
    return subprocess.run([sys.executable, "-S", "-c", script], capture_output=True, text=True)


def test_no_other_file_of_the_same_name_takes_a_shipped_ones_place():
    write("w.txt", "0")
    psrl.export(
        walk(0.1, "w = open('w.txt').read()\nact = lambda seen: int(w)"), "ship/shipped.py", policy="agent.py:act"
    )
    write("w.txt", "1")
    assert run_shipped().stdout == "0\n"

    problem = walk(0.1, "act = lambda seen: int(open('w.txt').read())", risk=0)
    psrl.export(problem, "ship/shipped.py", policy=psrl.certify(problem, "agent.py:act"), overwrite=True)
    write("w.txt", "0")
    assert "w.txt, which is not the file" in run_shipped().stderr

    write("settings.py", "ACTION = 0")
    problem = walk(0.1, "import settings\nact = lambda seen: settings.ACTION")
    psrl.export(problem, "ship/shipped.py", policy="agent.py:act", overwrite=True)
    assert run_shipped().stdout == "0\n"
    write("settings.py", "ACTION = 1  # The importing program's own.")
    assert "the module settings comes from" in run_shipped("settings").stderr


def test_a_certificate_does_not_export_a_newer_checkpoint():
    problem = walk(0.1, "import glob\nw = open(max(glob.glob('*.ck'))).read()\nact = lambda seen: int(w)")
    write("1.ck", "0")
    psrl.certify(problem, "agent.py:act", out="t")
    assert not psrl.play(problem, "t").unsafe
    write("2.ck", "1")
    with pytest.raises(psrl.InputError, match=r"now reads .*2\.ck"):
        psrl.export(problem, "x.py", policy="t")


@pytest.mark.safety
def test_a_bound_on_logged_behaviour_does_not_ship_its_frequencies():
    """The operators ran fast only when an unlogged gauge was good, which their frequencies do not know."""
    rows = "".join(f"{n},0,s,{'fast' if n % 2 else 'slow'},g\n" for n in range(400))
    log = write("log.csv", "episode,step,state,action,next_state\n" + rows)
    problem = {"start": "s", "goal": ["g"], "unsafe": ["u"], "p": 0.1, "actions": {"s": ["slow", "fast"]}}
    with pytest.raises(psrl.InputError, match="about the behaviour"):
        psrl.export(problem, "a.py", policy=psrl.certify(problem, "logged", log, evidence="episodes"))
    assert psrl.export(problem, "b.py", policy=psrl.certify(problem, frequencies(problem, log), log))


def test_the_modules_that_are_pasted_together_define_no_name_twice():
    psrl.export("paper", "shipped.py", policy="baseline")
    names = Counter()
    for node in ast.parse(Path("shipped.py").read_text(encoding="utf-8")).body:
        targets = [*getattr(node, "targets", ()), *([node.target] if isinstance(node, ast.AnnAssign) else ())]
        names.update(one.id for target in targets for one in ast.walk(target) if isinstance(one, ast.Name))
        names.update([node.name] if hasattr(node, "name") else [])
    assert len(names) > 50 and names.most_common(1)[0][1] == 1
