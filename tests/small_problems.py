"""A table and a system, each small enough to work by hand."""

from helpers import small, write

# `dash` is cheap and has the risk 0.5, so the optimum at p = 0.1 plays it a fifth of the time and costs 8.2.
DASH = small(
    [("s", "walk", "g", 1), ("s", "dash", "g", 0.5), ("s", "dash", "u", 0.5)],
    [("s", "walk", 10), ("s", "dash", 1)],
    baseline=[["s", "walk", 1]],
)


LIMITED_DASH = DASH | {"limits": [{"name": "u", "states": ["u"], "p": 1}]}
LINE = '''
import gymnasium as gym
import numpy as np

class Line(gym.Env):
    """From 0 to 1. Action 1 goes three times as far as action 0, and action 2 five times but mostly crashes."""

    observation_space, action_space = gym.spaces.Box(0.0, 2.0, (1,), np.float64), gym.spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.at = self.np_random.uniform(0, 0.05)
        return np.array([self.at]), {}

    def step(self, action):
        self.at += (0.1, 0.3, 0.5)[action]
        crashed = action == 2 and self.np_random.random() < 0.6
        return np.array([self.at]), -1.0, crashed or self.at >= 1, False, {"cost": float(crashed)}

class Harmless(Line):
    action_space = gym.spaces.Discrete(2)

    def step(self, action):
        self.at += self.np_random.uniform(0, 0.1)
        return super().step(action)

def slow(observation): return 0
def dithering(observation): return int(observation[0] * 1000 % 5 < 1)
def brisk(observation): return 1
def reckless(observation): return 2
def invalid(observation): return 7
def broken(observation): return 1 // 0
'''


def line(*candidates, environment="Line", baseline="slow"):
    write("line.py", LINE)
    keys = {"environment": {"id": f"line.py:{environment}"}, "p": 0.2, "baseline": f"line.py:{baseline}", "cells": 20}
    return write("line.json", keys | {"candidates": [f"line.py:{name}" for name in candidates]})


PLANT = """
import random
import sys

import gymnasium as gym
import numpy as np

class Plant(gym.Env):
    observation_space, action_space = gym.spaces.Box(0.0, 9.0, (7,), np.float64), gym.spaces.Discrete(2)
    episodes = 0

    def __init__(self):
        {made}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps, self.episodes, self.at, self.info = 0, self.episodes + 1, np.zeros(7), {{}}
        {reset}
        return self.at, self.info

    def step(self, action):
        self.steps += 1
        seen, reward, over, cut, info = np.zeros(7), -1.0, True, False, {{"unsafe": False}}
        {step}
        return seen, reward, over, cut, info

def careful(observation): return 0
def bold(observation): return 1
"""


def plant(step="pass", made="pass", reset="pass", **keys):
    """A system for which no arms are proposed. Its episode is one safe step, unless `step` changes that."""
    write("plant.py", PLANT.format(step=step, made=made, reset=reset))
    problem = {"p": 0.05, "baseline": "plant.py:careful", "environment": {"id": "plant.py:Plant"}}
    return problem | {"search": {"enabled": False}} | keys
