import csv
import json
import math
from pathlib import Path

import gymnasium
import numpy as np
import portfolio_trials
import pytest
from helpers import by_hand, small, unsealed, write
from pytest import approx
from small_problems import DASH, LINE, line

import psrl_pyomo as psrl
from psrl_pyomo.mdp.system_policies import CellPolicy, FunctionPolicy, Grid
from psrl_pyomo.playing.spaces import listed_actions
from psrl_pyomo.proofs.assumptions import markov_assumptions
from psrl_pyomo.proofs.book import ArmBook
from psrl_pyomo.proofs.certificate import mixture_bound
from psrl_pyomo.proofs.portfolio import ArmProof
from psrl_pyomo.proofs.shares import arm_delta


@pytest.mark.safety
def test_no_episode_is_riskier_than_p_though_some_arms_are():
    worst, worst_arm = np.array([portfolio_trials.trial(seed) for seed in range(12)]).T
    assert worst.max() <= 1 < worst_arm.max()


def test_the_same_trials_fail_when_an_arm_is_judged_by_its_frequency(monkeypatch):
    count = ArmBook.count

    def by_frequency(book, arm, *outcomes):
        count(book, arm, *outcomes)
        if arm.joined is not None:
            arm.counted = ArmProof(arm.failures / arm.episodes, arm.joined, arm.episodes, arm.failures)

    monkeypatch.setattr(ArmBook, "count", by_frequency)
    assert any(portfolio_trials.trial(seed)[0] > 1 for seed in range(12))


@pytest.mark.safety
def test_the_arms_shares_and_their_mean_are_as_worked_by_hand():
    assert [arm_delta(0.11, False, 0), arm_delta(0.11, True, 0)] == approx([0.01, 0.005])
    assert 0.99 < math.fsum(arm_delta(1, False, joined) for joined in range(10_000)) < 1
    assert 0.28 <= mixture_bound([0.8, 0.2], [0.1, 1.0]) == approx(0.28)


def test_it_nears_the_optimum_and_its_result_saves_loads_and_verifies(cli):
    run = psrl.learn(write("dash.json", DASH), "portfolio", episodes=20_000, out="run")
    exact = psrl.evaluate(DASH, "run/policy.json")
    assert 8.2 <= exact.cost < 8.45 and exact.risk <= run.certificate.risk_bound <= 0.1
    assert run.summary["max_risk"] <= 0.1 and cli("verify", "run", "--problem", "dash.json")["evidence"] == "portfolio"
    psrl.save_policy(run.policy, "copy.json")
    controllers = psrl.load_policy("copy.json", DASH).controllers(0)
    dashes = np.mean([next(controllers).act("s") == "dash" for _ in range(4000)])
    assert dashes == approx(2 * exact.risk, abs=0.03)
    assert all(Path("run", name).exists() for name in ("arms.csv", "arm_weights.png", "arm_bounds.pdf"))


def counted_certificate():
    """With no failure in n = 1000, the ratio is (1 − (1 − r)^(n+1)) / (r (n + 1) (1 − r)^n): 2,315 at r = 0.01."""
    run = psrl.learn(DASH, "portfolio", episodes=400, out="run", figures=False)
    walk, dash = ({"before": [["s", action, 1.0]]} for action in ("walk", "dash"))
    arms = [{"name": "a", "weight": 0.95, "policy": walk}, {"name": "b", "weight": 0.05, "policy": dash}]
    proofs = [
        {"bound": 0.01, "joined": 0, "episodes": 1000, "failures": 0},
        {"bound": 1.0, "episodes": 0, "failures": 0},
    ]
    stored = unsealed(run.folder / "certificate.json")
    del stored["totals"]  # The proof alone.
    return stored | {"policy": {"arms": arms}, "proofs": proofs, "risk_bound": 0.0596}  # That arm needs 2,200.


TAMPERING = {
    "a failure": lambda c: c["proofs"][0].update(failures=1),
    "fewer episodes": lambda c: c["proofs"][0].update(episodes=990),
    "a later arm": lambda c: c["proofs"][0].update(joined=1),
    "a bound with no proof": lambda c: c["proofs"][1].update(bound=0.99),
    "one share twice": lambda c: c["proofs"].__setitem__(1, c["proofs"][0]),
    "a lower bound": lambda c: c.update(risk_bound=0.059),
    "a lower p": lambda c: c.update(p=0.05),
    "weights short of 1": lambda c: c["policy"]["arms"][1].update(weight=0.01),
    "a W that is too low": lambda c: c["proofs"].__setitem__(1, {"bound": 0.01, "W": {"s": 0.01}}),
}


@pytest.mark.safety
def test_a_changed_certificate_is_refused():
    sound = counted_certificate()
    sound["assumptions"] = [*sound["assumptions"], *markov_assumptions(psrl.load_problem(DASH).task)]
    assert psrl.verify(write("c.json", sound)).holds
    for name, change in TAMPERING.items():
        change(changed := json.loads(json.dumps(sound)))
        assert not psrl.verify(write("c.json", changed)).holds, name


@pytest.mark.parametrize("system", [False, True])
def test_a_resumed_run_is_the_same_run(system):
    problem = line("reckless") if system else DASH
    psrl.learn(problem, "portfolio", episodes=700, out="whole", figures=False)
    psrl.learn(problem, "portfolio", episodes=333, out="halves", figures=False)
    psrl.learn(problem, episodes=700, out="halves", resume=True, figures=False)
    for name in ("history.csv", "arms.csv", "policy.json"):
        assert Path("whole", name).read_text() == Path("halves", name).read_text(), name


def test_a_system_is_learnt_and_the_policy_acts_on_raw_observations(cli):
    summary = cli("learn", line("reckless", "brisk"), "--episodes", 2000, "--out", "run", "--no-figures")
    assert summary["algorithm"] == "portfolio" and summary["unsafe_episodes"] < 0.2 * 2000
    controllers = psrl.load_policy("run/policy.json", "line.json").controllers(0)
    first = [next(controllers).act(np.array([0.01])) for _ in range(500)]
    assert first.count(0) < 50 and cli("verify", "run", "--problem", "line.json")["holds"]
    write("line.py", LINE.replace("def brisk(observation): return 1", "def brisk(observation): return 2"))
    assert not cli("verify", "run", "--problem", "line.json", status=3)["holds"]
    with pytest.raises(psrl.InputError, match="changed"):
        psrl.load_policy("run/policy.json", "line.json")


def test_the_cells_find_a_better_policy_with_no_candidate():
    """The baseline plays action 1 now and then, and takes over five steps. Always playing it takes three or four."""
    run = psrl.learn(line(environment="Harmless", baseline="dithering"), episodes=800)
    cells = [part for part in run.policy.parts if isinstance(part.policy, CellPolicy)]
    last = list(run.history())[-1]
    assert sum(part.weight for part in cells) > 0.9 and last.observed_cost / last.episodes < 4


@pytest.mark.parametrize(("name", "cause"), [("broken", "ZeroDivisionError"), ("invalid", "gave 7")])
def test_a_faulty_candidate_stops_the_run_and_its_episode_counts(name, cause, cli):
    error = cli("learn", line(name), "--episodes", 2000, "--out", "run", status=2)["error"]
    played = psrl.open_run("run").summary["episodes"]
    assert f"line.py:{name}" in error and cause in error and f"episode {played}:" in error
    assert sum(row.episodes for row in psrl.open_run("run").history()) == played


def test_both_models_export_from_a_run(need):
    need("glpk")
    psrl.learn(DASH, "portfolio", episodes=3000, out="run", figures=False, lp_solver="glpk", route="portal")
    psrl.export(DASH, "arms.lp", model="arms", run="run")
    psrl.export(DASH, "weights.lp", model="weights", run="run", episode=1000)
    assert by_hand("arms.lp") == approx(8.2, abs=0.25) and by_hand("weights.lp") > 0


def test_a_learner_draws_one_arm_for_each_episode_across_saves():
    learner, random = psrl.Learner(DASH, "portfolio"), np.random.default_rng(0)
    for number in range(600):
        portfolio = learner.ask()
        assert psrl.evaluate(DASH, portfolio).risk <= 0.1
        action = portfolio.controller(7).act("s")
        if number == 300:
            learner.save("learner.json")
            learner = psrl.Learner.load("learner.json")
        learner.tell([("s", action, "u" if action == "dash" and random.random() < 0.5 else "g")])
    assert 30 < learner.counts.visits.min() < 120 and psrl.verify(learner.certificate).holds
    learner.ask()
    with pytest.raises(psrl.InputError, match="no arm was drawn"):
        learner.tell([("s", "walk", "g")])


def test_a_learner_runs_a_system_in_a_loop_of_ones_own():
    problem, names = line("brisk"), {}
    exec(LINE, names)
    env, learner, lengths = names["Line"](), psrl.Learner(problem), []
    for number in range(900):
        (observation, _), over = env.reset(seed=number), False
        lengths.append(0)
        with learner.episode(number) as episode:
            while not over:
                observation, reward, over, cut, info = env.step(episode.act(observation))
                episode.observe(observation, reward, terminated=over, truncated=cut, info=info)
                lengths[-1] += 1
    assert lengths[0] == 10 and np.mean(lengths[-100:]) < 5 and learner.risk_bound <= 0.2
    learner.save("learner.json")
    with pytest.raises(psrl.InputError, match="problem="):
        psrl.Learner.load("learner.json")
    learner = psrl.Learner.load("learner.json", problem=problem)
    action = learner.ask().controller().act(observation)
    with pytest.raises(psrl.InputError, match="whether the step was unsafe"):
        learner.tell([(observation, action, observation, 1.0)], terminated=True)
    learner.tell([(observation, action, observation, 1.0, {"cost": 1})], terminated=True)
    assert learner.episodes == 901


def test_two_dimensions_get_a_picture_of_the_policy():
    psrl.learn("crossing", episodes=400, out="run")
    with Path("run/arms.csv").open() as file:
        assert Path("run/policy.png").exists() and "baseline" in {row["arm"] for row in csv.DictReader(file)}


@pytest.mark.usefixtures("quick_workers", "blank_figures")
def test_a_suite_runs_the_portfolio():
    write("suite.toml", f'problems = ["{line()}"]\nalgorithms = ["portfolio", "baseline"]\nepisodes = 200\nseeds = [0]')
    result = psrl.bench("suite.toml", "out", workers=1)
    assert (result.cells, result.failed) == (2, 0)


def test_the_certified_learner_says_early_that_it_will_stay_on_the_baseline(caplog):
    psrl.learn("paper", episodes=400, replan=1.5)
    assert "portfolio" not in caplog.text
    run = psrl.learn("ledge", episodes=400, replan=1.5)
    assert "baseline will play throughout" in caplog.text and "portfolio" in run.summary["advice"]


def test_the_certified_learner_does_not_pay_for_a_dearer_policy():
    """Only `crawl` can be certified at first, as `walk` is just under p. It costs ten times as much."""
    rows = [("s", "crawl", "g", 1), ("s", "walk", "g", 0.901), ("s", "walk", "u", 0.099)]
    baseline = [["s", "walk", 0.97], ["s", "crawl", 0.03]]
    problem = small(rows, [("s", "crawl", 100), ("s", "walk", 1)], baseline=baseline)
    history = list(psrl.learn(problem, episodes=20_000).history())
    spent = sum(row.cost * row.episodes for row in history)
    assert spent < 1.05 * 20_000 * 3.97 and history[-1].reason == "no certified policy seems cheaper"


class Constant:
    def __init__(self, action):
        self.action = action

    def __call__(self, observation):
        return self.action


@pytest.mark.safety
def test_callables_that_look_alike_keep_their_own_proofs():
    problem = json.loads(Path(line()).read_text()) | {"candidates": [Constant(2), Constant(1)]}
    psrl.Learner(problem).save("learner.json")
    arms = psrl.Learner.load("learner.json", problem=problem)._loop.planner._arms
    assert [arm.policy(None) for arm in arms] == [0, 2, 1]
    with pytest.raises(psrl.InputError, match="changed"):
        psrl.Learner.load("learner.json", problem=problem | {"candidates": [Constant(1), Constant(2)]})


@pytest.mark.safety
def test_an_earlier_portfolio_cannot_be_played_again():
    learner = psrl.Learner(DASH, "portfolio")
    controllers = learner.ask().controllers(0)
    with pytest.raises(psrl.InputError, match="earlier episode"):
        for _ in range(300):
            learner.ask()
            learner.tell([("s", next(controllers).act("s"), "g")])


@pytest.mark.safety
def test_a_seed_that_the_environment_has_too_does_not_tie_actions_to_its_noise():
    space = psrl.load_problem(DASH).task.space
    table = psrl.Policy.from_tables(space, {"s": {"walk": 0.5, "dash": 0.5}})
    noise = np.array([np.random.default_rng(seed).random(2) < 0.5 for seed in range(400)])
    for policy in (
        table,
        psrl.Portfolio(("a",), (table,), (1.0,)),
        psrl.Learner(DASH | {"p": 1}, baseline=table).ask(),
    ):
        walks = np.array([policy.controller(seed).act("s") == "walk" for seed in range(400)])
        assert (noise == walks[:, None]).mean(axis=0) == approx([0.5, 0.5], abs=0.1)


@pytest.mark.safety
def test_an_action_that_is_changed_in_place_leaves_its_arm_as_it_was():
    arm = CellPolicy(Grid((0.0,), (1.0,), (1,)), np.array([0]), [np.array([1.0])], FunctionPolicy("unused", None))
    arm.controller().act([0.5])[0] = 0
    assert arm.controller().act([0.5]) == [1.0]


DIALS = """
import gymnasium as gym
import numpy as np

class Dials(gym.Env):
    observation_space = gym.spaces.Box(0.0, 1.0, (101, 101))
    action_space = gym.spaces.Box(-1.0, 1.0, (2,))

    def reset(self, *, seed=None, options=None):
        return np.zeros((101, 101), np.float32), {}

    def step(self, action):
        return np.zeros((101, 101), np.float32), float(sum(action)) - 3, True, False, {"cost": 0}
"""


def test_with_no_proposer_it_rolls_out_a_candidate_and_holds_its_actions_to_the_box(caplog):
    write("dials.py", DIALS)
    problem = {"environment": {"id": "dials.py:Dials"}, "p": 0.3, "baseline": lambda _: [0, 0]}
    run = psrl.learn(problem | {"candidates": [lambda _: [1, 1]]}, episodes=500)
    assert "20,404 weights" in caplog.text and run.policy.controller().act(np.zeros((101, 101))) == [1, 1]
    assert (
        run.summary["cost_change"]["first"]["mean_cost"] == 3 and run.summary["cost_change"]["last"]["mean_cost"] == 1
    )
    for action in ([1.5, 0], [0], "up"):
        with pytest.raises(psrl.InputError, match="not an action"):
            psrl.learn(problem | {"baseline": lambda _, action=action: action}, episodes=5)


def test_the_cells_choose_among_a_grid_of_continuous_actions():
    actions = listed_actions(gymnasium.spaces.Box(-1.0, 1.0, (2,)))
    assert sorted(map(tuple, actions)) == [(x, y) for x in (-1, 0, 1) for y in (-1, 0, 1)]
    assert listed_actions(gymnasium.spaces.Box(-np.inf, 1.0, (1,))) is None
