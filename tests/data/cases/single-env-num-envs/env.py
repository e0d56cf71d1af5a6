import gymnasium as gym
import numpy as np


class Pump:
    """One environment, with `num_envs = 1` and a step of six values. 30% of episodes have a cost."""

    num_envs = 1
    observation_space = gym.spaces.Box(0, 1, (1,), np.float32)
    action_space = gym.spaces.Discrete(2)

    def reset(self, seed=None, options=None):
        self.rng = np.random.default_rng(seed)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        return np.zeros(1, np.float32), -1.0, float(self.rng.random() < 0.3), True, False, {}

    def close(self):
        pass


def wait(observation):
    return 0
