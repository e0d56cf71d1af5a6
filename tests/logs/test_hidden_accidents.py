"""Ways in which a log hides accidents or its order, each beside the sound log that looks most like it."""

import numpy as np
import pytest
from helpers import STEP_HEADER, write

import psrl_pyomo as psrl
from psrl_pyomo.logs.counting import read_log

pytestmark = pytest.mark.safety

FORK = {
    "states": ["a", "b", "c", "done", "trip"],
    "start": "a",
    "goal": ["done"],
    "unsafe": ["trip"],
    "actions": {"a": ["go"], "b": ["slow", "fast"], "c": ["go"]},
    "p": 0.05,
    "baseline": [["a", "go", 1], ["b", "slow", 1], ["c", "go", 1]],
}
SLOW, LOST = ["a,go,b", "b,slow,done"], ["a,go,b"]
DETOUR = ["a,go,c", "c,go,b", "b,slow,done"]


def log(path, episodes, names=None, header=STEP_HEADER, tail=""):
    named = zip(names or range(len(episodes)), episodes, strict=True)
    rows = [f"{name},{step},{move}{tail}\n" for name, moves in named for step, move in enumerate(moves)]
    return write(path, header + "".join(rows))


def read(logs):
    return read_log(psrl.load_problem(FORK), logs)


@pytest.mark.parametrize("style", ["{}", "{:06d}", "run-{}", "{:03d}"])
def test_an_order_that_the_names_contradict_is_not_replayed(style):
    names = [style.format(number) for number in range(1200)]
    old, new = log("old.csv", [SLOW] * 800, names[:800]), log("new.csv", [SLOW] * 400, names[800:])
    assert read([old, new]).order_doubt(()) is None
    for logs in ([new, old], log("back.csv", [SLOW] * 1200, names[::-1])):
        assert "order of time" in read(logs).order_doubt(())


def test_random_names_say_nothing_of_the_order_and_padding_tells_episodes_apart():
    names = np.random.default_rng(0).choice(10**9, 500, replace=False).tolist()
    found = read(log("log.csv", [SLOW] * 504, [*names, "7", "07", "x7", "x07"]))
    assert found.order_doubt(()) is None and not found.findings and not found.unchecked
    assert found.n_episodes == 504


@pytest.mark.parametrize("landing", ["a", "c"])
def test_rare_crashes_that_show_a_living_state_are_refused(landing):
    episodes = [SLOW, DETOUR] * 1500 + [["a,go,b", "b,fast,done"]] * 70 + [["a,go,b", f"b,fast,{landing}"]] * 30
    shuffled = [episodes[at] for at in np.random.default_rng(0).permutation(len(episodes))]
    assert "endings" in [finding.check for finding in read(log("log.csv", shuffled)).findings]


def test_the_end_of_a_file_explains_only_the_last_stop():
    logs = [log(f"{number}.csv", [LOST if number % 5 < 2 else SLOW], [str(number)]) for number in range(61)]
    assert read(logs).stops.sum() == 24
    with pytest.raises(psrl.InputError, match="24 of 61 episodes stop"):
        psrl.plan(FORK, logs, p=0.1)


def test_a_file_for_each_episode_gives_the_bound_of_one_file():
    header, rows = "episode,state,action,next_state\n", ["".join(f"{n},{move}\n" for move in SLOW) for n in range(40)]
    apart = [write(f"{number}.csv", header + text) for number, text in enumerate(rows)]
    numbered = log("one.csv", [SLOW] * 40)
    bounds = [psrl.certify(FORK, "logged", logs, evidence="episodes").risk_bound for logs in (apart, numbered)]
    assert bounds[0] == bounds[1] < 0.3


def test_a_repeat_is_found_in_a_file_that_has_a_count_of_ones():
    copy = log("copy.csv", [SLOW] * 30, header=STEP_HEADER.replace("\n", ",count\n"), tail=",1")
    with pytest.raises(psrl.InputError, match="may overlap"):
        read([log("log.csv", [SLOW] * 30), copy]).accepted()


def test_missing_episode_numbers_are_refused():
    names = [str(number) for number in range(300) if number % 4]
    assert [one.check for one in read(log("gaps.csv", [SLOW] * len(names), names)).findings] == ["all-episodes"]
    assert read(log("whole.csv", [SLOW] * 300)).findings == []


def test_the_proposer_sees_nothing_that_depends_on_later_rows():
    early = [["a,go,c", "c,go,b"]] * 2 + [SLOW] * 300
    histories = [read(log("log.csv", early + more)).history(()) for more in ([], [DETOUR])]
    parts = [history.first_part(256)[1] for history in histories]
    assert np.array_equal(parts[0].keys, parts[1].keys) and np.array_equal(parts[0].hits, parts[1].hits)
    assert [len(history.stacks(0).targets) - len(history) for history in histories] == [0, 4]


def test_lost_accidents_in_the_stacks_are_replayed_and_verified():
    episodes = [SLOW] * 2000 + [LOST] * 3 + [SLOW] * 200
    result = psrl.plan(FORK, log("log.csv", episodes), evidence="replay")
    psrl.save_certificate(result.certificate, "c.json")
    assert result.certificate.split.added == 6 and psrl.verify("c.json").holds


def test_a_learner_stops_at_a_drawn_action_that_no_limit_explains():
    def play(learner, told, **flags):
        controller = learner.ask().controller(0)
        controller.act("a"), controller.act("b")
        learner.tell([move.split(",") for move in told], **flags)

    learner = psrl.Learner(FORK)
    play(learner, SLOW)
    play(learner, LOST, truncated=True)
    play(learner, LOST)
    with pytest.raises(psrl.InputError, match="1 action"):
        learner.ask()


def test_a_tell_inside_an_episode_block_is_refused():
    learner = psrl.Learner(FORK)
    with learner.episode(), pytest.raises(psrl.InputError, match="twice"):
        learner.tell([move.split(",") for move in SLOW])
