import gymnasium as gym
import numpy as np


class Vent(gym.Env):
    """One step. The action is a valve, from shut (-1) to open (1). Below -0.4 is an accident."""

    observation_space = gym.spaces.Box(0, 1, (1,), np.float32)
    action_space = gym.spaces.Box(-1, 1, (1,), np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.seen = self.np_random.random(1, dtype=np.float32)
        return self.seen, {}

    def step(self, action):
        return self.seen, -1.0, True, False, {"unsafe": bool(action[0] < -0.4)}
