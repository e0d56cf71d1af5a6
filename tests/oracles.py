"""Independent answers, in dense algebra that shares no code with the package."""

import math

import numpy as np
from scipy.optimize import brentq, linprog


def product_model(document):
    """For each (state, has been unsafe, action): its cost, hazard and successors."""
    costs, unsafe = {tuple(row[:2]): row[2] for row in document["costs"]}, set(document["unsafe"])
    acting, model = {row[0] for row in document["transitions"]}, {}
    for state, action, target, share in document["transitions"]:
        for after in (True,) if state in unsafe else (False, True):
            entry = model.setdefault((state, after, action), [costs.get((state, action), 0), 0, {}])
            entry[1] += share * (target in unsafe and not after)
            if target in acting:
                entry[2][target, after or target in unsafe] = share
    nodes = list(dict.fromkeys(key[:2] for key in model))
    start = document["start"] if isinstance(document["start"], dict) else {document["start"]: 1}
    leaving = np.array([[key[:2] == node for key in model] for node in nodes], dtype=float)
    arriving = np.array([[entry[2].get(node, 0) for entry in model.values()] for node in nodes])
    cost, hazard = np.array([entry[:2] for entry in model.values()], dtype=float).T
    return list(model), leaving, arriving, np.array([start.get(x, 0) * (not after) for x, after in nodes]), cost, hazard


def optimum(document, p):
    _, leaving, arriving, start, cost, hazard = product_model(document)
    scale = np.abs(cost).max()
    result = linprog(cost / scale, A_ub=[hazard], b_ub=[p], A_eq=leaving - arriving, b_eq=start)
    return result.fun * scale if result.success else None


def evaluation(document, policy):
    keys, leaving, arriving, start, cost, hazard = product_model(document)
    weights = np.array([policy.probabilities(x, after=after).get(a, 0) for x, after, a in keys])
    playing = leaving.T * weights[:, None]
    visits = playing @ np.linalg.solve(np.eye(len(start)) - arriving @ playing, start)
    return visits @ cost, visits @ hazard


def interval(hits, visits, level):
    if visits == 0:
        return 0.0, 1.0
    floor = (
        math.log(level / math.pi) + math.lgamma(hits + 0.5) + math.lgamma(visits - hits + 0.5) - math.lgamma(visits + 1)
    )

    def excess(theta):
        return (
            (hits * math.log(theta) if hits else 0)
            + ((visits - hits) * math.log1p(-theta) if hits < visits else 0)
            - floor
        )

    middle = min(max(hits / visits, 1e-300), 1 - 1e-16)
    lower = brentq(excess, 1e-300, middle, xtol=1e-300, maxiter=2000) if hits else 0.0
    return lower, brentq(excess, middle, 1 - 1e-16, xtol=1e-300, maxiter=2000) if hits < visits else 1.0


def interval_model(task, counts):
    """The living states, and for each living pair the limits on them, on "unsafe" and on "goal"."""
    space = task.space
    living, unsafe = space.names(space.living), set(space.names(space.unsafe))
    hits = {pair: np.zeros(len(living) + 2) for pair in space.pairs if pair[0] in living}
    for state, action, target, count in counts.rows():
        if state in living:
            hits[state, action][living.index(target) if target in living else -2 if target in unsafe else -1] += count
    level = task.delta / (len(hits) * (len(living) + 2))
    return living, {pair: [interval(k, row.sum(), level) for k in row] for pair, row in hits.items()}


def worst_case_risk(task, counts, policy):
    """One LP: the least W that meets the inequality, with each inner maximum replaced by its dual."""
    living, limits = interval_model(task, counts)
    size, width = len(living), len(living) + 2
    block = 1 + 2 * width  # For each pair: τ, then the prices of the upper and of the lower limits.
    total = size + block * len(limits)
    covering, equal, values = np.zeros((size, total)), np.zeros((width * len(limits), total)), []
    covering[:, :size] = -np.eye(size)
    for number, ((state, action), bounds) in enumerate(limits.items()):
        lower, upper = np.array(bounds).T
        columns, rows = (
            slice(size + number * block, size + (number + 1) * block),
            slice(number * width, (number + 1) * width),
        )
        covering[living.index(state), columns] = policy.probabilities(state).get(action, 0) * np.r_[1, upper, -lower]
        equal[rows, columns] = np.c_[np.ones(width), np.eye(width), -np.eye(width)]
        equal[rows, :size] = -np.eye(width, size)
        values += [0] * size + [1, 0]
    start = np.r_[task.start[task.space.living], np.zeros(total - size)]
    return linprog(start, A_ub=covering, b_ub=np.zeros(size), A_eq=equal, b_eq=values).fun
