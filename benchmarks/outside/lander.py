"""Gymnasium's LunarLander, from the heuristic that comes with it."""

from types import SimpleNamespace

from gymnasium.envs.box2d.lunar_lander import heuristic

DISCRETE = SimpleNamespace(unwrapped=SimpleNamespace(continuous=False))  # All that it asks of the environment.


def heuristically(observation):
    return heuristic(DISCRETE, observation)


def has_crashed(observation, reward, info):
    """Or has left the screen."""
    return reward == -100
