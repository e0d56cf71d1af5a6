from enum import Enum

import gymnasium as gym
import numpy as np


class Layer(Enum):
    WALL = 0
    DOOR = 1


class Room(gym.Env):
    observation_space = gym.spaces.Dict(
        {Layer.WALL: gym.spaces.Box(0, 1, (1,)), Layer.DOOR: gym.spaces.Box(0, 1, (1,))}
    )
    action_space = gym.spaces.Discrete(2)

    def look(self):
        return {layer: self.np_random.random(1, dtype=np.float32) for layer in Layer}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.look(), {}

    def step(self, action):
        return self.look(), -1.0, True, False, {"unsafe": False}


def wait(observation):
    return 0
