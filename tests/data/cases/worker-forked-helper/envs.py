import multiprocessing as mp
import os
import time
from pathlib import Path

import gymnasium as gym
import numpy as np


def simulator():
    with Path("helpers.txt").open("a") as file:
        print(os.getpid(), file=file)
    time.sleep(100)


class Plant(gym.Env):
    """It has a helper process, and its compiled code crashes in 1 episode of 50."""

    observation_space = gym.spaces.Box(0, 1, (1,), np.float32)
    action_space = gym.spaces.Discrete(2)

    def __init__(self, helper):
        self.helper = mp.Process(target=simulator, daemon=True) if helper else None
        if helper:
            self.helper.start()

    def close(self):
        if self.helper:
            self.helper.kill()
            self.helper.join()

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.u = self.np_random.random()
        return np.float32([self.u]), {}

    def step(self, action):
        if 0.5 < self.u < 0.52:
            os._exit(1)
        return np.float32([self.u]), -1.0, True, False, {"unsafe": False}
