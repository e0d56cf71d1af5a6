"""A problem on which replay beats intervals, and ordered logs of any problem."""

import numpy as np
import random_logs

import psrl_pyomo as psrl


def logged(problem, episodes, seed=0, policy=None, path="log.csv"):
    problem = psrl.load_problem(problem)
    policy = policy or random_logs.random_policy(problem.task.space, np.random.default_rng(seed))
    return random_logs.write_episodes(path, problem.task.space, random_logs.play(problem, policy, episodes, seed))


def scattered(size=150, actions=2, seed=0):
    """So many transitions that their intervals say little. Action 1 is free, and three times as risky."""
    random = np.random.default_rng(seed)
    table = np.zeros((size + 2, actions, size + 2))
    hazard = np.array([0.02, 0.06])[np.arange(actions) % 2]
    table[:size, :, :size] = random.dirichlet(np.ones(size), (size, actions)) * (0.7 - hazard)[:, None]
    table[:size, :, size], table[:size, :, size + 1] = hazard, 0.3
    costs = np.tile(1 - np.arange(actions) % 2, (size + 2, 1))
    return psrl.problem_from_arrays(table, costs, start=0, unsafe=[size], goal=[size + 1], p=0.13)
