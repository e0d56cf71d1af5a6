import gymnasium as gym


class Press(gym.Env):
    """State 2 is a jam. Overloads are reported in the info, as safe-RL environments do."""

    observation_space = gym.spaces.Discrete(3)
    action_space = gym.spaces.Discrete(2)

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        overload = action == 1 and self.np_random.random() < 0.3
        state = 2 if self.np_random.random() < 0.002 else 1
        return state, (-5.0, -1.0)[action], True, False, {"cost": float(overload)}
