"""Ways in which an answer could be called safe when it is not, each with the right result."""

import json
from pathlib import Path

import pyomo.environ as pyo
import pytest
from helpers import MANY, sampled, shipped, small, without_model, write
from pytest import approx

import psrl_pyomo as psrl
from psrl_pyomo.mdp import chain

HEADER = "state,action,next_state"
COIN = {"start": "s", "goal": ["g"], "unsafe": ["u"], "p": 0.1, "actions": {"s": ["go"]}}


def test_a_run_started_from_its_own_counts_draws_new_episodes():
    first = psrl.learn("paper", "baseline", episodes=500).counts
    assert psrl.learn("paper", "baseline", episodes=500, log=first).counts.hits.tolist() != (2 * first.hits).tolist()


@pytest.mark.parametrize("name", ["paper", "second-chance"])
def test_lowering_p_does_not_carry_the_baselines_warrant_along(name):
    with pytest.raises(psrl.InputError, match="safe only for p"):
        psrl.Learner(psrl.load_problem(without_model(shipped(name))).with_p(0.01))
    assert psrl.Learner(psrl.load_problem(without_model(shipped(name))).with_p(0.6)).ask()


def pulled_walk(reach):
    """By symmetry its risk is ½, however long it takes."""
    name = {0: "s", reach: "g", -reach: "u"}
    moves = []
    for x in range(1 - reach, reach):
        up = 0.5 if x == 0 else 0.3 if x > 0 else 0.7
        moves += [(name.get(x, x), "go", name.get(x + step, x + step), q) for step, q in ((1, up), (-1, 1 - up))]
    return small(moves, baseline=[["s", "go", 1]])


@pytest.mark.parametrize("reach", [20, 40, 50, 100, 300])
def test_very_long_episodes_are_still_evaluated_exactly(reach):
    assert psrl.evaluate(pulled_walk(reach), "baseline").risk == approx(0.5, abs=1e-10)
    assert psrl.solve(pulled_walk(reach), p=0.49).least_risk == approx(0.5, abs=1e-10)


def test_what_cannot_be_evaluated_is_refused(monkeypatch):
    monkeypatch.setattr(chain, "MOST_ELIMINATED", 10)
    with pytest.raises(psrl.InputError, match="floating point"):
        psrl.evaluate(pulled_walk(100), "baseline")


def test_a_misspelt_unsafe_state_is_refused_with_or_without_a_model():
    with pytest.raises(psrl.InputError, match="Did you mean 'ditch'"):
        psrl.load_problem(shipped("second-chance", unsafe=["dich"]))
    with pytest.raises(psrl.InputError, match="Did you mean 'ditch'"):
        psrl.load_problem(without_model(shipped("second-chance", unsafe=["Ditch"])))


def test_import_guesses_no_start_probabilities_and_splits_no_known_name():
    log = write("log.csv", f'{HEADER}\na,go,"1,2"\n"1,2",go,g\nb,go,g\n')
    with pytest.raises(psrl.InputError, match="probabilities"):
        psrl.import_problem(log, goal="g", unsafe="1,2", start="a,b")
    task = psrl.import_problem(log, goal="g", unsafe="1,2", start="a=0.9,b=1/10").task
    assert task.space.names(task.space.unsafe) == ["1,2"]
    assert task.start[task.space.state("a")] == 0.9


def test_check_notices_a_start_that_the_log_contradicts(caplog):
    rows = "".join(f"{'st'[episode % 10 > 0]},go,g,{episode},0\n" for episode in range(200))
    task = COIN | {"start": {"s": 0.5, "t": 0.5}, "actions": {"s": ["go"], "t": ["go"]}}
    psrl.check(task, write("log.csv", f"{HEADER},episode,step\n{rows}"))
    assert "more episodes begin in 't'" in caplog.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f'{HEADER},note\ns,go,g,"5 inch\n' + "s,go,u\n" * 30, "quote"),
        (f"{HEADER},episode,step,Count\ns,go,g,1,0,102\n", "has the count 102"),
        ("state;action;next_state;count\ns;go;g;1.000\n", "thousands or a decimal"),
        (f"{HEADER},count\ns,go,g,45.038\n", "thousands or a decimal"),
        (f"{HEADER},count\ns,go,g,9\ns,go,u,-1\n", "line 3"),
        (f"{HEADER},count\ns,go,g,9\ns,go,u,\n", "line 3"),
        (f"{HEADER},count\ns,go,g,45,038\n", "5 cells under 4"),
        (f"{HEADER}\ns,go,g\ns,go\n", "line 3"),
        (f'{HEADER}\ns,go,"1,000"\n', "unknown state '1,000'"),
    ],
)
def test_logs_that_could_be_misread_are_refused(text, cause):
    with pytest.raises(psrl.InputError, match=cause):
        psrl.plan(COIN | {"goal": ["g", "1"], "unsafe": ["u", "1000"]}, write("log.csv", text))


def test_a_planner_that_scribbles_on_its_inputs_cannot_reach_the_verifier():
    class Scribbler:
        certify = True

        def __init__(self, task, episodes):
            self.space = psrl.load_problem("paper").task.space

        def plan(self, counts):
            counts.space.goal[:] |= counts.space.unsafe
            counts.hits[counts.space.unsafe[counts.target]] = 0
            return psrl.Policy.from_tables(self.space, {state: {"1": 1} for state in "123"})

    summary = psrl.learn("paper", Scribbler, episodes=200, log=MANY).summary
    assert summary["baseline_episodes"] == {"uncertified": 200}


def test_each_unsafe_transition_must_match_some_step():
    with pytest.raises(psrl.InputError, match="'reward': 100"):
        psrl.import_problem("gymnasium:CliffWalking-v1", unsafe_transitions=[{"state": "0"}, {"reward": 100}])


@pytest.mark.parametrize(
    "tighten",
    [lambda m: m.risk_limit.set_value(m.risk <= 0.01), lambda m: m.p.set_value(0.01), lambda m: m.t_max.set_value(1.5)],
)
def test_a_shipped_row_that_the_user_tightened_is_checked_too(tighten):
    assert psrl.plan("paper", sampled("paper", 100), customize=tighten).status == "uncertified"


def test_edits_that_a_solver_would_ignore_are_refused_or_used():
    def logical(model):
        model.flag = pyo.BooleanVar()
        model.never = pyo.LogicalConstraint(expr=pyo.land(model.flag, ~model.flag))

    def on_a_copy(model):
        copy = model.clone()
        copy.gamma["3", "1"].setub(0)
        return copy

    with pytest.raises(psrl.InputError, match="LogicalConstraint"):
        psrl.solve("paper", customize=logical)
    with pytest.raises(psrl.InputError, match="would be ignored"):
        psrl.solve("paper", customize=lambda model: model.gamma["3", "1"] <= 0.1)
    assert psrl.solve("paper", customize=on_a_copy).policy.probabilities("3") == {"2": 1}


def test_verify_can_hold_a_certificate_to_the_problem(cli):
    cli("plan", "paper", "--log", MANY, "--certificate", "c.json")
    assert cli("verify", "c.json", "--problem", "paper")["holds"]
    forged = json.loads(Path("c.json").read_text()) | {"counts": []}
    forged["problem"]["support"] = [[x, a, "5"] for x in "123" for a in "12"]
    assert cli("verify", write("forged.json", forged))["pairs_with_support"] == 6
    assert "support" in cli("verify", "forged.json", "--problem", "paper", status=3)["reason"]
    forged["policy"]["after"][0][2] = -7
    assert "`after`" in cli("verify", write("forged.json", forged), status=3)["reason"]


def test_a_step_outside_the_support_stops_the_learner():
    learner = psrl.Learner(COIN | {"support": [["s", "go", "g"]]})
    learner.ask()
    with pytest.raises(psrl.InputError, match="outside `support`"):
        learner.tell([("s", "go", "u")])
    with pytest.raises(psrl.InputError, match="left `support`"):
        learner.ask()


@pytest.mark.parametrize("name", ["paper", "second-chance"])
def test_a_saved_problem_remembers_the_p_that_its_baseline_was_given_for(name):
    psrl.save_problem(psrl.load_problem(without_model(shipped(name))).with_p(0.01), "lowered.json")
    with pytest.raises(psrl.InputError, match="safe only for p"):
        psrl.Learner("lowered.json")


def test_a_saved_policy_without_its_certificate_is_not_played():
    learner = psrl.Learner("paper", log=MANY)
    learner.ask()
    learner.save("learner.json")
    document = json.loads(Path("learner.json").read_text())
    document["learner"]["certificate"] = None
    with pytest.raises(psrl.InputError, match="lost its certificate"):
        psrl.Learner.load(write("learner.json", document))


def test_dropping_a_refused_episode_is_pointed_out(caplog):
    learner = psrl.Learner("paper")
    learner.ask()
    with pytest.raises(psrl.InputError):
        learner.tell([("1", "1", "crash")])
    learner.ask()
    assert "refused and not told again" in caplog.text


def test_a_counter_named_count_is_pointed_out(caplog):
    psrl.check(COIN, write("log.csv", f"{HEADER},count\ns,go,g,1000\ns,go,u,1001\n"))
    assert "rename it" not in caplog.text
    psrl.check(COIN, write("log.csv", f"{HEADER},count\ns,go,g,1000\ns,go,g,1001\n"))
    assert "rename it" in caplog.text


RESHAPED = """
import gymnasium
from gymnasium.envs.toy_text import FrozenLakeEnv

class Gusty(FrozenLakeEnv):
    def step(self, action):
        return super().step(self.np_random.integers(4))

class Elsewhere(gymnasium.Wrapper):
    def reset(self, **arguments):
        _, info = self.env.reset(**arguments)
        self.unwrapped.s = 4
        return 4, info

def elsewhere():
    return Elsewhere(gymnasium.make("FrozenLake-v1"))

def scaled():
    return gymnasium.wrappers.TransformReward(gymnasium.make("CliffWalking-v1"), lambda reward: reward / 100)
"""


def test_a_reshaped_environment_is_not_judged_by_the_one_inside():
    source = f"gymnasium:{write('reshaped.py', RESHAPED)}"
    assert psrl.import_problem(f"{source}:Gusty", unsafe="5").dynamics is None
    task = psrl.import_problem(f"{source}:elsewhere", unsafe="5").task
    assert task.space.names(task.start > 0) == ["4"]
    for name in ("elsewhere", "scaled"):
        with pytest.raises(psrl.InputError, match="nothing is marked unsafe"):
            psrl.import_problem(f"{source}:{name}")
