import gymnasium as gym
import numpy as np


class Lamp(gym.Env):
    """A 4x4 picture, channels last. It is all red in 30% of episodes, else black. To go (1) on red is an accident."""

    observation_space = gym.spaces.Box(0, 255, (4, 4, 3), np.uint8)
    action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.red = self.np_random.random() < 0.3
        self.picture = np.zeros((4, 4, 3), np.uint8)
        self.picture[..., 0] = 255 * self.red
        return self.picture, {}

    def step(self, action):
        return self.picture, -1.0, True, False, {"unsafe": bool(self.red and action == 1)}
