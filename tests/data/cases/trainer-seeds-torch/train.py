from pathlib import Path

import numpy as np
import torch


def train(env, submit):
    Path("trained").touch()
    while True:
        env.reset()
        torch.manual_seed(0)  # As Stable-Baselines3 does when it loads a model.
        env.step(np.float32([0]))
