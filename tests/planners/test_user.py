import pytest
from helpers import MANY

import psrl_pyomo as psrl


@pytest.mark.safety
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
