"""A Gymnasium environment with its table of probabilities hidden, as a real system's would be."""

from typing import Any

import gymnasium


class Hidden:
    """Shows nothing but the two spaces, `reset`, `step` and `close`."""

    def __init__(self, name: str = "FrozenLake-v1", **args: Any) -> None:
        env = gymnasium.make(name, **args)
        self.observation_space, self.action_space = env.observation_space, env.action_space
        self.reset, self.step, self.close = env.reset, env.step, env.close
