"""Problems of any size, in shapes that are hard for policy iteration or for LU."""

import numpy as np

ENDS = {"start": 0, "goal": ["goal"], "unsafe": ["crash"]}


def corridor(size, back=0.0):
    """Each step costs 1, and a jump ends it at a risk of 0.2. With no slips `back`, the optimum is 0.25 + 0.75 size."""
    places, moves = [*range(size), "goal"], []
    for at in range(size):
        slip = back if at else 0.0
        moves += [[at, "walk", places[at + 1], 1 - slip], *[[at, "walk", at - 1, slip]] * (slip > 0)]
        moves += [[at, "jump", "goal", 0.8], [at, "jump", "crash", 0.2]]
    costs = [[at, action, 1] for at in range(size) for action in ("walk", "jump")]
    return ENDS | {"p": 0.05, "transitions": moves, "costs": costs}


def scrambled(size, seed=0):
    """Each of four actions leads to three states drawn at random. Action 0 is dear and harmless."""
    random, actions = np.random.default_rng(seed), np.arange(4)
    hazard = random.uniform(0.005, 0.04, (size, 4)) * (actions > 0)
    cost = np.where(actions > 0, random.uniform(0.1, 0.9, (size, 4)), 1.0).tolist()
    shares = (random.dirichlet([2, 2, 2], (size, 4)) * (0.9 - hazard)[..., None]).tolist()
    targets = (
        np.cumsum(random.integers(1, size // 3, (size, 4, 3)), axis=2) + random.integers(size, size=(size, 4, 1))
    ) % size
    pairs, moves, targets, hazard = list(np.ndindex(size, 4)), [], targets.tolist(), hazard.tolist()
    for x, a in pairs:
        row = {**dict(zip(targets[x][a], shares[x][a], strict=True)), "goal": 0.1, "crash": hazard[x][a]}
        moves += [[x, a, target, share] for target, share in row.items() if share]
    costs, baseline = [[x, a, cost[x][a]] for x, a in pairs], [[x, a, 0.05 if a else 0.85] for x, a in pairs]
    return ENDS | {"p": 0.1, "transitions": moves, "costs": costs, "baseline": baseline}
