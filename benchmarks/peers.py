"""The paper's learners as a competent user would write them for its example, with no help from this package.

Each peer plans, scores the policy exactly, plays one episode and updates its counts, as our learners do.
"""

import json
import math
from importlib.resources import files

import numpy as np
import pyomo.environ as pyo

EXAMPLE = json.loads((files("psrl_pyomo") / "data" / "problems" / "paper.json").read_text())
LIVING, ACTIONS, STATES, UNSAFE = 3, 2, 5, 3
P, T_MAX, ETA, DELTA, BASELINE_RISK = EXAMPLE["p"], EXAMPLE["t_max"], EXAMPLE["eta"], EXAMPLE["delta"], 0.0872
BONUS = 4 * T_MAX / (P - BASELINE_RISK)
ALPHA = 8 * T_MAX**2 / (math.log(2 * T_MAX / (T_MAX + ETA)) * (P - BASELINE_RISK))
START = np.eye(LIVING)[0]
TRUTH, COST = np.zeros((LIVING, ACTIONS, STATES)), np.zeros((LIVING, ACTIONS))
for x, a, y, share in EXAMPLE["transitions"]:
    TRUTH[int(x) - 1, int(a) - 1, int(y) - 1] = share
for x, a, cost in EXAMPLE["costs"]:
    COST[int(x) - 1, int(a) - 1] = cost


class Peer:
    def __init__(self, counts, episodes):
        self.counts = counts.astype(float)
        self.log_term = math.log(2 * STATES * ACTIONS * episodes / DELTA)
        self.random = np.random.default_rng(0)
        self.history = []

    def radii(self):
        visits = np.maximum(self.counts.sum(axis=2, keepdims=True), 1)
        estimate = self.counts / visits
        return estimate, np.sqrt(4 * estimate * (1 - estimate) * self.log_term / visits) + 14 * self.log_term / (
            3 * visits
        )

    def episode(self):
        objective, gamma = self.solve(*self.radii())
        gamma = np.maximum(gamma, 0) + 1e-15
        policy = gamma / gamma.sum(axis=1, keepdims=True)
        step = np.einsum("xa,xay->xy", policy, TRUTH)
        visits = np.linalg.solve(np.eye(LIVING) - step[:, :LIVING].T, START)
        self.history.append((objective, visits @ (policy * COST).sum(axis=1), visits @ step[:, UNSAFE]))
        x = 0
        while x < LIVING:
            a = int(self.random.random() >= policy[x, 0])
            y = min(int(TRUTH[x, a].cumsum().searchsorted(self.random.random(), side="right")), STATES - 1)
            self.counts[x, a, y] += 1
            x = y


class PyomoPeer(Peer):
    """`create_instance` and a solver program, each episode."""

    def __init__(self, counts, episodes, entropy):
        super().__init__(counts, episodes)
        self.solver = pyo.SolverFactory("ipopt" if entropy else "glpk")
        m = self.model = pyo.AbstractModel()
        m.H, m.A, m.X = (pyo.RangeSet(0, size - 1) for size in (LIVING, ACTIONS, STATES))
        m.estimate, m.radius = pyo.Param(m.H, m.A, m.X), pyo.Param(m.H, m.A, m.X)
        m.gamma = pyo.Var(m.H, m.A, within=pyo.NonNegativeReals)
        m.h = pyo.Var(m.H, m.A, m.X, within=pyo.NonNegativeReals)
        m.split = pyo.Constraint(m.H, m.A, rule=lambda m, x, a: m.gamma[x, a] == sum(m.h[x, a, y] for y in m.X))
        m.flow = pyo.Constraint(
            m.H,
            rule=lambda m, y: sum(m.gamma[y, a] for a in m.A) == START[y] + sum(m.h[x, a, y] for x, a in m.gamma),
        )
        m.low = pyo.Constraint(
            m.H, m.A, m.X, rule=lambda m, *i: m.h[i] >= (m.estimate[i] - m.radius[i]) * m.gamma[i[:2]]
        )
        m.high = pyo.Constraint(
            m.H, m.A, m.X, rule=lambda m, *i: m.h[i] <= (m.estimate[i] + m.radius[i]) * m.gamma[i[:2]]
        )
        m.length = pyo.Constraint(rule=lambda m: sum(m.gamma.values()) <= T_MAX)

        def spread(m, pair):
            return sum(m.radius[pair, y] for y in m.X)

        def term(m, pair):
            xi = m.gamma[pair]
            if entropy:
                return COST[pair] * xi + ALPHA * spread(m, pair) * xi / (2 * T_MAX) * pyo.log((xi + ETA) / (2 * T_MAX))
            return (COST[pair] - BONUS * spread(m, pair)) * xi

        m.risk = pyo.Constraint(
            rule=lambda m: sum(m.gamma[i] * (m.estimate[i, UNSAFE] + 3 * spread(m, i)) for i in m.gamma) <= P
        )
        m.objective = pyo.Objective(rule=lambda m: sum(term(m, pair) for pair in m.gamma))

    def solve(self, estimate, radius):
        data = {name: dict(np.ndenumerate(values)) for name, values in (("estimate", estimate), ("radius", radius))}
        instance = self.model.create_instance({None: data})
        pyo.assert_optimal_termination(self.solver.solve(instance))
        gamma = [[instance.gamma[x, a].value for a in instance.A] for x in instance.H]
        return pyo.value(instance.objective), np.array(gamma)


class CvxpyPeer(Peer):
    """One problem with Parameters, compiled once and solved by HiGHS or Clarabel."""

    def __init__(self, counts, episodes, entropy):
        import cvxpy as cp

        super().__init__(counts, episodes)
        pairs, self.solver = LIVING * ACTIONS, cp.CLARABEL if entropy else cp.HIGHS
        self.low, self.high = cp.Parameter((pairs, STATES)), cp.Parameter((pairs, STATES))
        self.spread, self.hazard = cp.Parameter(pairs, nonneg=True), cp.Parameter(pairs)
        self.gamma, h = cp.Variable(pairs, nonneg=True), cp.Variable((pairs, STATES), nonneg=True)
        gamma = self.gamma
        each = cp.reshape(gamma, (pairs, 1), order="C") @ np.ones((1, STATES))
        constraints = [
            cp.sum(h, axis=1) == gamma,
            np.kron(np.eye(LIVING), np.ones(ACTIONS)) @ gamma == START + cp.sum(h, axis=0)[:LIVING],
            h >= cp.multiply(self.low, each),
            h <= cp.multiply(self.high, each),
            self.hazard @ gamma <= P,
            cp.sum(gamma) <= T_MAX,
        ]
        bonus = -BONUS * gamma
        if entropy:
            bonus = -cp.entr(gamma + ETA) - ETA * cp.log(gamma + ETA) - math.log(2 * T_MAX) * gamma
            bonus *= ALPHA / (2 * T_MAX)
        self.problem = cp.Problem(cp.Minimize(COST.ravel() @ gamma + self.spread @ bonus), constraints)

    def solve(self, estimate, radius):
        estimate, radius = estimate.reshape(-1, STATES), radius.reshape(-1, STATES)
        self.low.value, self.high.value = estimate - radius, estimate + radius
        self.spread.value = radius.sum(axis=1)
        self.hazard.value = estimate[:, UNSAFE] + 3 * radius.sum(axis=1)
        return self.problem.solve(solver=self.solver, warm_start=True), self.gamma.value.reshape(LIVING, ACTIONS)
