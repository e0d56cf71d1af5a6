from pathlib import Path

import numpy as np
import torch


def base(observation):
    """Sample an action, as Stable-Baselines3 does by default."""
    drawn = float(torch.rand(1))
    with Path("draws.txt").open("a") as file:
        print(drawn, file=file)
    return np.float32([-drawn])
