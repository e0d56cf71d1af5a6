"""The true risk of every episode of short portfolio runs. As a program, it makes the full study."""

import logging
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from dataclasses import replace
from functools import cache, partial

import gymnasium as gym
import numpy as np
from random_problems import random_document

import psrl_pyomo as psrl
from psrl_pyomo.mdp.system_policies import CellPolicy
from psrl_pyomo.planning.settings import Settings
from psrl_pyomo.playing.binding import bound_problem
from psrl_pyomo.playing.run_spec import RunSpec
from psrl_pyomo.playing.runner import play_batch

EPISODES, ACTIONS = 500, 3


@cache
def arrays(seed):
    """By state and action: the next state's probabilities and the cost. An action that a state lacks repeats one."""
    problem = psrl.load_problem(random_document(seed, recoverable=False))
    space, kernel = problem.task.space, problem.dynamics
    dense = np.zeros((space.n_pairs, space.n_states))
    dense[kernel.pair, kernel.target] = kernel.probability
    living = np.flatnonzero(space.living)
    pairs = space.first_pair[living, None] + np.arange(ACTIONS) % space.action_count[living, None]
    return problem, pairs, dense[pairs], problem.task.costs[pairs]


def seen(state):
    """Two states share each observation."""
    return np.array([state // 2 + 0.5])


class Hidden(gym.Env):
    observation_space, action_space = gym.spaces.Box(0.0, 5.0, (1,), np.float64), gym.spaces.Discrete(ACTIONS)

    def __init__(self, seed):
        problem, _, moves, self.costs = arrays(seed)
        self.space, self.start, self.moves = problem.task.space, problem.task.start.cumsum(), moves.cumsum(axis=2)

    def _draw(self, edges):
        self.state = int(edges.searchsorted(self.np_random.random() * edges[-1], side="right"))
        return seen(self.state)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self._draw(self.start), {}

    def step(self, action):
        reward, observation = -self.costs[self.state, action], self._draw(self.moves[self.state, action])
        return observation, reward, not self.space.living[self.state], False, {"unsafe": self.space.unsafe[self.state]}


def always(action, observation):
    return action


def table_risk(seed, table):
    """By a dense solve of its own, for probabilities by state and action."""
    problem, _, moves, _ = arrays(seed)
    space, chain = problem.task.space, np.einsum("sa,sat->st", table, moves)
    risks = np.linalg.solve(np.eye(len(chain)) - chain[:, space.living], chain[:, space.unsafe].sum(axis=1))
    return float(problem.task.start[space.living] @ risks)


def arm_risk(seed, arm):
    pairs = arrays(seed)[1]
    if isinstance(arm, psrl.Policy):
        repeats = (pairs[:, :, None] == pairs[:, None]).sum(axis=2)
        return table_risk(seed, arm.before[pairs] / repeats)
    noise = getattr(arm, "noise", 0.0)
    act = (replace(arm, noise=0.0) if isinstance(arm, CellPolicy) else arm).controller().act
    chosen = np.eye(ACTIONS)[[act(seen(state)) for state in range(len(pairs))]]
    return table_risk(seed, (1 - noise) * chosen + noise / ACTIONS)


def trial_problem(seed):
    """Every third has hidden state, and every other a reckless candidate."""
    problem, pairs = arrays(seed)[:2]
    space, careful = problem.task.space, np.eye(ACTIONS)[np.zeros(len(pairs), dtype=int)]
    p, reckless = table_risk(seed, careful) + np.random.default_rng([seed, 5]).uniform(0.08, 0.25), seed % 2
    if seed % 3 == 0:
        keys = {"environment": {"id": "portfolio_trials:Hidden", "args": {"seed": seed}}, "p": p, "cells": 4}
        return keys | {"baseline": partial(always, 0), "candidates": [partial(always, 1)] * reckless}
    careful, daring = ({"before": [[*space.pairs[pair], 1] for pair in pairs[:, action]]} for action in (0, 1))
    return random_document(seed, recoverable=False) | {"p": p, "baseline": careful, "candidates": [daring] * reckless}


def trial(seed):
    """The largest true risk of any episode and of any arm that was played, each as a share of p."""
    spec = RunSpec(bound_problem(psrl.load_problem(trial_problem(seed))), "portfolio", EPISODES, Settings(), seed=seed)
    learner, risk, worst, worst_arm = spec.learner(), cache(partial(arm_risk, seed)), 0.0, 0.0
    with closing(spec.environment()) as environment:
        while learner.episodes < EPISODES and not learner.stopped:
            play_batch(learner, environment, EPISODES)
            risks = list(map(risk, (portfolio := learner.playing.policy).arms))
            worst, worst_arm = max(worst, float(np.dot(portfolio.weights, risks))), max(worst_arm, *risks)
    return worst / spec.problem.task.p, worst_arm / spec.problem.task.p


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with ProcessPoolExecutor(int(sys.argv[2]) if sys.argv[2:] else None) as pool:
        worst, worst_arm = np.array(list(pool.map(trial, range(int(sys.argv[1])), chunksize=10))).T
    print(f"{(worst > 1).sum()} of {len(worst):,} runs had an episode of risk above p, and the largest was", end=" ")
    print(f"{worst.max():.2f} p. {(worst_arm > 1).sum()} played an arm whose own risk was above p.")
