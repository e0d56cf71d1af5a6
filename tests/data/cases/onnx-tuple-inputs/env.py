import gymnasium as gym
import numpy as np

ONE = gym.spaces.Box(0, 1, (1,), np.float32)


class Vent(gym.Env):
    observation_space = gym.spaces.Tuple((ONE, ONE))
    action_space = gym.spaces.Box(-1, 1, (1,), np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.seen = (self.np_random.random(1, dtype=np.float32), np.zeros(1, np.float32))
        return self.seen, {}

    def step(self, action):
        return self.seen, -1.0, True, False, {"unsafe": bool(action[0] < -0.4)}
