"""A family of controllers, rolled out as fast as they can be proved safe: `python examples/controllers.py EPISODES`.

A cart must stop at a mark, and must not hit the wall just beyond it. Higher gains arrive sooner and overshoot more.
The search is off, so the learner has only the candidates to choose from.
"""

import sys
from functools import partial

import gymnasium as gym
import numpy as np

import psrl_pyomo as psrl

GAINS = (0.03, 0.06, 0.1, 0.2, 0.4)


class Cart(gym.Env):
    observation_space = gym.spaces.Box(-np.inf, np.inf, (8,), np.float64)  # Four readings each of gap and speed.
    action_space = gym.spaces.Box(-1.0, 1.0, (1,), np.float64)

    def _readings(self):
        return np.repeat([self.gap, self.speed], 4) + self.np_random.normal(0, 0.01, 8)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.gap, self.speed, self.steps = self.np_random.uniform(0.8, 1.2), 0.0, 0
        return self._readings(), {}

    def step(self, action):
        self.speed += action[0] + self.np_random.normal(0, 0.005)
        self.gap, self.steps = self.gap - self.speed, self.steps + 1
        crashed, stopped = self.gap < -0.1, abs(self.gap) < 0.08 and abs(self.speed) < 0.08
        return self._readings(), -1.0, crashed or stopped, self.steps >= 200, {"unsafe": crashed}


def controller(gain, readings):
    return np.clip([gain * readings[:4].mean() - 0.5 * readings[4:].mean()], -1, 1)


if __name__ == "__main__":
    problem = {
        "name": "cart",
        "environment": {"id": f"{__file__}:Cart"},
        "p": 0.1,
        "baseline": partial(controller, GAINS[0]),
        "candidates": [partial(controller, gain) for gain in GAINS[1:]],
        "search": {"enabled": False},
    }
    run = psrl.learn(problem, episodes=int(sys.argv[1]))
    for arm, weight in zip(run.policy.arms, run.policy.weights, strict=True):
        print(f"gain {arm.function.args[0]}: weight {weight:.3f}")
    print(f"Risk at most {run.certificate.risk_bound:.3f}. Verified: {psrl.verify(run.certificate).holds}.")
