"""Portfolio runs on random problems, under what makes an episode no fair trial. As a program, it makes the full study.

Each trial gives the largest true risk of a final arm as a share of its bound, or 0 where there is no bound.
"""

import logging
import sys
import tempfile
from dataclasses import replace
from functools import partial

import numpy as np
from portfolio_trials import ACTIONS, Hidden, always, arm_risk, arrays, table_risk

import psrl_pyomo as psrl

EPISODES = 500


class SelfSeeded(Hidden):
    def __init__(self, seed):
        super().__init__(seed)
        self.own = np.random.default_rng(seed)

    def _draw(self, edges):
        self.np_random = self.own
        return super()._draw(edges)


def system(seed, factory="portfolio_trials:Hidden"):
    careful = np.eye(ACTIONS)[np.zeros(len(arrays(seed)[1]), dtype=int)]
    keys = {"environment": {"id": factory, "args": {"seed": seed}}, "p": table_risk(seed, careful) + 0.12, "cells": 4}
    return keys | {"baseline": partial(always, 0), "candidates": [partial(always, 1), partial(always, 2)]}


def share_of_bound(seed, certificate, hazard=0.0):
    if certificate is None:
        return 0.0
    risks = np.array([arm_risk(seed, arm) for arm in certificate.policy.arms])
    return max((risks + (1 - risks) * hazard) / [proof.bound for proof in certificate.proofs])


def told(seed, veto=0.0, cutting=False, wear=0.0, episodes=EPISODES):
    """An operator vetoes actions, or cuts an episode just before its accident. Or half way, episodes begin to fail."""
    env, learner, random = Hidden(seed), psrl.Learner(system(seed)), np.random.default_rng(seed)
    for number in range(episodes):
        try:
            controller, steps, over = learner.ask().controller(number), [], False
        except psrl.RefutedError:
            break
        observation, cut = env.reset(seed=seed * episodes + number)[0], False
        while not (over or cut):
            drawn = controller.act(observation)
            action = 0 if random.random() < veto else drawn
            following, reward, over, _, info = env.step(action)
            cut = cutting and bool(info["unsafe"]) and random.random() < 0.9
            worn = over and 2 * number > episodes and random.random() < wear
            cost = -reward - (drawn != 0) * veto * abs(reward)  # The vetoed arms look cheap, so they get played.
            steps.append((observation, action, following, cost, {"unsafe": (info["unsafe"] and not cut) or worn}))
            observation = following
        learner.tell(steps, terminated=not cut, truncated=cut)
    return share_of_bound(seed, learner.final, wear)


def sittings(seed):
    problem = system(seed, "unfair_trials:SelfSeeded")
    with tempfile.TemporaryDirectory() as folder:
        try:
            for episodes in range(10, 301, 10) if seed % 2 else range(150, 601, 150):
                run = psrl.learn(problem, "portfolio", episodes=episodes, out=folder, resume=True, figures=False)
        except psrl.RefutedError:
            return 0.0
        return share_of_bound(seed, run.certificate and replace(run.certificate, policy=run.policy))


TRIALS = {
    "overrides": partial(told, veto=0.95, episodes=2500),  # In fewer, no vetoed arm could get proved.
    "cuts": partial(told, cutting=True),
    "slight wear": partial(told, wear=0.05),
    "some wear": partial(told, wear=0.15),
    "wear": partial(told, wear=0.3),
    "sittings": sittings,
}

if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for name, trial in TRIALS.items():
        shares = np.array([trial(seed) for seed in range(100, 100 + int(sys.argv[1]))])
        print(f"{name}: {(shares > 0).sum()} bounds, {(shares > 1).sum()} wrong, largest share {shares.max():.2f}")
