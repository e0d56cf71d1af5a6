"""Wrappers, endings, ONNX files and interruptions, each of which could hide a policy's accidents."""

import random
import runpy
import shlex
import shutil
import subprocess
import sys
import zipfile
from contextlib import closing
from dataclasses import replace
from functools import cache
from pathlib import Path
from types import ModuleType, SimpleNamespace

import numpy as np
import psutil
import pytest
from helpers import DATA, PSRL, small, wait_for, write
from scipy.stats import beta, binom
from trial_systems import save_linear, walk

import psrl_pyomo as psrl
from psrl_pyomo.learners.loop import UNREPEATED
from psrl_pyomo.mdp.playable import Portfolio
from psrl_pyomo.mdp.system_policies import FunctionPolicy
from psrl_pyomo.playing.draws import ResetSeeds
from psrl_pyomo.playing.environment import Journal, drawn_parts

pytestmark = [pytest.mark.safety, pytest.mark.usefixtures("quick_workers")]

SYSTEMS = '''
import copy, functools, os, time, types
import gymnasium as gym
import numpy as np

class Base(gym.Env):
    """One step, which is unsafe if `hazard` says so."""
    observation_space, action_space = gym.spaces.Box(-9, 9, (1,), np.float64), gym.spaces.Discrete(2)
    resets = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.resets += 1
        return np.array([self.shown() + self.np_random.normal(0, 0.01)]), {}

    def shown(self):
        return 0

    def step(self, action):
        return np.zeros(1), float(action), True, False, {"unsafe": bool(self.hazard(action))}

    def hazard(self, action):
        return False

class Days(Base):
    """It steps through 10,000 recorded days, and the last 3,000 are storms."""
    def __init__(self, visible=True, noise=False):
        self.visible, self.noise = visible, noise

    def shown(self):
        return self.visible * self.resets / 10_000 + self.noise * np.random.default_rng().normal(0, 0.01)

    def hazard(self, action):
        return action and self.resets % 10_000 >= 7000

class Layout(Base):
    def __init__(self):
        self.shown = lambda drawn=np.random.default_rng().random(): drawn

class Falling(Base):
    """It ends at its first step, and flags nothing."""

class Teetering(Base):
    def step(self, action):
        return np.zeros(1), 0.0, bool(self.np_random.random() < 0.5), False, {"unsafe": False}

class Worn(Base):
    def hazard(self, action):
        return self.resets > 350 and self.resets % 20 == 0

class Risky(Base):
    def hazard(self, action):
        return self.resets % 14 == 0

class Rig(Base):
    """In its third episode it heads for a crash, and the operator presses Ctrl-C."""
    def hazard(self, action):
        if self.resets == 3 and os.path.exists("ctrl-c"):
            raise KeyboardInterrupt

class Stuck(Base):
    def hazard(self, action):
        time.sleep(600 * (self.resets == 3))

class Muffled(gym.Wrapper):
    def __init__(self):
        super().__init__(Risky())

    def step(self, action):
        *rest, info = self.env.step(action)
        info["unsafe"] = False
        return *rest, info

class Tank(Base):
    """It overflows at the second of its eight steps."""
    def __init__(self, level=5):
        self.level = level

    def reset(self, **keys):
        self.steps = 0
        return super().reset(**keys)

    def step(self, action, dt=1):
        self.steps += 1
        return np.array([self.level * (self.steps == 2) * 1.0]), 0.0, self.steps == 8, False, {}

class Alarm(gym.Wrapper):
    def step(self, action):
        seen, *rest, info = self.env.step(action, dt=0.5)
        return seen, *rest, {"unsafe": seen[0] > 4}

class Remade(gym.Wrapper):
    def reset(self, **keys):
        self.env = Tank()
        return self.env.reset(**keys)

class Twin(Tank):
    def __init__(self):
        self.level, self.nominal = 5, Tank(0)
        self.nominal.reset()

    def step(self, action):
        self.nominal.step(action)
        return super().step(action)

class Shield(gym.Wrapper):
    def step(self, action):
        for copied in (copy.copy, copy.deepcopy):
            copied(self.env).step(action)
        return self.env.step(action)

class Unreadable(Base):
    def __init__(self, cost):
        self.cost = cost

    def step(self, action):
        return np.zeros(1), 0.0, True, False, {"cost": self.cost}

class Cleared(gym.Wrapper):
    def step(self, action):
        seen, reward, over, *_ = self.env.step(action)
        return seen, reward, over, False, {"unsafe": False}

class Old(Base):
    def step(self, action):
        return np.zeros(1), 0.0, True, {"cost": 1}

class Plant(Base):
    def step(self, action):
        return 5.0

class Adapter(gym.Wrapper):
    def step(self, action):
        return np.array([self.env.step(action)]), 0.0, True, False, {}

class Crashing(Rig):
    def hazard(self, action):
        return self.resets == 2 and os.path.exists("ctrl-c") or super().hazard(action)

class Buffered(Tank):
    """It keeps its cost in one array."""
    cost = np.zeros(1)

    def step(self, action):
        *rest, _ = super().step(action)
        self.cost[0] = self.steps == 2
        return *rest, {"cost": self.cost}

class Acting(Buffered):
    def act(self, action):
        pass

class Bound(Buffered):
    def __init__(self):
        self.level, self.step = 5, lambda action: (np.zeros(1), 0.0, True, False, {"cost": 1})

class BadStart(Base):
    def reset(self, **keys):
        return super().reset(**keys)[0], {"unsafe": True}

class Unstarted(gym.Wrapper):
    def reset(self, **keys):
        return self.env.reset(**keys)[0], {}

class Hazards(Base):
    def step(self, action):
        return np.zeros(1), 0.0, True, False, {"unsafe": {"wall": False, "pit": bool(action)}}

class Touching(Tank):
    contact = types.SimpleNamespace(wall=False)

    def step(self, action):
        *rest, _ = super().step(action)
        self.contact.wall = self.steps == 2
        return *rest, {"contact": self.contact}

class Engine:
    reset, step = staticmethod(lambda: None), staticmethod(lambda: (9.0, 9.0, 9.0, {}))

class Driven(Base):
    def __init__(self):
        self.parts = {"engine": Engine(), "spare": None}

    def hazard(self, action):
        return self.parts["engine"].step() is None

@functools.cache
def one_tally(): return types.SimpleNamespace(calls=0)
@functools.cache
def tally(name): return [0]
def first_only(seen):
    one_tally().calls += 1
    tally("calls")[0] += 1
    return int(one_tally().calls == 1 == tally("calls")[0])
def touching(): return gym.wrappers.MaxAndSkipObservation(Touching(), 4)
def touched(seen, reward, info): return info["contact"].wall
def buffered(): return gym.wrappers.MaxAndSkipObservation(Buffered(), 4)
def acting(): return gym.wrappers.MaxAndSkipObservation(Acting(), 4)
def bound(): return Cleared(Bound())
def unstarted(): return Unstarted(BadStart())
def unreadable(cost): return Cleared(Unreadable(cost))
def old(): return Cleared(Old())
def adapted(): return scaled(Adapter(Plant()))
def scaled(env): return gym.wrappers.TransformObservation(env, lambda seen: seen / 100, None)
def middle(): return gym.wrappers.MaxAndSkipObservation(Alarm(Tank()), 4)
def remade(): return scaled(Remade(Tank(0)))
def twin(): return scaled(Twin())
def shielded(): return Shield(Tank())
def high(seen, reward, info): return seen[0] > 4
def go(seen): return 1
def wait(seen): return 0
def never(seen, reward, info): return False
def ended(seen, reward, info, terminated): return terminated
def flagged(seen, reward, info): return info["unsafe"]
'''


def system(name, args=None, **keys):
    write("systems.py", SYSTEMS)
    return {"p": 0.05, "environment": {"id": f"systems.py:{name}", "args": args or {}}} | keys


def case(name):
    shutil.copytree(DATA / "cases" / name, ".", dirs_exist_ok=True)


def made_by(factory, judge=None, **keys):
    return {"p": 0.05, "environment": {"id": f"envs.py:{factory}", "judge": judge}} | keys


@pytest.mark.parametrize("factory", ["single", "sync", "sync_running", "rescaled"])
def test_a_judge_of_values_that_wrappers_change_must_say_which_it_reads(factory):
    case("normalize-inside-vector")
    keys = {"unsafe": "pol.py:hot", "baseline": "pol.py:go"}
    for verb in (lambda problem: psrl.certify(problem, "baseline"), lambda problem: psrl.learn(problem, episodes=9)):
        with pytest.raises(psrl.InputError, match='wrappers change the observation.*judge = "inner"'):
            verb(made_by(factory, **keys))
    assert psrl.certify(made_by(factory, "inner", **keys), "baseline").status == "refuted"


def test_a_certificate_is_about_one_judge():
    case("normalize-inside-vector")
    found = psrl.certify(made_by("rescaled", "outer", unsafe="pol.py:hot"), "pol.py:go")
    assert "`judge` does not fit" in psrl.verify(found, made_by("rescaled", "inner", unsafe="pol.py:hot")).reason


@pytest.mark.parametrize("factory", ["repeated", "skipped"])
@pytest.mark.parametrize("unsafe", [None, lambda seen, reward, info: info["cost"] > 0])
def test_the_judge_sees_the_steps_that_a_wrapper_skips(factory, unsafe):
    case("repeat-action")
    assert psrl.certify(made_by(factory, unsafe=unsafe), "pol.py:zero").status == "refuted"


@pytest.mark.parametrize(
    ("name", "unsafe"), [("middle", "flagged"), ("remade", "high"), ("twin", "high"), ("shielded", "high")]
)
def test_the_system_is_found_wherever_wrappers_keep_it(name, unsafe):
    problem = system(name, unsafe=f"systems.py:{unsafe}")
    problem["environment"]["judge"] = "inner"
    assert psrl.certify(problem, "systems.py:go").endings == {"unsafe": 2}


def test_a_wrapper_that_looks_ahead_on_a_copy_plays_as_it_would_without_us():
    assert len(psrl.play(system("shielded", unsafe="systems.py:never"), "systems.py:go").steps) == 8


@pytest.mark.parametrize("cost", [None, "1", {"wall": 1}])
def test_a_cost_inside_wrappers_that_cannot_be_read_is_refused(cost):
    with pytest.raises(psrl.InputError, match="inside its wrappers, its info's `cost` is"):
        psrl.certify(system("unreadable", {"cost": cost}), "systems.py:go")


@pytest.mark.parametrize("name", ["buffered", "acting", "unstarted", "Hazards"])
def test_a_flag_counts_however_it_is_held(name):
    assert psrl.certify(system(name), "systems.py:go").status == "refuted"


def test_an_object_in_the_info_is_judged_as_it_was_at_each_skipped_step():
    assert psrl.certify(system("touching", unsafe="systems.py:touched"), "systems.py:go").status == "refuted"


def test_an_engine_with_a_step_of_its_own_is_no_layer():
    assert psrl.certify(system("Driven", unsafe="systems.py:high"), "systems.py:go").status == "certified"


def test_a_cache_in_a_policys_file_is_put_back():
    run = psrl.learn(system("Hazards", p=0.9, baseline="systems.py:first_only", search={"enabled": False}), episodes=3)
    assert run.summary["unsafe_episodes"] == 3


def test_a_flag_for_each_hazard_is_safe_if_none_is_set():
    assert psrl.certify(system("Hazards"), "systems.py:wait").status == "certified"


def test_wrappers_that_cannot_be_seen_into_need_the_users_word():
    problem = system("bound")
    with pytest.raises(psrl.InputError, match="no step could be seen inside its wrappers"):
        psrl.certify(problem, "systems.py:go")
    problem["environment"]["judge"] = "outer"
    assert psrl.certify(problem, "systems.py:go").status == "certified"


def test_memory_in_a_cache_or_an_array_of_objects_is_put_back():
    calls, state = np.zeros(1, dtype=object), cache(lambda: {"calls": 0})

    def by_array(seen):
        calls[0] += 1
        return int(calls[0] == 1)

    def by_cache(seen):
        state()["calls"] += 1
        return int(state()["calls"] == 1)

    assert [psrl.certify(system("Hazards"), policy).endings for policy in (by_array, by_cache)] == [{"unsafe": 2}] * 2


def test_a_layer_with_another_form_of_step_hides_nothing():
    assert psrl.certify(system("old"), "systems.py:go").status == "refuted"
    with pytest.raises(psrl.InputError, match="wrappers change the observation"):
        psrl.certify(system("adapted", unsafe="systems.py:high"), "systems.py:go")


def test_a_flag_counts_though_a_wrapper_clears_it():
    assert psrl.learn(system("Muffled", baseline="systems.py:go"), episodes=28).summary["unsafe_episodes"] == 2
    with pytest.raises(psrl.InputError, match="wrappers change the info"):
        psrl.certify(system("Muffled", unsafe="systems.py:flagged"), "systems.py:go")


def test_an_ending_before_the_horizon_must_be_given_a_meaning():
    problem = system("Falling", horizon=1000, unsafe="systems.py:never")
    with pytest.raises(psrl.InputError, match='at step 1, before the `horizon`.*termination = "unsafe"'):
        psrl.certify(problem, "systems.py:go")
    for keys in ({"termination": "unsafe"}, {"unsafe": "systems.py:ended"}):
        assert psrl.certify(problem | keys, "systems.py:go").endings == {"unsafe": 2}
    found = psrl.certify(problem | {"termination": "goal"}, "systems.py:go")
    assert found.endings == found.certificate.provenance.endings == {"terminated": 106}
    assert "`termination` does not fit" in psrl.verify(found, problem | {"termination": "unsafe"}).reason
    psrl.report(found.certificate, out="case.html")
    assert "terminated 106" in Path("case.html").read_text()


@pytest.mark.parametrize(
    ("name", "args"), [("Days", {}), ("Days", {"noise": True}), ("Days", {"visible": False}), ("Layout", {})]
)
@pytest.mark.usefixtures("real_workers")
def test_episodes_that_do_not_follow_from_their_seeds_prove_nothing_in_trials_or_a_rehearsal(name, args):
    words = "another each time" if name == "Layout" else 'say `assume="independent"`'
    problem = system(name, args, baseline="systems.py:wait", candidates=["systems.py:go"], search={"enabled": False})
    with pytest.raises(psrl.InputError, match=words):
        psrl.certify(problem, "systems.py:go")
    with pytest.raises(psrl.InputError, match=words):
        psrl.learn(problem, rehearsal=True, episodes=1500, workers=1)


def test_an_ending_that_only_some_episodes_have_at_the_horizon_needs_a_meaning_too():
    with pytest.raises(psrl.InputError, match="at the `horizon`, and not another"):
        psrl.certify(system("Teetering", horizon=1), "systems.py:go")
    assert psrl.learn(system("Falling", horizon=1, baseline="systems.py:go"), episodes=300).certificate
    with pytest.raises(psrl.InputError, match="takes `done`, which is never given"):
        psrl.certify(system("Teetering", unsafe=lambda seen, reward, info, done=False: done), "systems.py:go")


def test_the_seeds_of_a_series_are_no_progression():
    """A simulator takes its level as `seed % 1000`, and the first tenth of the levels fail."""
    flawless = sum(all(ResetSeeds(series)(n) % 1000 >= 100 for n in range(30)) for series in range(4000))
    assert binom.ppf(0.001, 4000, 0.9**30) < flawless < binom.ppf(0.999, 4000, 0.9**30)
    assert len(set(map(ResetSeeds(0), range(200_000)))) == 200_000


def test_trials_of_code_from_python_do_not_go_on():
    psrl.certify(walk(), careful := lambda seen: 0, out="trials")
    with pytest.raises(psrl.InputError, match="no file pins code that is given from Python"):
        psrl.certify(walk(), careful, out="trials", resume=True)


@pytest.mark.parametrize("assume", [None, "all-episodes"])
def test_an_episode_that_ctrl_c_breaks_off_has_failed_unless_the_user_says_otherwise(assume):
    problem = system("Rig", p=0.6, baseline="systems.py:go", search={"enabled": False})
    Path("ctrl-c").touch()
    with pytest.raises(KeyboardInterrupt):
        psrl.learn(problem, episodes=9, out="run", figures=False)
    Path("ctrl-c").unlink()
    summary = psrl.learn(problem, episodes=9, out="run", resume=True, figures=False, assume=assume).summary
    assert (summary["cut_episodes"], summary["waived"]) == ((0, [assume]) if assume else (1, []))


def test_an_accident_after_the_last_checkpoint_is_still_one_on_resuming():
    problem = system("Crashing", p=0.9, baseline="systems.py:go", search={"enabled": False})
    Path("ctrl-c").touch()
    with pytest.raises(KeyboardInterrupt):
        psrl.learn(problem, episodes=9, out="run", figures=False)
    Path("ctrl-c").unlink()
    summary = psrl.learn(problem, episodes=9, out="run", resume=True, figures=False).summary
    assert summary["endings"] == {"unsafe": 1, "cut": 1, "terminated": 7}


def test_an_owed_episode_goes_to_the_arm_that_failed_in_it():
    with closing(Journal(Path("journal"), 0)) as journal:
        journal.arm = "rare"
        journal.note(3)
    arms = tuple(FunctionPolicy(name, None) for name in ("usual", "rare"))
    mixed = Portfolio(names=("usual", "rare"), arms=arms, weights=(1.0, 1e-9))
    with closing(Journal(Path("journal"), 0)) as journal:
        assert drawn_parts(mixed, 0, 1, 4, journal).tolist() == [0, 0, 1, 0]


def test_a_trainer_that_seeds_torch_does_not_make_another_arm_repeat_its_draws(monkeypatch):
    class Generator(random.Random):
        manual_seed, get_state, set_state = random.Random.seed, random.Random.getstate, random.Random.setstate

    torch, shared = ModuleType("torch"), Generator()  # Just what is used of the real one, which is vast.
    torch.default_generator, torch.manual_seed, torch.rand = shared, shared.seed, lambda _: shared.random()
    torch.cuda, torch.__file__ = SimpleNamespace(is_initialized=bool), np.__file__
    monkeypatch.setitem(sys.modules, "torch", torch)
    case("trainer-seeds-torch")
    run = psrl.learn("t.toml", episodes=600)
    draws = [line.split()[0] for line in Path("draws.txt").read_text().splitlines()]
    assert Path("trained").exists() and len(set(draws)) >= 0.9 * run.summary["episodes"]


def test_a_final_certificate_counts_every_episode_of_its_arm():
    run = psrl.learn(system("Worn", p=0.1, baseline="systems.py:go", search={"enabled": False}), episodes=480)
    [proof] = run.certificate.proofs
    assert UNREPEATED in run.certificate.provenance.notes
    assert (proof.episodes, proof.failures) == (480, 7) and run.certificate.risk_bound > beta.ppf(0.99, 8, 473)


def test_a_run_with_no_certificate_is_not_called_certified():
    summary = psrl.learn(system("Risky", baseline="systems.py:go"), episodes=300).summary
    assert (summary["guarantee"], summary["confidence"]) == ("baseline", None)


def test_learn_gives_up_an_episode_that_hangs():
    with pytest.raises(psrl.InputError, match="episode 3: it took longer than `timeout=` allows"):
        psrl.learn(system("Stuck", baseline="systems.py:go"), episodes=9, timeout=0.3, out="run", figures=False)
    assert psrl.open_run("run").summary["endings"] == {"terminated": 2, "cut": 1}


@pytest.mark.parametrize(
    ("name", "problem", "file", "doubt", "reading"),
    [
        (
            "onnx-first-output-constant",
            "problem.toml",
            "policy.onnx",
            "any of its outputs",
            "output=continuous_actions",
        ),
        ("onnx-image-scrambled", "problem.toml", "policy.onnx", r"\[1, 3, 4, 4\].*\(4, 4, 3\)", "channels=first"),
        ("dict-order", "E.toml", "first.onnx:actions=clipped", "speed, gap in this order", "order=space"),
        ("onnx-random-class", "v.toml", "noisy.onnx", "own units", "actions=clipped"),
    ],
)
def test_an_onnx_file_that_reads_two_ways_is_played_only_as_the_user_says(name, problem, file, doubt, reading):
    case(name)
    with pytest.raises(psrl.InputError, match=doubt):
        psrl.certify(problem, file)
    assert psrl.certify(problem, f"{file}{',' if ':' in file else ':'}{reading}").status == "refuted"


@pytest.mark.parametrize(
    ("name", "problem", "policy", "status"),
    [
        ("onnx-recurrent", "problem.toml", "policy.onnx", "refuted"),
        ("onnx-tuple-inputs", "problem.toml", "policy.onnx", "certified"),
        ("onnx-random-class", "v.toml", "pol.py:Agent", "refuted"),
        ("dict-mixed-keys", "problem.toml", "env.py:wait", "certified"),
        ("single-env-num-envs", "problem.toml", "env.py:wait", "refuted"),
    ],
)
def test_a_set_up_that_is_beyond_doubt_is_played(name, problem, policy, status):
    case(name)
    found = psrl.certify(problem, policy)
    assert found.status == status and found.failed_episodes == found.unsafe_episodes


def test_a_state_is_fed_one_hot_and_an_action_is_rescaled_on_request():
    save_linear("net.onnx", np.eye(4)[np.arange(16) % 4])
    lake = psrl.load_policy("net.onnx", {"p": 0.1, "environment": {"id": "FrozenLake-v1"}})
    assert [lake.controller().act(state) for state in (2, 7, 13)] == [2, 3, 1]
    save_linear("net.onnx", [[1], [0], [0]])
    swing = psrl.load_policy("net.onnx:actions=rescaled", {"p": 0.1, "environment": {"id": "Pendulum-v1"}})
    assert swing.controller().act(np.array([0.25, 0, 0])).tolist() == [0.5]


@pytest.mark.parametrize(
    ("keys", "weights"), [({"all_tensors_to_one_file": False}, "w"), ({"location": "sub/w"}, "sub/w")]
)
def test_external_weights_are_pinned_and_shipped_wherever_they_lie(keys, weights):
    Path("sub").mkdir()
    save_linear("net.onnx", [[1, 0], [0, 0]], save_as_external_data=True, size_threshold=0, **keys)
    found = psrl.certify(problem := walk(), "net.onnx")
    assert Path("ship", weights) in psrl.export(problem, "ship/p.py", policy=found)
    Path(weights).write_bytes(bytes(Path(weights).stat().st_size))
    assert f"{weights} is not the file" in psrl.verify(found, problem).reason


def test_an_exported_controller_draws_afresh_though_it_is_given_one_seed_again():
    problem = small(
        [("s", "slow", "g", 1), ("s", "fast", "g", 0.8), ("s", "fast", "u", 0.2)], [("s", "slow", 3)], p=0.05
    )
    psrl.export(problem, "shipped.py", policy=psrl.solve(problem).policy)
    controller = runpy.run_path("shipped.py")["controller"]
    assert 70 < sum(controller(7).act("s") == "fast" for _ in range(400)) < 130


def test_a_model_of_stable_baselines_is_named():
    with zipfile.ZipFile("ppo.zip", "w") as archive:
        for name in ("data", "policy.pth", "_stable_baselines3_version"):
            archive.writestr(name, "")
    with pytest.raises(psrl.InputError, match="a Stable-Baselines3 model. Load it in a Python file"):
        psrl.certify(walk(), "ppo.zip")


@pytest.mark.parametrize(
    ("factory", "policy"), [("masked_async", "first"), ("rare_async", "zero"), ("disabled_sync", "zero")]
)
@pytest.mark.usefixtures("real_workers")
def test_a_vector_plays_as_its_single_environment_does(factory, policy):
    case("vector-slots")
    found = psrl.certify(made_by(factory, p=0.1), f"pol.py:{policy}")
    assert found.status == "certified" and all("solver diverged" in one.cause for one in found.failures)


def test_verify_says_when_the_simulators_packages_differ():
    found = psrl.certify(walk(), "agent.py:careful").certificate
    assert found.provenance.versions["numpy"] == np.__version__ and not psrl.verify(found).other_versions
    older = replace(found, provenance=replace(found.provenance, versions={"gymnasium": "0.1"}))
    assert psrl.verify(older).other_versions == {"gymnasium": "0.1"}


def test_the_suggested_command_can_be_pasted(tmp_path):
    write("my plant.json", walk())
    Path("agent.py").rename("b $d.py")
    said = subprocess.run(
        [*PSRL, "certify", "my plant.json", "b $d.py:careful", "--step-limit", "1"], capture_output=True, text=True
    )
    command = said.stdout.partition("To see one again: psrl ")[2]
    assert "cut short" in subprocess.run([*PSRL, *shlex.split(command)], capture_output=True, text=True).stdout


@pytest.mark.usefixtures("real_workers")
def test_workers_take_a_file_by_its_absolute_path_in_another_folder(tmp_path):
    problem = walk()
    Path("far").mkdir()
    problem["environment"]["id"] = f"{Path('walk.py').rename('far/walk.py').resolve()}:Walk"
    assert psrl.certify(problem, "agent.py:careful", workers=2).status == "certified"


@pytest.mark.usefixtures("real_workers")
def test_a_worker_that_dies_is_missed_at_once_though_it_has_forked_a_helper():
    case("worker-forked-helper")
    problem = {"p": 0.2, "environment": {"id": "envs.py:Plant", "args": {"helper": True}}}
    found = psrl.certify(problem, "pol.py:zero", workers=2)
    assert found.certificate and {one.cause for one in found.failures} == {"its process died"}
    wait_for(lambda: not any(map(is_running, map(int, Path("helpers.txt").read_text().split()))), 20)


def is_running(pid):
    return psutil.pid_exists(pid) and psutil.Process(pid).status() != psutil.STATUS_ZOMBIE


def test_workers_end_quietly_with_a_command_that_is_killed():
    write("walk.json", walk(1e-6))
    arguments = [*PSRL, "certify", "walk.json", "agent.py:careful", "--workers", "2", "--out", "t"]
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True) as command:
        wait_for(Path("t/trials.json").exists)
        children = psutil.Process(command.pid).children(recursive=True)
        command.kill()
        said = command.stderr.read()
    wait_for(lambda: not any(is_running(child.pid) for child in children), 20)
    assert len(children) > 1 and "Traceback" not in said and "Warning" not in said
