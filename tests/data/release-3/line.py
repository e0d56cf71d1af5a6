"""A system with one reading, from 0 to 1. Action 1 goes three times as far as action 0, and action 2 mostly crashes."""

import gymnasium as gym
import numpy as np


class Line(gym.Env):
    observation_space = gym.spaces.Box(0.0, 2.0, (1,), np.float64)
    action_space = gym.spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.at = self.np_random.uniform(0, 0.05)
        return np.array([self.at]), {}

    def step(self, action):
        self.at += (0.1, 0.3, 0.5)[action]
        crashed = action == 2 and self.np_random.random() < 0.6
        return np.array([self.at]), -1.0, crashed or self.at >= 1, False, {"cost": float(crashed)}


def slow(observation):
    return 0


def reckless(observation):
    return 2
