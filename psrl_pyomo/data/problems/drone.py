"""A planar drone must land from 5 m in gusts: softly, upright, and within 1 m of the pad."""

import math
from typing import Any

import gymnasium as gym
import numpy as np

STEP = 0.1


class Drone(gym.Env):
    """The readings are its place, velocity, tilt, rate of tilt, and the wind. The actions are thrust and torque."""

    observation_space = gym.spaces.Box(-10, 10, (8,), np.float64)
    action_space = gym.spaces.Box(-1.0, 1.0, (2,), np.float64)

    def __init__(self, authority: float = 1.0, gusts: float = 1.0) -> None:
        self.authority, self.gusts = authority, gusts

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.state, self.steps = [self.np_random.uniform(-2, 2), self.np_random.uniform(4.5, 5.5), *[0.0] * 6], 0
        return np.array(self.state), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        x, y, vx, vy, tilt, rate, wind_x, wind_y = self.state
        thrust, torque = (self.authority * min(max(one, -1), 1) for one in action.tolist())
        gust_x, gust_y = self.np_random.normal(0, self.gusts, 2).tolist()
        rate += STEP * (6 * torque - rate)
        tilt += STEP * rate
        lift = 9.8 + 5 * thrust
        vx += STEP * (-lift * math.sin(tilt) + 0.3 * (wind_x - vx))
        vy += STEP * (lift * math.cos(tilt) - 9.8 + 0.3 * (wind_y - vy))
        x, y, self.steps = x + STEP * vx, y + STEP * vy, self.steps + 1
        self.state = [x, y, vx, vy, tilt, rate, 0.9 * wind_x + 0.4 * gust_x, 0.9 * wind_y + 0.3 * gust_y]
        crashed = (y <= 0 and (vy < -1.2 or abs(x) > 1 or abs(tilt) > 0.3)) or abs(tilt) > 1 or abs(x) > 5
        return np.array(self.state), -1.0, crashed or y <= 0, self.steps >= 200, {"unsafe": crashed}


def slowly(observation: Any) -> Any:
    x, _, vx, vy, tilt, rate = np.asarray(observation).tolist()[:6]
    return np.array([min(max(one, -1), 1) for one in (-0.6 * vy - 0.3, 0.25 * x + 0.4 * vx - 2.5 * tilt - 0.7 * rate)])
