import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Dict


class E(gym.Env):
    observation_space = Dict(speed=Box(0, 1, (1,)), gap=Box(0, 1, (1,)))
    action_space = Box(0, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return {"speed": np.float32([self.np_random.uniform(0.9, 1)]), "gap": np.float32([0])}, {}

    def step(self, a):
        return {"speed": np.float32([0]), "gap": np.float32([0])}, -1.0, True, False, {"unsafe": bool(a[0] > 0.5)}


def flattened():
    return gym.wrappers.FlattenObservation(E())
