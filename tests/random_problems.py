"""Seeded random problems: loops, recoverable states, rare hazards, start distributions, costs of any scale."""

import logging

import numpy as np

from psrl_pyomo.files.problems import load_problem
from psrl_pyomo.planning.known import KnownModel


def random_document(seed, most_states=6, recoverable=None):
    """A problem in which every policy ends, with p = 1 and no baseline."""
    rng = np.random.default_rng(seed)
    living = [f"s{i}" for i in range(rng.integers(2, most_states + 1))]
    recoverable = rng.random() < 0.4 if recoverable is None else recoverable
    hazard_scale = rng.choice([0.03, 0.15, 0.6])
    cost_scale = 10.0 ** rng.integers(-3, 4)
    transitions, costs = [], []
    for state in living + ["ditch"] * int(recoverable):
        for action in range(rng.integers(1 + (state == "s0"), 4)):
            targets = rng.choice(living, rng.integers(1, min(3, len(living)) + 1), replace=False).tolist()
            daring = rng.random() if action else 0.03 * rng.random() * (rng.random() < 0.5)
            hazard = hazard_scale * daring
            goal = (1 - hazard) * rng.uniform(0.1, 0.6)
            shares = rng.dirichlet(np.ones(len(targets))) * (1 - hazard - goal)
            row = {**dict(zip(targets, shares.tolist(), strict=True)), "goal": goal}
            row["ditch" if rng.random() < 0.7 else "pit"] = hazard
            transitions += [[state, f"a{action}", target, share] for target, share in row.items() if share]
            costs.append([state, f"a{action}", cost_scale * (rng.uniform(0.6, 1.2) - daring)])
    start = "s0" if rng.random() < 0.6 else {"s0": 0.7, "s1": 0.3}
    return {
        "name": f"random-{seed}",
        "states": [*living, "ditch", "pit", "goal"],
        "start": start,
        "goal": ["goal"],
        "unsafe": ["ditch", "pit"],
        "p": 1.0,
        "t_max": 12,
        "transitions": transitions,
        "costs": costs,
    }


def random_learning_problem(seed, most_states=6):
    """A problem with p from 0.01 to 0.5 and a safe baseline, and whether the limit binds."""
    rng = np.random.default_rng([seed, 1])
    logging.disable(logging.WARNING)  # Some draws have no reachable hazard, and are thrown away.
    try:
        while True:
            problem = load_problem(random_document(int(rng.integers(2**31)), most_states))
            known = KnownModel(problem)
            evaluate, frontier = known.evaluate, known.frontier
            p = float(np.exp(rng.uniform(np.log(0.01), np.log(0.5))))
            phases = frontier.chain.phases
            wandering = rng.choice([0.0, 0.05])
            anything = 1 / np.bincount(phases.choice_node)[phases.choice_node]
            weights = (1 - wandering) * phases.pure(frontier.safest.chosen) + wandering * anything
            baseline = phases.policy(weights, phases.pure_policy(frontier.safest.chosen))
            if evaluate(baseline).risk < 0.6 * p and frontier.cheapest.risk > 0.7 * p:
                return problem.with_p(p).with_baseline(baseline), frontier.cheapest.risk > p
    finally:
        logging.disable(logging.NOTSET)
