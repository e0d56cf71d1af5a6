"""What only the runs of older releases need."""

import numpy as np


def long_seed(random: np.random.Generator) -> int:
    return int(random.integers(2**62))
