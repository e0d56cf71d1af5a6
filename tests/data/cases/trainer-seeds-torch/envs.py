import gymnasium as gym
import numpy as np


class Valve(gym.Env):
    observation_space = gym.spaces.Box(0, 1, (2,), np.float32)
    action_space = gym.spaces.Box(-10, 10, (1,), np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.np_random.uniform(0.5, 1, 2).astype("f"), {}

    def step(self, action):
        return np.zeros(2, "f"), -1.0, True, False, {"unsafe": bool(action[0] > 0.5)}
