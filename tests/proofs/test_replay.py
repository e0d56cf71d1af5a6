from bisect import bisect_right
from collections import Counter

import numpy as np
import pytest
import random_logs
from helpers import COIN, STEP_HEADER, unsealed, write
from pytest import approx
from random_problems import random_document

import psrl_pyomo as psrl
from psrl_pyomo.logs.counting import read_log
from psrl_pyomo.proofs.assumptions import COUNTED_START
from psrl_pyomo.proofs.certificate import Stacks
from psrl_pyomo.proofs.replay_verifier import LOST, Walk, _draws, _edges, replay_certificate
from psrl_pyomo.proofs.shares import Split

pytestmark = pytest.mark.safety


def one_by_one(task, policy, stacks, walkers):
    """The same walk in plain Python, each walker to its end before the next."""

    def draw(stream, index):
        z = ((stream << 40) + index + stacks.seed + 1) * 0x9E3779B97F4A7C15 % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        return (z ^ z >> 31) / 2**64

    space, departures, failures = task.space, Counter(), 0
    left = [iter(stack.tolist()) for stack in np.split(stacks.targets, np.cumsum(stacks.sizes)[:-1])]
    for walker in range(walkers):
        state = bisect_right(np.cumsum(task.start), draw(space.n_states, walker))
        while state is not None and space.living[state]:
            first, last = space.first_pair[state : state + 2]
            pair = first + bisect_right(np.cumsum(policy.before[first:last]), draw(state, departures[state]))
            departures[state] += 1
            state = next(left[pair], None)
        failures += state is None or not space.goal[state]
    return failures


@pytest.mark.parametrize("seed", range(8))
def test_walkers_together_and_in_batches_do_what_they_do_one_by_one(seed):
    problem, random = psrl.load_problem(random_document(seed)), np.random.default_rng(seed)
    space, task = problem.task.space, problem.task
    logger, policy = (random_logs.random_policy(space, random) for _ in "ab")
    log = random_logs.write_episodes("log.csv", space, random_logs.play(problem, logger, 200, seed))
    stacks = read_log(problem, log).history(()).stacks(16)
    walk = Walk(task, policy, stacks)
    assert [walk.failures(m) for m in (1, 30, 300)] == [one_by_one(task, policy, stacks, m) for m in (1, 30, 300)]
    assert walk.ran_out.any()


def test_the_generator_is_splitmix64():
    assert _draws(0, np.array([0, 0]), np.array([0, 1])).tolist() == [
        0xE220A8397B1DCDAF >> 24,
        0x6E789E6AA1B965F4 >> 24,
    ]


def test_shares_are_rounded_down_and_a_draw_in_what_is_left_fails(monkeypatch):
    assert np.diff(_edges(np.array([0.5, 0, 0.25]))).tolist() == [2**39 - 1, 0, 2**38 - 1]
    task = psrl.load_problem(COIN | {"actions": {"s": ["go"], "t": ["go"]}}).task
    policy, goal = psrl.Policy.from_tables(task.space, {}), task.space.state("g")
    monkeypatch.setattr(
        "psrl_pyomo.proofs.replay_verifier._draws", lambda seed, stream, _: np.where(stream == 0, 2**40 - 1, 0)
    )
    assert Walk(task, policy, Stacks(np.array([1, 1]), np.array([goal, goal]), None)).failures(1) == 1


def test_a_start_that_is_lost_or_missing_fails():
    task = psrl.load_problem(COIN | {"states": ["g", "u", "s"], "start_episodes": 5}).task
    stacks = Stacks(np.array([9]), np.zeros(9, dtype=int), np.array([2, LOST, 2]))
    assert Walk(task, psrl.Policy.from_tables(task.space, {}), stacks).failures(5) == 3


@pytest.fixture
def replayed():
    """1,024 steps, of which the last 512 all reach the goal. 500 walkers have no failure."""
    task = psrl.load_problem(COIN | {"actions": {"s": ["go", "untried"]}}).task
    policy = psrl.Policy.from_tables(task.space, {"s": {"go": 1}})
    stacks = Stacks(np.array([512, 0]), np.full(512, task.space.state("g")), None)
    bound = 1 - (0.01 / (32 * 2 * 32)) ** (1 / 500)  # Clopper and Pearson's limit for no failure.
    psrl.save_certificate(replay_certificate(task, policy, stacks, 500, Split(1024, 512, 32), bound * 1.0001), "c.json")
    return unsealed("c.json")


CHANGES = {
    "policy": lambda c: c["policy"].update(before=[["s", "go", 0.99], ["s", "untried", 0.01]]),
    "policy that is no distribution": lambda c: c["policy"].update(before=[["s", "go", 2]]),
    "seed": lambda c: c.update(seed=1),
    "generator": lambda c: c.update(generator="mine"),
    "fewer walkers": lambda c: c.update(walkers=499),
    "more walkers": lambda c: c.update(walkers=514),
    "absurd walkers": lambda c: c.update(walkers=10**14),
    "split": lambda c: c["split"].update(proposing_steps=256, steps=768 + 256),
    "split of another log": lambda c: c["split"].update(steps=1025),
    "split that is no power": lambda c: c["split"].update(proposing_steps=500, steps=1012),
    "short list": lambda c: c["split"].update(candidates=1),
    "long list": lambda c: c["split"].update(candidates=2048),
    "no split": lambda c: c.update(split=None),
    "bound": lambda c: c.update(risk_bound=c["risk_bound"] * 0.9998),
    "p": lambda c: c.update(p=0.02),
    "delta": lambda c: c.update(delta=0.009),
    "accident": lambda c: c["stacks"][0][2].__setitem__(7, c["problem"]["states"].index("u")),
    "counted start": lambda c: c["problem"].update(start_episodes=5) or c["assumptions"].append(COUNTED_START),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_changed_replay_certificate_is_refused(name, replayed):
    assert psrl.verify("c.json").holds
    CHANGES[name](replayed)
    assert not psrl.verify(write("changed.json", replayed)).holds


@pytest.mark.parametrize("entry", [-1, 3, 0.5, "g", True])
def test_a_stack_holds_only_numbers_of_states(entry, replayed):
    replayed["stacks"][0][2][0] = entry
    with pytest.raises(psrl.InputError, match="not the number of a state"):
        psrl.verify(write("changed.json", replayed))


def test_a_fixed_policy_may_try_any_number_of_walkers_and_pays_for_that():
    log = write("log.csv", STEP_HEADER + "".join(f"{n},0,s,go,g\n" for n in range(600)))
    found = psrl.certify(COIN, write("p.json", {"before": []}), log, evidence="replay", assume="fixed-before")
    r, m = found.risk_bound, found.certificate.walkers
    assert (1 - (1 - r) ** (m + 1)) / (r * (m + 1) * (1 - r) ** m) == approx(100, rel=1e-4) and 310 < m <= 600 - 256
