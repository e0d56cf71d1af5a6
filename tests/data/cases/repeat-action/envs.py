import gymnasium as gym
import numpy as np


class Bump(gym.Env):
    """It reports an accident at its second step, in every episode."""

    observation_space = gym.spaces.Box(0, 1, (1,), np.float32)
    action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.n = 0
        return np.float32([self.np_random.random()]), {}

    def step(self, action):
        self.n += 1
        return np.float32([self.np_random.random()]), -1.0, self.n >= 8, False, {"cost": float(self.n == 2)}


def repeated():
    return gym.wrappers.RepeatAction(Bump(), 4)


def skipped():
    return gym.wrappers.MaxAndSkipObservation(Bump(), 4)
