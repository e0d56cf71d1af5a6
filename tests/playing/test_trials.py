"""The bound from playing a policy: its arithmetic, its stopping rule, its verifier, and what counts as a trial."""

import json
import math
import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from certify_trials import certifies
from helpers import small, unsealed, write
from pytest import approx
from scipy.integrate import quad
from trial_systems import POLICIES, walk

import psrl_pyomo as psrl
from psrl_pyomo.proofs.failures import eager_holds, least_bound
from psrl_pyomo.proofs.trials import Stop, TrialCount, episodes_to_prove

pytestmark = [pytest.mark.safety, pytest.mark.usefixtures("quick_workers")]
LIMITED = small(
    [("s", "go", "g", 0.7), ("s", "go", "late", 0.3)],
    goal=["g", "late"],
    limits=[{"name": "lateness", "states": ["late"], "p": 0.5}],
    baseline=[["s", "go", 1]],
)
SETTLES = "calls = [0]\ndef act(seen):\n    calls[0] = min(calls[0] + 1, 2)\n    return 2 - calls[0]"


def count(failed, hit=None, judged=True, size=10**6, **keys):
    found, failed = TrialCount(psrl.SystemTask("t", **{"p": 0.1} | keys)), np.array(failed, dtype=bool)[:, None]
    hit = failed if hit is None else np.array(hit, dtype=bool)[:, None]
    for first in range(0, len(failed), size):
        if found.stop is None:
            own = slice(first, first + size)
            found.add(failed[own], hit[own], np.broadcast_to(judged, len(failed))[own])
    return found


@pytest.mark.parametrize(("k", "n"), [(0, 10), (0, 300), (1, 300), (12, 300)])
def test_the_bound_is_where_the_mixed_ratio_reaches_one_over_delta(k, n):
    r = least_bound(eager_holds, k, n, 0.01)
    mean = quad(lambda t: (t / r) ** k * ((1 - t) / (1 - r)) ** (n - k), 0, r)[0] / r
    assert (mean + (k == 0) / (1 - r) ** n) / 2 == approx(100, rel=1e-4)


def test_one_in_ten_thousand_takes_more_than_a_fixed_test_and_under_56000_episodes():
    needed = episodes_to_prove(0, 1e-4, 0.0075)
    assert math.log(100) / 1e-4 < needed < 56_000
    assert count([0] * 56_000, p=1e-4).episodes == needed


def test_the_exact_chance_of_ever_certifying_at_risk_p_is_under_delta():
    alive, certified = np.array([1.0]), 0.0  # By the number of failures.
    for n in range(1, 200):
        alive = np.convolve(alive, [0.8, 0.2])
        passing = np.array([k < 0.2 * n and eager_holds(k, n, 0.2, 0.1) for k in range(n + 1)])
        certified, alive = certified + alive[passing].sum(), np.where(passing, 0, alive)
    assert 0.06 < certified <= 0.1


def test_few_trials_just_above_p_certify_and_nearly_all_do_if_episodes_count_as_they_finish():
    assert sum(certifies(seed, 0.01) for seed in range(2000)) <= 0.01 * 2000
    assert sum(certifies(seed, 0.01, ordered=False) for seed in range(50)) > 45


@pytest.mark.parametrize("risk", [0.05, 0.3])
def test_the_size_of_the_blocks_changes_nothing(risk):
    failed = np.random.default_rng(1).random(2000) < risk
    whole, *others = (count(failed, size=size) for size in (2000, 1, 7))
    assert whole.stop is (Stop.PROVED if risk < 0.1 else Stop.REFUTED)
    assert whole.failures[0] == failed[: whole.episodes].sum() > 0
    assert all((one.stop, one.episodes, one.bounds()) == (whole.stop, whole.episodes, whole.bounds()) for one in others)


def test_failures_that_are_no_accidents_stop_it_and_refute_nothing():
    assert count([1] * 50, hit=[0] * 50).stop is Stop.LOST
    assert count(([1] + [0] * 9) * 20, hit=[0] * 200).stop is None


def test_a_risk_that_rises_gets_no_bound():
    found = count(([0] * 9 + [1]) * 100 + [0] * 80 + [1] * 12 + [0] * 2000)
    assert (found.stop, found.bounds()) == (Stop.WORSENING, [1.0])


def test_there_is_no_bound_until_something_has_judged_a_step():
    assert count([0] * 200, judged=False).bounds() == [1.0]
    assert count([0] * 200, judged=np.arange(200) == 120, size=50).episodes == 121
    result = psrl.certify(walk(flags=False), "agent.py:bold", episodes=100)
    assert (result.status, result.risk_bound) == ("uncertified", 1.0) and "nothing judged" in result.reason


def test_each_limit_has_its_own_share_of_delta_and_its_own_count():
    result = psrl.certify(LIMITED, "baseline")
    late = sum("lateness" in one.cause for one in result.failures)
    assert result.certificate.failures == (0, late) and late > 0 == result.unsafe_episodes
    assert result.risk_bound == approx(least_bound(eager_holds, 0, result.episodes, 0.75 * 0.005), rel=1e-6)
    assert 0.3 < psrl.verify(result, LIMITED).limit_bounds["lateness"] == result.limits["lateness"]["bound"] <= 0.5
    assert not psrl.verify(
        replace(result.certificate, limit_bounds=(result.limits["lateness"]["bound"] * 0.999,))
    ).holds
    assert not psrl.verify(replace(result.certificate, risk_bound=result.risk_bound * 0.999)).holds
    tight = psrl.certify(LIMITED | {"limits": [LIMITED["limits"][0] | {"p": 0.1}]}, "baseline")
    assert tight.status == "refuted" and "'lateness'" in tight.reason


def test_an_episode_that_is_cut_counts_against_every_limit():
    looping = LIMITED | {"transitions": [["s", "go", "s", 0.05], ["s", "go", "g", 0.95]], "p": 0.3}
    result = psrl.certify(looping, "baseline", step_limit=1, seed=1)
    assert result.certificate.failures == (result.failed_episodes,) * 2 and result.failed_episodes > 0
    assert psrl.certify(walk(), "agent.py:careful", step_limit=1).status == "uncertified"


@pytest.mark.parametrize(
    "edit", [{"failures": 3}, {"episodes": 40}, {"accidents": 1}, {"failures": -1, "accidents": -1}]
)
def test_an_edited_count_does_not_verify(edit):
    psrl.save_certificate(psrl.certify(walk(), "agent.py:careful").certificate, "c.json")
    assert psrl.verify("c.json").holds and not psrl.verify(write("c.json", unsealed("c.json") | edit)).holds


def test_a_bound_that_the_problems_own_model_refutes_is_withheld():
    problem = small([("s", "go", "u", 0.11), ("s", "go", "g", 0.89)], delta=0.9, baseline=[["s", "go", 1]])
    results = [psrl.certify(problem, "baseline", seed=seed, episodes=30) for seed in range(6)]
    assert not any(one.certificate for one in results)
    assert {one.risk_bound for one in results if "own model" in one.reason} == {1.0}


@pytest.mark.parametrize(
    "policy",
    [
        "calls = 0\ndef act(seen):\n    global calls\n    calls += 1\n    return int(calls > 1)",
        "last = [2.0]\ndef act(seen):\n    before, last[0] = last[0], seen[0]\n    return int(before < 2)",
        "class act:\n    n = 0\n    def act(self, seen):\n        act.n += 1\n        return int(act.n > 1)",
        "import numpy as np\nsum = np.zeros(1)\ndef act(seen):\n    sum[0] += 1\n    return int(sum[0] > 1)",
        "class Pi:\n  n = 0\n  def act(self, seen):\n    self.n += 1\n    return int(self.n > 1)\nact = Pi()",
        "def make():\n    n = 0\n    def act(seen):\n        nonlocal n\n        n += 1\n        return int(n > 1)\n"
        "    return act\nact = make()",
        "import memo\ndef act(seen):\n    memo.log.append(1)\n    return int(len(memo.log) > 1)",
    ],
)
def test_a_policy_starts_afresh_wherever_it_is_played(policy):
    """Each is careful only at the first step that it ever takes, which is where care is needed."""
    write("memo.py", "from collections import deque\nlog = deque()")
    result = psrl.certify(problem := walk(0.1, policy, risk=1), "agent.py:act")
    assert (result.status, result.failed_episodes, result.certificate.provenance.notes) == ("certified", 0, ())
    psrl.export(problem, "ship/shipped.py", policy=result)
    for controller in (result.policy.controller, runpy.run_path("ship/shipped.py")["controller"]):
        episodes = (controller() for _ in range(3))
        assert [[one.act([0, 0]), one.act([0, 0])] for one in episodes] == [[0, 1]] * 3
        one, other = controller(), controller()
        assert [each.act([0, 0]) for each in (one, other, one, other)] == [0, 0, 1, 1]
    assert psrl.learn(problem, baseline="agent.py:act", episodes=50).summary["unsafe_episodes"] == 0


@pytest.mark.parametrize(
    ("memory", "words"),
    [("itertools.count()", "cannot be put back"), ("(n for n in itertools.count())", "cannot be put back")]
    + [("itertools.cycle([0, 1, 1, 2, 1])", "does not come out the same")],
)
@pytest.mark.usefixtures("real_workers")
def test_memory_that_cannot_be_put_back_gets_no_certificate(memory, words):
    policy = f"import itertools\ncalls = {memory}\nact = lambda seen: int(next(calls) % 3 == 0)"
    with pytest.raises(psrl.InputError, match=words):
        psrl.certify(walk(0.1, policy, risk=0), "agent.py:act")


def test_a_programs_own_change_to_a_policy_is_refused_and_never_undone():
    weights = np.zeros(1)
    policy = psrl.load_policy(lambda seen: int(weights[0]), walk())
    weights[0] = 1
    with pytest.raises(psrl.InputError, match="something else has changed what it reads"):
        policy.controller()
    assert weights[0] == 1


class Latch:
    """It has an environment's methods, and its state changes only late."""

    action_space, gain, tripped = None, 1, False

    def step(self): ...

    def reset(self): ...

    def act(self, seen):
        self.tripped |= seen[0] > 0.99
        return 0


def test_a_rare_change_of_its_own_is_put_back_and_the_programs_edit_beside_it_is_not():
    found = psrl.certify(walk(0.01), latch := Latch())
    found.policy.controller().act([1, 0])
    assert found.status == "certified" and latch.tripped
    found.policy.controller().act([0, 0])
    assert not latch.tripped
    latch.gain = 7
    with pytest.raises(psrl.InputError, match="something else has changed"):
        found.policy.controller()
    assert latch.gain == 7


def test_a_programs_own_generator_goes_on_undisturbed():
    own = np.random.default_rng(5)
    psrl.certify(walk(risk=0), lambda seen: int(own.integers(2)))
    assert own.random() == np.random.default_rng(5).random()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"source": "constant"}, "copies of one another"),
        ({"source": "layout"}, "another each time"),
        ({"policies": "from random import *\nw = random()\ncareful = lambda x: int(x[0] * w * 1e6) % 2"}, "time|same"),
    ],
)  # fmt: skip
@pytest.mark.usefixtures("real_workers")
def test_episodes_that_are_copies_or_of_one_random_instance_are_refused(keys, words):
    with pytest.raises(psrl.InputError, match=words):
        psrl.certify(walk(**keys), "agent.py:careful")


@pytest.mark.parametrize("source", ["seed", "global"])
def test_a_series_that_goes_on_is_the_unbroken_one(source):
    problem = walk(0.15, source=source, risk=0.4)
    whole = psrl.certify(problem, "agent.py:dicey", seed=3)
    assert psrl.certify(problem, "agent.py:dicey", seed=3, episodes=20, out="t").status == "uncertified"
    again = psrl.certify(problem, "agent.py:dicey", episodes=5000, out="t", resume=True)
    assert again.summary_document() == whole.summary_document() and whole.unsafe_episodes > 0
    assert psrl.verify("t", problem).holds
    assert psrl.certify(problem, "agent.py:dicey", out="t", resume=True).episodes == whole.episodes


RARE_OWN = """
import numpy as np, walk

class Rare(walk.Walk):
    def step(self, action):
        if self.seed % 64 == 0:
            self.own.random()
        return super().step(action)

class Hidden(walk.Walk):
    def __init__(self):
        super().__init__()
        self.draw = lambda: np.random.default_rng().random()

class Listed(walk.Walk):
    def __init__(self):
        super().__init__()
        self.draw = iter(np.linspace(1, 0, 10_000).tolist()).__next__

class Short(walk.Walk):
    def step(self, action):
        seen, reward, _, _, info = super().step(action)
        return seen, reward, False, True, info

def rescaled():
    return walk.gym.wrappers.NormalizeReward(walk.Walk())

class Still(walk.Walk):
    def draw(self):
        return 0.5
"""


@pytest.mark.parametrize(
    ("environment", "words"),
    [
        ({"id": "walk.py:Walk", "args": {"source": "own"}}, "does not set"),
        ({"id": "more.py:Rare"}, "does not set"),
        ({"id": "more.py:Hidden"}, "played again"),
        ({"id": "more.py:Still"}, None),
    ],
)
def test_sittings_that_may_repeat_each_other_are_pooled_only_on_the_users_word(environment, words):
    problem = walk(0.01) | {"environment": environment}
    write("more.py", RARE_OWN)
    assumed = ["independent"] * bool(words)
    if words:
        with pytest.raises(psrl.InputError, match=words):
            psrl.certify(problem, "agent.py:careful")
    psrl.certify(problem, "agent.py:careful", episodes=400, out="t", assume=assumed)
    with pytest.raises(psrl.InputError, match="might repeat the episodes so far"):
        psrl.certify(problem, "agent.py:careful", episodes=401, out="t", resume=True, assume=assumed)
    result = psrl.certify(
        problem, "agent.py:careful", episodes=999, out="t", resume=True, assume=[*assumed, "sittings"]
    )
    assert "drew afresh" in " ".join(result.certificate.provenance.notes)


@pytest.mark.usefixtures("real_workers")
def test_a_series_does_not_go_on_with_another_policy_system_or_count(monkeypatch):
    problem = walk(0.1, "import os\nact = lambda seen: int(os.environ.get('BOLD', 0))")
    psrl.certify(problem, "agent.py:act", episodes=20, out="t")
    for keys, words in (({"seed": 1}, "another seed"), ({"p": 0.5}, "another problem"), ({"step_limit": 9}, "step")):
        with pytest.raises(psrl.InputError, match=words):
            psrl.certify(problem, "agent.py:act", out="t", resume=True, **keys)
    monkeypatch.setenv("BOLD", "1")
    with pytest.raises(psrl.InputError, match="does not come out the same"):
        psrl.certify(problem, "agent.py:act", episodes=99, out="t", resume=True)
    write("agent.py", "act = lambda seen: 0")
    with pytest.raises(psrl.InputError, match="another policy"):
        psrl.certify(problem, "agent.py:act", out="t", resume=True)
    stored = json.loads(Path("t/trials.json").read_text())
    stored["series"]["count"]["episodes"] = 999
    write("t/trials.json", stored)
    with pytest.raises(psrl.InputError, match="damaged"):
        psrl.certify(problem, "agent.py:act", out="t", resume=True)


def test_a_policy_that_was_changed_meets_new_seeds():
    first = psrl.certify(walk(0.01), "agent.py:bold").failures
    second = psrl.certify(walk(0.01, POLICIES + "# Mended."), "agent.py:bold").failures
    assert first and {one.seed for one in first}.isdisjoint(one.seed for one in second)


@pytest.mark.parametrize("file", ["agent.py", "helper.py", "weights.txt", "walk.py"])
def test_a_certificate_is_about_the_files_that_were_played(file):
    problem = walk(0.1, "from helper import ACTION\nact = lambda seen: ACTION")
    write("helper.py", "from pathlib import Path\nACTION = int(Path('weights.txt').read_text())")
    write("weights.txt", "0")
    result = psrl.certify(problem, psrl.load_policy("agent.py:act", problem))
    assert psrl.verify(result, problem).holds
    write(file, Path(file).read_text() + "\n")
    assert f"{file} is not the file" in psrl.verify(result, problem).reason


def test_a_helper_that_has_changed_is_played_as_it_now_is():
    problem = walk(0.1, "import helper\nact = lambda seen: helper.ACTION", risk=1)
    for text, status in (("ACTION = 0", "certified"), ("ACTION = 1  # Bold.", "refuted")):
        write("helper.py", text)
        assert psrl.certify(problem, "agent.py:act").status == status


def test_starts_that_the_table_does_not_allow_are_refused():
    table = {"start": {"0": 0.01, "1": 0.99}, "goal": ["2"], "unsafe": ["3"], "p": 0.1}
    table |= {"actions": {"0": ["0"], "1": ["0"]}, "environment": {"id": "two.py:Two"}}
    write(
        "two.py",
        "import gymnasium as gym\nclass Two(gym.Env):\n"
        "    observation_space, action_space = gym.spaces.Discrete(4), gym.spaces.Discrete(1)\n"
        "    def reset(self, seed=None):\n        return 0, {}\n"
        "    def step(self, action):\n        return 2, 0, True, False, {}\n",
    )
    with pytest.raises(psrl.InputError, match="more episodes begin in '0'"):
        psrl.certify(table, lambda state: 0)
    assert psrl.verify(psrl.certify(table, lambda state: 0, assume="start")).waived == ("start",)


@pytest.mark.parametrize("trouble", ["raise", "hang", "swallow"])
def test_an_episode_that_raises_or_hangs_is_a_failure(trouble):
    [victim, *_] = psrl.certify(walk(0.01, risk=1), "agent.py:careful", step_limit=1).failures
    write("victim", str(victim.seed))
    result = psrl.certify(walk(trouble=trouble), "agent.py:careful", timeout=1)
    [failure] = result.failures
    assert (failure.seed, result.certificate.failures, result.unsafe_episodes) == (victim.seed, (1,), 0)
    assert ("stuck" if trouble == "raise" else "over 1 s") in failure.cause and result.mean_cost == 6


MIDWAY = """
import numpy as np, walk

class Midway(walk.Walk):
    "Its first step is changed, and the episode goes on."
    def __init__(self, change):
        super().__init__()
        self.change = change

    def step(self, action):
        seen, reward, terminated, truncated, info = super().step(action)
        return eval(self.change) if self.steps == 1 else (seen, reward, terminated, truncated, info)
"""


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("seen, 0, False, False, {'cost': 1}", "unsafe"),
        ("seen, 0, 0.5, False, False, info", "unsafe"),
        ("seen, 0, 0, False, False, {'cost': 1}", "unsafe"),
        ("seen * np.nan, 0, False, False, info", "not finite"),
        ("seen[:1], 0, False, False, info", "does not fit"),
        ("seen, np.nan, False, False, info", "must be finite"),
        ("seen, 0, False, info", "must return"),
    ],
)
def test_a_bad_step_in_the_middle_of_an_episode_fails_it(change, cause):
    write("midway.py", MIDWAY)
    problem = walk() | {"environment": {"id": "midway.py:Midway", "args": {"change": change}}}
    result = psrl.certify(problem, "agent.py:careful")
    assert result.failed_episodes == result.episodes and cause in result.failures[0].cause


def test_memory_that_settles_is_put_back_in_a_callable_from_python_too(monkeypatch):
    monkeypatch.setattr("__main__.__file__", pytest.__file__, raising=False)  # As if a tool had started the script.
    exec(SETTLES, scope := {"__name__": "__main__"})
    assert psrl.certify(walk(risk=1), scope["act"]).status == "refuted"


def more(name, **keys):
    write("more.py", RARE_OWN)
    return walk() | {"environment": {"id": f"more.py:{name}", **keys}}


@pytest.mark.usefixtures("real_workers")
def test_a_list_of_scenarios_is_no_sample():
    with pytest.raises(psrl.InputError, match="list of scenarios"):
        psrl.certify(more("Listed"), "agent.py:bold")
    notes = psrl.certify(more("Listed"), "agent.py:bold", assume="independent").certificate.provenance.notes
    assert "independent draws" in " ".join(notes)


def test_the_bound_covers_only_the_steps_that_were_played():
    problem = more("Short", time_limit=200)
    result = psrl.certify(problem, "agent.py:careful")
    assert "time limit is 1 steps" in " ".join(result.certificate.provenance.notes)
    assert [psrl.verify(result, problem | {"horizon": steps}).holds for steps in (1, 2)] == [True, False]


def test_a_judge_may_not_read_what_a_wrapper_has_rescaled():
    with pytest.raises(psrl.InputError, match="wrappers change the reward"):
        psrl.certify(more("rescaled") | {"unsafe": lambda seen, reward, info: reward < -9}, "agent.py:careful")
    by_info = more("rescaled") | {"unsafe": lambda seen, reward, info: info["unsafe"]}
    assert psrl.certify(by_info, "agent.py:careful", assume="independent").certificate


@pytest.mark.parametrize(
    ("code", "file"),
    [
        ("act = lambda seen: int(open('w' + '.txt').read())", "w.txt"),
        ("import os\nact = lambda seen: os.path.getsize('net.pt') - 1", "net.pt"),
        ("import sys\nsys.path.append('src')\nimport far_helper\nact = lambda seen: 0", "src/far_helper.py"),
        ("def act(seen):\n    import late_helper\n    return 0", "late_helper.py"),
    ],
)
def test_files_that_are_read_late_or_unheard_are_pinned_too(code, file, monkeypatch):
    monkeypatch.setattr("sys.path", list(__import__("sys").path))
    Path("src").mkdir()
    write(file, "0")
    result = psrl.certify(problem := walk(0.1, code), "agent.py:act")
    write(file, "1")
    assert f"{file} is not the file" in psrl.verify(result, problem).reason
