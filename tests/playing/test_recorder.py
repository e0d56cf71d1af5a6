"""An episode has one fate and one cost, whoever reports it."""

import math
from itertools import pairwise

import numpy as np
import pytest
from small_problems import line

import psrl_pyomo as psrl

FORD = {
    "start": "s",
    "goal": ["g"],
    "unsafe": ["u"],
    "p": 0.9,
    "horizon": 3,
    "actions": {"s": ["go"], "u": ["go"]},
    "baseline": [["s", "go", 1]],
}
EPISODES = {  # Its states, and whether it is unsafe and whether it is finished.
    "a goal": ("ssg", False, True),
    "an accident on the way": ("sug", True, True),
    "the horizon": ("ssss", False, True),
    "a stop": ("ss", False, False),
}


@pytest.mark.safety
@pytest.mark.parametrize(("states", "unsafe", "finished"), EPISODES.values(), ids=EPISODES)
def test_tell_the_with_block_and_the_monitor_agree(states, unsafe, finished):
    steps = [(state, "go", arrival, 2.0) for state, arrival in pairwise(states)]
    told, played = psrl.Learner(FORD, "portfolio"), psrl.Learner(FORD, "portfolio")
    controller = told.ask().controller()
    told.tell([(state, controller.act(state), *rest) for state, _, *rest in steps])
    with played.episode() as episode:
        for state, _, arrival, cost in steps:
            episode.act(state)
            episode.observe(arrival, -cost)
    for learner in (told, played):
        assert learner._loop.planner.state()["round"] == [(0, 2.0 * len(steps), unsafe or not finished)]
    counts = psrl.Counts.from_rows(psrl.load_problem(FORD).task.space, [("s", "go", "g", 99)])
    seen = psrl.Monitor(psrl.certify(FORD, "baseline", counts).certificate).tell(steps)
    assert (seen.unsafe_episodes, seen.lost_episodes) == (unsafe, not finished)


@pytest.mark.safety
@pytest.mark.parametrize(
    ("info", "ending", "failed"),
    [({"cost": 0}, "terminated", False), ({"cost": 1}, "terminated", True), ({"unsafe": True}, "truncated", True),
     ({"cost": math.nan}, "truncated", True), ({"cost": 0}, "truncated", False), ({"cost": 0}, None, True)],
)  # fmt: skip
def test_a_systems_step_is_judged_by_its_info_and_its_ending(info, ending, failed):
    learner = psrl.Learner(line())
    with learner.episode() as episode:
        episode.act(np.zeros(1))
        episode.observe(np.ones(1), -3, info=info, **({ending: True} if ending else {}))
    assert learner._loop.planner.state()["round"] == [(0, 3.0, failed)]


@pytest.mark.parametrize(
    ("steps", "cause"),
    [
        ([(0, 0, 1)], "is not .observation"),
        ([(0, 0, 1, None, {})], "cost or reward is missing"),
        ([(0, 9, 1, 1.0, {})], "not one of the environment's actions"),
        ([(0, 0, 1, 1.0, {}), (2, 0, 3, 1.0, {})], "step 2: it does not begin where"),
        ([(0, 0, 1, 1.0, {"cost": 0})], "say how the episode stopped"),
    ],
)
def test_a_faulty_report_from_a_system_is_refused_and_not_counted(steps, cause):
    learner = psrl.Learner(line())
    learner.ask().controller()
    with pytest.raises(psrl.InputError, match=cause):
        learner.tell(steps)
    assert learner.episodes == 0
