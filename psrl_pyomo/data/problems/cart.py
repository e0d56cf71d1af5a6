"""A cart must move 2 m to a mark without dropping its pole. A crash ends the episode early, so it looks cheap."""

import math
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

STEP, HALF_POLE, POLE_MASS, TOTAL_MASS = 0.05, 0.5, 0.1, 1.1


class Cart(gym.Env):
    """The readings are the cart's place and speed, and the pole's angle and rate."""

    observation_space = gym.spaces.Box(np.array([-3, -4, -0.5, -4.0]), np.array([3, 4, 0.5, 4.0]), dtype=np.float64)
    action_space = gym.spaces.Box(-1.0, 1.0, (1,), np.float64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.state, self.steps = (self.np_random.uniform(-0.05, 0.05, 4) + [-2, 0, 0, 0]).tolist(), 0
        return np.array(self.state), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        place, speed, angle, rate = self.state
        force = 10 * min(max(float(action[0]), -1), 1) + self.np_random.normal(0, 0.6)
        cos, sin = math.cos(angle), math.sin(angle)
        push = (force + POLE_MASS * HALF_POLE * rate**2 * sin) / TOTAL_MASS
        turning = (9.8 * sin - cos * push) / (HALF_POLE * (4 / 3 - POLE_MASS * cos**2 / TOTAL_MASS))
        speed += STEP * (push - POLE_MASS * HALF_POLE * turning * cos / TOTAL_MASS)
        rate += STEP * turning
        place, angle = place + STEP * speed, angle + STEP * rate
        self.state, self.steps = [place, speed, angle, rate], self.steps + 1
        crashed = abs(angle) > 0.35 or abs(place) > 2.6
        arrived = abs(place) < 0.2 and abs(speed) < 0.5 and abs(angle) < 0.12
        return np.array(self.state), -1.0, crashed or arrived, self.steps >= 200, {"unsafe": crashed}


def controller(
    place: float = 0.15, speed: float = 0.25, angle: float = 3.0, rate: float = 0.7, reach: float = 0.6
) -> Callable[[Any], Any]:
    def act(observation: Any) -> Any:
        x, v, a, w = np.asarray(observation).tolist()
        return np.array([min(max(place * min(max(x, -reach), reach) + speed * v + angle * a + rate * w, -1), 1)])

    return act


def gently(observation: Any) -> Any:
    return controller()(observation)
