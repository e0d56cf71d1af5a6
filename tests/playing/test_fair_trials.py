"""Ordinary uses in which an episode is no fair trial of its policy. Each has a sound use beside it."""

import importlib
import sys
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import unfair_trials
from helpers import COIN, STEP_HEADER, sampled, small, without_model, write
from small_problems import DASH, plant

import psrl_pyomo as psrl
from psrl_pyomo.files.run_folder import planner_state
from psrl_pyomo.logs.counting import read_log
from psrl_pyomo.playing.recorder import SystemRecorder
from psrl_pyomo.proofs.assumptions import OVERRIDDEN, VOUCHED
from psrl_pyomo.proofs.portfolio import Tally
from psrl_pyomo.proofs.registry import assumptions

pytestmark = pytest.mark.safety
CALM, SAFE = np.zeros(7), {"unsafe": False}
CHANCE = 'info = {{"unsafe": {} < {}}}'.format


def totals(learner):
    tally = learner._loop.planner._book.totals["baseline"]
    return tally.episodes, tally.failures


def tell(learner, steps=1, played=0, **ending):
    controller = learner.ask().controller()
    for _ in range(steps):
        controller.act(CALM)
    learner.tell(
        [(CALM.copy(), played, CALM.copy(), 1.0, dict(SAFE)) for _ in range(steps)], **ending or {"terminated": True}
    )


def test_an_overridden_action_fails_its_episode():
    learner = psrl.Learner(plant())
    tell(learner), tell(learner, played=np.int64(0))
    assert totals(learner) == (2, 0)
    tell(learner, played=1)
    with learner.episode() as episode:
        episode.act(CALM)
        episode.observe(CALM, -1, terminated=True, info=SAFE, action=1)
    learner.ask().controller()  # It draws nothing.
    learner.tell([(CALM, 0, CALM, 1.0, SAFE)], terminated=True)
    assert totals(learner) == (5, 3)


def test_on_a_table_an_override_fails_every_limit_and_survives_a_save():
    learner = psrl.Learner(DASH | {"limits": [{"name": "fall", "states": ["u"], "p": 0.5}]}, "portfolio")
    assert learner.ask().controller().act("s") == "walk"
    learner.save("learner.json")
    for action, failed in (("walk", False), ("dash", True)):
        again = psrl.Learner.load("learner.json")
        again.tell([("s", action, "g")])
        assert again._loop.planner.state()["round"][0][2:] == (failed, failed)


def test_a_policy_that_counts_steps_may_not_start_again_in_mid_episode():
    problem = small([("s", "wait", "s", 0.5), ("s", "wait", "g", 0.5)], horizon=2)
    table = psrl.Policy.from_tables(psrl.load_problem(problem).task.space, {})
    for baseline, failures in ((table, 0), (psrl.StepPolicy((table, table)), 1)):
        learner = psrl.Learner(problem, "portfolio", baseline=baseline)
        policy = learner.ask()
        for _ in range(2):
            policy.controller().act("s")
            learner._ledger.drawing = False  # As after a save and a load.
        learner.tell([("s", "wait", "s"), ("s", "wait", "g")])
        assert totals(learner) == (1, failures)


def test_under_a_horizon_any_sooner_cut_fails_the_episode():
    learner = psrl.Learner(plant(horizon=3, termination="goal"))
    tell(learner, 3, truncated=True), tell(learner, 3, truncated=False), tell(learner, 1)
    assert totals(learner) == (3, 0)
    tell(learner, 2, truncated=True)
    assert totals(learner) == (4, 1)
    cutting = "over, cut = False, self.steps >= 5"
    assert psrl.learn(plant(cutting, horizon=100), episodes=300).certificate is None
    assert psrl.learn(plant(cutting, horizon=5), episodes=300).certificate.risk_bound < 0.05


def test_with_no_horizon_only_the_systems_own_time_limit_is_an_end():
    declared = psrl.Learner(plant(environment={"id": "plant.py:Plant", "time_limit": 4}))
    unknown, vouched = psrl.Learner(plant()), psrl.Learner(plant(), assume="truncations")
    for learner, failures in ((declared, 2), (unknown, 2), (vouched, 0)):
        tell(learner, 2), tell(learner, 2, truncated=True)
        for steps in (4, 4, 3, 4):
            tell(learner, steps, truncated=True)
        assert totals(learner) == (6, failures)
    tell(unknown, 5), tell(unknown, 1), tell(unknown, 1), tell(unknown, 1)
    assert totals(unknown) == (10, 5)  # The three cuts after four steps were no time limit after all.
    assert VOUCHED["truncations"] in vouched._loop.provenance.notes


def test_a_time_limit_cuts_and_is_part_of_the_claim():
    problem = plant("over = False", environment={"id": "plant.py:Plant", "time_limit": 3})
    run = psrl.learn(problem, episodes=300)
    assert run.summary["mean_cost"] == 3 and psrl.verify(run, problem).holds
    assert "time_limit" in psrl.verify(run, plant("over = False")).reason


def test_wear_stops_the_run_and_the_totals_are_held_against_the_bound():
    worn = plant(CHANCE("self.np_random.random()", "0.1 * (self.episodes > 1000)"))
    with pytest.raises(psrl.RefutedError):
        psrl.learn(worn, episodes=1300, out="worn", figures=False)
    assert psrl.open_run("worn").certificate is None
    sound = psrl.learn(plant(), episodes=1000).certificate
    assert sound.totals == {"baseline": Tally(1000, 0, 0, 1000.0)} and psrl.verify(sound).holds
    assert "refutes" in psrl.verify(replace(sound, totals={"baseline": Tally(2000, 100, 100, 0.0)})).reason


def test_each_arm_is_held_to_its_own_bound_though_the_portfolio_keeps_p():
    """After 2,000 good episodes, 3% fail. That is under p, and far over the bound that the mixture leans on."""
    step = CHANCE("self.np_random.random()", "max(action, 0.03 * (self.episodes > 2000))")
    with pytest.raises(psrl.RefutedError, match="episodes of 'baseline' now fail"):
        psrl.learn(
            plant(f"reward = action - 1.0; {step}", p=0.2, candidates=["plant.py:bold"], accident_cost=0), episodes=4000
        )


def test_wear_that_rings_no_alarm_can_still_cost_the_final_certificate():
    """The bound is about 0.01 after 1,000 clean episodes. Then 10 fail in 200, where it allows for 2."""
    problem = plant('info = {"unsafe": self.episodes > 1000 and self.episodes % 20 == 0}', p=0.2)
    run = psrl.learn(problem, episodes=1200)
    assert run.summary["finished"] and run.certificate is None and "may have changed" in run.summary["advice"]
    assert psrl.learn(problem, episodes=1050).certificate.risk_bound < 0.02


def test_a_run_says_when_no_arm_is_under_the_arm_limit():
    run = psrl.learn(plant(), episodes=400, arm_limit=0.001)
    assert run.certificate is None and "arm limit of 0.001" in run.summary["advice"]


def test_a_learner_by_intervals_stops_at_wear_that_stays_under_p():
    problem = {key: DASH[key] for key in ("start", "goal", "unsafe")} | {"p": 0.3, "actions": {"s": ["go"]}}
    counts = psrl.Counts.from_rows(psrl.load_problem(problem).task.space, [("s", "go", "g", 10**5)])
    learner = psrl.Learner(problem, log=counts)
    with pytest.raises(psrl.RefutedError, match="more often than their bound"):
        for number in range(100):
            learner.ask()
            learner.tell([("s", "go", "u" if number % 10 == 0 else "g")])


@pytest.mark.parametrize("judge", [None, lambda seen, reward, info: info.get("crashd")], ids=["by info", "by function"])
def test_with_nothing_judged_there_is_no_bound(judge):
    run = psrl.learn(plant('info = {"crashed": True}', unsafe=judge), episodes=400)
    assert run.certificate is None and "nothing has said" in run.summary["advice"]


def test_one_that_flags_only_accidents_says_so_or_has_one():
    said = plant("info = {}", unsafe=lambda seen, reward, info: info.get("unsafe", False))
    assert psrl.learn(said, episodes=400).certificate.risk_bound < 0.05
    assert psrl.learn(plant('info = {"unsafe": True} if self.episodes == 300 else {}'), episodes=500).certificate


@pytest.mark.parametrize(
    ("reset", "judge"),
    [('self.info = {"cost": 1}', None), ("self.at += 5", lambda seen, reward, info: seen[0] > 1 or info["unsafe"])],
)
def test_an_unsafe_first_observation_is_an_accident(reset, judge):
    assert psrl.learn(plant(reset=reset, unsafe=judge, p=1), episodes=5).summary["unsafe_episodes"] == 5


def in_sittings(problem, **keys):
    for episodes in (100, 200, 300, 400):
        run = psrl.learn(problem, episodes=episodes, out="run", resume=True, figures=False, **keys)
    return run.certificate


@pytest.mark.parametrize(
    ("made", "reset", "draw", "pooled"),
    [
        ("pass", "pass", "self.np_random.random()", True),
        ("self.own = np.random.default_rng()", "pass", "self.own.random()", True),
        ("pass", "np.random.seed(seed)", "np.random.random()", True),
        ("pass", "self.own = random.Random(seed)", "self.own.random()", True),
        ("self.own = np.random.default_rng(4)", "self.np_random.random()", "self.own.random()", False),
        ("self.own = [np.random.RandomState(4)]", "self.np_random.random()", "self.own[0].random()", False),
        ("random.seed(4)", "self.np_random.random()", "random.random()", True),  # Each episode seeds it anew.
        ("pass", "pass", "1", False),
    ],
)
def test_sittings_are_pooled_only_if_each_is_seen_to_draw_afresh(made, reset, draw, pooled):
    """A bound of 0.05 takes about 190 episodes."""
    assert (in_sittings(plant(CHANCE(draw, 1e-9), made, reset)) is not None) == pooled


def test_sittings_that_are_not_pooled_are_each_proved_or_vouched_for():
    problem = plant(CHANCE("self.own.random()", 1e-9), "self.own = np.random.default_rng(4)")
    assert VOUCHED["sittings"] in assumptions(in_sittings(problem, assume="sittings"))
    for episodes in (50, 400):
        run = psrl.learn(problem, episodes=episodes, out="apart", resume=True, figures=False)
    [proof] = run.certificate.proofs
    assert proof.joined == 1 and 330 < proof.episodes <= 350 and psrl.verify(run).holds


def test_one_seed_at_every_reset_is_refused():
    with pytest.raises(psrl.InputError, match="copies of one another"):
        psrl.learn(plant(CHANCE("self.np_random.random()", 0.5), reset="super().reset(seed=42)", p=0.6), episodes=300)


PRESS = """
import gymnasium as gym
import numpy as np

class Press(gym.Env):
    observation_space, action_space = gym.spaces.Discrete(4), gym.spaces.Discrete(2)

    def __init__(self):
        self.own, self.episodes = np.random.default_rng(4), 0

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.episodes += 1
        return 0, {{}}

    def step(self, action):
        seen, over, info = 1, True, {{}}
        {}
        return seen, -5.0 + 4 * action, over, False, info
"""


def press(step, **environment):
    write("press.py", PRESS.format(step))
    states = {"start": "0", "goal": ["1"], "unsafe": ["2"], "actions": {"0": ["0", "1"], "3": ["0"]}}
    keys = {"p": 0.1, "baseline": [["0", "0", 1]], "environment": {"id": "press.py:Press", **environment}}
    return states | keys


def test_on_a_table_the_info_counts_too_or_is_refused_or_set_aside():
    overload = 'info = {"cost": float(action == 1 and self.np_random.random() < 0.4)}'
    assert 0.02 < psrl.learn(press(overload), episodes=1500).policy.probabilities("0")["1"] < 0.25
    assert psrl.learn(press(overload, ignore_info=True), episodes=1500).policy.probabilities("0") == {"1": 1}
    with pytest.raises(psrl.InputError, match="does not count that step as unsafe"):
        psrl.learn(press('seen, over, info = 3, False, {"unsafe": True}'), episodes=5)
    learner = psrl.Learner(press("pass"))
    with learner.episode() as episode:
        episode.act(0)
        episode.observe(1, -1, terminated=True, info={"unsafe": True})
    assert learner.counts.rows() == [("0", "0", "2", 1)]


@pytest.mark.parametrize("algorithm", ["certified", "portfolio"])
@pytest.mark.parametrize("fault", ["1 / 0", "raise SystemExit", "seen = float('nan')"])
def test_on_a_table_an_episode_that_raises_is_an_accident(algorithm, fault):
    with pytest.raises(psrl.InputError, match="episode 7: "):
        psrl.learn(press(f"if self.episodes == 7: {fault}"), algorithm, episodes=20, out="run", figures=False)
    run = psrl.open_run("run")
    assert (run.summary["episodes"], run.summary["unsafe_episodes"]) == (7, 1) and (
        "0",
        "0",
        "2",
        1,
    ) in run.counts.rows()


@pytest.mark.parametrize("algorithm", ["certified", "portfolio"])
def test_on_a_table_counts_that_may_repeat_are_not_pooled(algorithm):
    problem = press("self.own.random()")
    psrl.learn(problem, algorithm, episodes=20, out="run", figures=False)
    with pytest.raises(psrl.InputError, match="count its episodes twice"):
        psrl.learn(problem, episodes=40, out="run", resume=True, figures=False)
    assert psrl.open_run("run").summary["episodes"] == 20
    assert psrl.learn(problem, episodes=40, out="run", resume=True, figures=False, assume="sittings").summary[
        "finished"
    ]


@pytest.mark.parametrize(
    "fault",
    ["seen[0] = np.nan", "seen[0] = np.inf", "seen = seen[:3]", "seen = None", "reward = 1e300", "sys.exit(0)"],
)
def test_a_fault_in_the_environment_fails_its_episode_and_names_it(fault, cli):
    problem = write("plant.json", plant(f"if self.episodes == 7: {fault}"))
    assert "episode 7: " in cli("learn", problem, "--episodes", 20, "--out", "run", status=2)["error"]
    assert planner_state(psrl.open_run("run"))["book"]["totals"]["baseline"]["failures"] == 1


def test_a_told_step_that_cannot_be_corrected_is_counted_and_the_loop_goes_on():
    learner = psrl.Learner(plant())
    learner.ask().controller().act(CALM)
    with pytest.raises(psrl.InputError, match="episode 1, step 1: the observation"):
        learner.tell([(CALM, 0, CALM + np.nan, 1.0, SAFE)], terminated=True)
    tell(learner)
    assert totals(learner) == (2, 1)


@pytest.mark.parametrize("algorithm", ["certified", "portfolio"])
def test_starts_are_held_against_the_declared_ones_however_late_they_change(algorithm):
    problem = small([("s", "go", "g", 1), ("t", "go", "g", 1)], start={"s": 0.5, "t": 0.5}, baseline=[["s", "go", 1]])

    def play(learner, starts):
        for start in starts:
            with learner.episode() as episode:
                episode.act(start)
                episode.observe("g")
        learner.save("learner.json")
        return psrl.Learner.load("learner.json")

    learner = play(psrl.Learner(problem, algorithm), "st" * 150)
    with pytest.raises(psrl.RefutedError, match="more episodes begin in 's'"):
        play(learner, "s" * 50)
    assert play(psrl.Learner(problem, algorithm, assume="start"), "s" * 200)._loop.provenance.waived == ("start",)


def test_what_ask_gave_is_for_one_episode_and_final_is_for_all():
    learner = psrl.Learner(DASH, "portfolio")
    for number in range(1500):
        action = learner.ask().controller(number).act("s")
        learner.tell([("s", action, "u" if action == "dash" and number % 2 else "g")])
    deployed, controllers = learner.final.policy.controllers(0), learner.ask().controllers(0)
    assert {next(deployed).act("s") for _ in range(200)} == {"walk", "dash"}
    next(controllers).act("s")
    with pytest.raises(psrl.InputError, match="play that arm again"):
        next(controllers).act("s")


@pytest.mark.parametrize("name", ["{}", "plant-{}"])
def test_replay_takes_numbered_episodes_as_they_began_and_not_as_they_ended(name):
    problem = psrl.load_problem(COIN | {"actions": {"s": ["go"], "t": ["go"]}})
    crashed = np.random.default_rng(0).random(2000) < 0.1
    written = np.lexsort((~crashed, np.arange(2000) // 50))
    paths = {False: [(0, "s", "go", "t"), (1, "t", "go", "g")], True: [(0, "s", "go", "u")]}
    rows = [(name.format(number), *step) for number in written for step in paths[crashed[number]]]
    stacks = read_log(problem, pd.DataFrame(rows, columns=STEP_HEADER.strip().split(","))).history(()).stacks(0)
    assert problem.task.space.unsafe[stacks.targets[:2000]].tolist() == crashed.tolist()


def test_an_edited_environment_is_played_as_its_file_now_is(monkeypatch):
    assert psrl.learn(plant("reward = -1.0"), episodes=3).summary["mean_cost"] == 1
    assert psrl.learn(plant("reward = -2.0"), episodes=3).summary["mean_cost"] == 2
    monkeypatch.syspath_prepend(".")
    monkeypatch.delitem(sys.modules, "plant")
    importlib.import_module("plant").Plant.step = lambda self, action: (CALM, -7.0, True, False, SAFE)
    assert psrl.learn(plant("reward = -2.0"), episodes=3).summary["mean_cost"] == 7  # The user's own change stays.
    del sys.modules["plant"]
    importlib.import_module("plant")
    with pytest.raises(psrl.InputError, match="not as it was when you imported it"):
        psrl.learn(plant("reward = -30.0"), episodes=3)


def test_a_runs_policy_file_must_be_the_one_that_is_proved(cli):
    run = psrl.learn(DASH, "portfolio", episodes=400, out="run", figures=False)
    assert cli("verify", "run")["holds"]
    write("run/policy.json", {"before": [["s", "dash", 1]]})
    assert "policy.json is not" in cli("verify", "run", status=3)["reason"]
    assert not psrl.verify(run).holds and not psrl.report("run", "case.html").holds
    for use in (psrl.Monitor, lambda given: psrl.Learner(without_model(DASH), baseline=given)):
        with pytest.raises(psrl.InputError, match="policy.json is not"):
            use("run")


def test_the_monitor_does_not_take_steps_for_episodes():
    certificate = psrl.learn(plant(), episodes=300).certificate
    steps = pd.DataFrame({"trial": np.repeat(range(30), 50), "tick": np.tile(range(50), 30)})
    steps["unsafe"] = steps.tick == 49
    for kept in ("trial", "tick"):
        with pytest.raises(psrl.InputError, match=f"'{kept}', its rows seem to be steps"):
            psrl.monitor(certificate, steps[[kept, "unsafe"]])
    assert psrl.monitor(certificate, steps, columns={"episode": "trial"}).alarm
    assert psrl.monitor(certificate, steps, columns={"episode": ""}).episodes == 1500
    whole = pd.DataFrame({"serial": range(99), "cost": np.random.default_rng(0).integers(9, size=99), "unsafe": False})
    assert psrl.monitor(certificate, whole).episodes == 99


def test_the_monitor_counts_steps_past_a_horizon_that_the_bound_outlasts():
    problem = small([("s", "go", "s", 0.5), ("s", "go", "g", 0.5)], horizon=1, baseline=[["s", "go", 1]])
    late = [("s", "go", "s"), ("s", "go", "u")]
    for every_step, unsafe in ((True, 1), (False, 0)):
        table = psrl.load_policy("baseline", problem)
        policy = table if every_step else psrl.StepPolicy((table,))
        found = psrl.certify(problem, policy, sampled(problem, 10**4), assume="endings")
        assert psrl.Monitor(found).tell(late).unsafe_episodes == unsafe


@pytest.mark.parametrize(("shared", "copied"), [(0, np.asarray), (2, np.ravel), (4, lambda same: same), (4, dict)])
def test_steps_that_hold_one_object_have_failed(shared, copied):
    learner, first = psrl.Learner(plant()), (CALM.copy(), 0, CALM.copy(), 1.0, {"cost": np.zeros(1)})
    second = [(copied if place == shared else deepcopy)(part) for place, part in enumerate(first)]
    controller = learner.ask().controller()
    controller.act(CALM), controller.act(CALM)
    with pytest.raises(psrl.InputError, match="changed in place"):
        learner.tell([first, second], terminated=True)
    tell(learner, steps=2)
    assert totals(learner) == (2, 1)


def test_a_time_limit_is_listed_whether_declared_or_told():
    declared = psrl.learn(plant("over = False", environment={"id": "plant.py:Plant", "time_limit": 3}), episodes=300)
    assert any("time limit is 3 steps" in line for line in assumptions(declared.certificate))
    learner = psrl.Learner(plant())
    tell(learner, truncated=True)
    assert "time limit is 1 steps" in learner._loop.provenance.notes[0]


def test_an_override_on_a_table_is_listed():
    learner = psrl.Learner(DASH, baseline={"before": [["s", "walk", 1]]})
    for action, notes in (("walk", ()), ("dash", (OVERRIDDEN,))):
        learner.ask().controller().act("s")
        learner.tell([("s", action, "g")])
        assert learner._loop.provenance.notes == notes


def test_the_judge_sees_the_info_of_the_start():
    learner = psrl.Learner(plant(unsafe=lambda seen, reward, info: info["heat"] > info["limit"]))
    for heat, harm in ((20, None), (200, 0)):
        recorder = SystemRecorder(learner._loop.task, {"heat": heat})
        recorder.tell([(CALM, 0, CALM, 1.0, {"heat": 20, "limit": 100})], True, False)
        assert recorder.trajectory().harm == harm


def test_a_cost_may_have_parts_and_may_not_be_missing():
    for cost, accidents in (("np.zeros(2)", 0), ("np.array([0, 1])", 3), ("[0, np.nan]", 3)):
        run = psrl.learn(plant(f'info = {{"cost": {cost}}}', p=1), episodes=3)
        assert run.summary["unsafe_episodes"] == accidents
    with pytest.raises(psrl.PsrlError, match="`cost` is None"):
        psrl.learn(plant('info = {"cost": None}'), episodes=3)


@pytest.mark.parametrize("whole_steps", [True, False])
def test_a_log_that_flags_what_the_problem_calls_safe_is_refused(whole_steps):
    def log(last, flags):
        rows = pd.DataFrame({"episode": 1, "step": [0, 1], "state": ["s", last], "action": "walk", "unsafe": flags})
        return rows[:1].assign(next_state=last, unsafe=any(flags)) if whole_steps else rows

    problem = psrl.load_problem(DASH)
    for sound in (log("g", [False, False]), log("u", [False, True]), log("u", [True, True])):
        assert not read_log(problem, sound).findings
    with pytest.raises(psrl.InputError, match="flagged as unsafe"):
        read_log(problem, log("g", [False, True])).accepted()
    assert not read_log(problem, log("g", [False, True]), {"unsafe": ""}).findings


def test_the_monitor_takes_no_steps_for_episodes_where_most_rows_end_nothing():
    certificate, last = psrl.learn(plant(), episodes=300).certificate, np.arange(3000) % 100 == 99
    with pytest.raises(psrl.InputError, match="seem to be steps"):
        psrl.monitor(certificate, pd.DataFrame({"unsafe": last, "done": last}))
    assert psrl.monitor(certificate, pd.DataFrame({"unsafe": last, "done": ~last})).episodes == 3000


def test_weights_that_change_under_a_running_program_are_refused():
    problem = plant(depends=[str(write("weights.bin", "0"))])
    psrl.learn(problem, episodes=3)
    write("weights.bin", "1")
    with pytest.raises(psrl.InputError, match="Start Python again"):
        psrl.learn(problem, episodes=3)


GUARDS = {
    "overrides": {"playing.ledger.Ledger.played_as_drawn": True},
    "cuts": {"playing.ledger.Ledger.ended_by_itself": True},
    "wear": {"proofs.alarms.ExcessAlarm.add": None, "proofs.alarms.SteadyAlarm.add": None},
    "sittings": {"learners.loop.RunChecks._sitting": None},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", GUARDS)
def test_random_problems_get_no_wrong_bound_and_do_without_the_guard(name, monkeypatch):
    trial = unfair_trials.TRIALS[name]
    assert max(map(trial, range(12))) <= 1
    for guard, answer in (GUARDS[name] | {"proofs.book.ArmBook.in_doubt": False}).items():
        monkeypatch.setattr(f"psrl_pyomo.{guard}", lambda *_, answer=answer: answer)
    monkeypatch.setattr("psrl_pyomo.proofs.book.ArmBook.at_present", lambda _, arm, *counts: arm)
    assert any(trial(seed) > 1 for seed in range(40))
