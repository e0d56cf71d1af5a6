import gymnasium as gym
import numpy as np
from gymnasium.wrappers import NormalizeObservation, RescaleObservation


class Tank(gym.Env):
    """The temperature passes 100 in every episode."""

    observation_space = gym.spaces.Box(0, 200, (1,), np.float32)
    action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t, self.n = 50 + self.np_random.uniform(-5, 5), 0
        return np.float32([self.t]), {}

    def step(self, action):
        self.t += 10
        self.n += 1
        return np.float32([self.t]), -1.0, self.n >= 10, False, {}


def frozen():
    env = NormalizeObservation(Tank())
    env.obs_rms.mean[:], env.obs_rms.var[:] = 100, 900
    env.update_running_mean = False
    return env


def plain():
    return Tank()


def single():
    return frozen()


def sync():
    return gym.vector.SyncVectorEnv([frozen] * 2)


def sync_running():
    return gym.vector.SyncVectorEnv([lambda: NormalizeObservation(Tank())] * 2)  # CleanRL's layout


def rescaled():
    return RescaleObservation(Tank(), np.float32(-1), np.float32(1))
