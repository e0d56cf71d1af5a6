"""The kinds of random generator that a user's code may hold, and those that all code shares."""

import random
from typing import Any

import numpy as np

Generator = np.random.Generator | np.random.RandomState | random.Random
SHARED: list[Any] = [np.random.mtrand._rand, random.random.__self__]  # type: ignore[attr-defined]
