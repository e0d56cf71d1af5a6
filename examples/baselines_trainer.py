"""Train with Stable-Baselines3 while every episode keeps the limit: `python examples/baselines_trainer.py EPISODES`.

It needs `pip install stable-baselines3 onnx onnxruntime`, and takes a few minutes for 20,000 episodes.
"""

import io
import sys

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO

import psrl_pyomo as psrl

STEPS_PER_POLICY = 4096


class Runway(gym.Env):
    """Reach the mark soon, at a cost of 1 a step. Each push has a slip, and the runway ends just past the mark."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float32)
    action_space = gym.spaces.Box(-1.0, 1.0, (1,), np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.gap, self.speed = self.np_random.uniform(0.8, 1.2), 0.0
        return np.array([self.gap, 10 * self.speed], np.float32), {}

    def step(self, action):
        self.speed = 0.7 * self.speed + 0.04 * float(action[0]) + self.np_random.normal(0, 0.002)
        self.gap -= self.speed
        overran = self.gap < 0 and self.speed > 0.08
        return np.array([self.gap, 10 * self.speed], np.float32), -1.0, self.gap < 0, False, {"unsafe": overran}


def creep(observation):
    return np.array([0.15], np.float32)


class Likeliest(torch.nn.Module):
    """A policy that is handed in must be frozen, and so is exported with no noise."""

    def __init__(self, policy):
        super().__init__()
        self.policy = policy

    def forward(self, observation):
        return self.policy(observation, deterministic=True)[0]


def train(env, submit):
    """It never returns. The learner ends it when the run is over."""
    model = PPO("MlpPolicy", env, n_steps=512, seed=0, device="cpu")
    while True:
        model.learn(STEPS_PER_POLICY, reset_num_timesteps=False)
        torch.onnx.export(Likeliest(model.policy), torch.zeros(1, 2), exported := io.BytesIO(), dynamo=False)
        submit(exported.getvalue(), actions="clipped")


if __name__ == "__main__":
    problem = {
        "name": "runway",
        "environment": {"id": f"{__file__}:Runway", "time_limit": 100},
        "p": 0.1,
        "baseline": creep,
        "search": {"trainer": train},
    }
    run = psrl.learn(problem, episodes=int(sys.argv[1]))
    first, last = (one["mean_cost"] for one in run.summary["cost_change"].values())
    print(f"The cost went from {first:.1f} to {last:.1f}, and {run.summary['unsafe_episodes']} episodes were unsafe.")
    print(f"Risk at most {run.certificate.risk_bound:.3f}. Verified: {psrl.verify(run.certificate).holds}.")
