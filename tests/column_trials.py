"""Seeded extended models, solved by columns and in full. `benchmarks/columns.py` makes the full study."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
from helpers import sampled
from random_problems import random_document

import psrl_pyomo as psrl
from psrl_pyomo.models.portals import Edits, Inputs
from psrl_pyomo.planning.routes import Compiled
from psrl_pyomo.proofs.radii import confidence_radii
from psrl_pyomo.solvers.catalogue import Solvers
from psrl_pyomo.solvers.columns import ColumnGeneration
from psrl_pyomo.solvers.outcome import SETTLED
from psrl_pyomo.solvers.session import SolveLog, Wanted

SOLVERS = [("highs", False), ("glpk", False), ("clarabel", False), ("ipopt", False)]
SOLVERS += [("clarabel", True), ("ipopt", True)]  # With entropy.
# Of the full model, whose many rows cost Clarabel some digits. The second serves if the first gives up.
REFERENCES = Solvers(nlp="ipopt", options={"ipopt": {"tol": 1e-12}}), Solvers(lp="glpk")


def random_case(seed):
    """A problem with some of: recoverable states, support, a limit, a budget, a cost of accidents, a user's row."""
    rng, document = np.random.default_rng([seed, 2]), random_document(seed, most_states=10)
    pairs = [row[:2] for row in document["costs"]]
    document |= {"p": float(rng.uniform(0.02, 0.6)), "t_max": float(rng.choice([4, 12, 40]))}
    if rng.random() < 0.4:
        named = [pair for pair in pairs if rng.random() < 0.6]
        support = [row[:3] for row in document["transitions"] if row[:2] in named]
        document["support"] = support + [[*pair, "s0"] for pair in named if [*pair, "s0"] not in support]
    if rng.random() < 0.3:
        document["limits"] = [{"name": "deep", "states": ["pit"], "p": document["p"] * rng.uniform(0.05, 0.5)}]
    if rng.random() < 0.3:
        uses = [[*pair, rng.random()] for pair in pairs]
        document["budgets"] = [{"name": "fuel", "limit": rng.uniform(0.6, 1.6), "costs": uses}]
    if rng.random() < 0.3:
        document["accident_cost"] = 5 * abs(document["costs"][0][2])
    least, most = rng.uniform(0, 1.5), rng.uniform(0, 0.3)

    def ration(model):
        model.least = pyo.Constraint(expr=sum(visits for (_, a), visits in model.gamma.items() if a == "a0") >= least)
        model.most = pyo.Constraint(expr=sum(model.beta.values()) + model.gamma["s0", "a1"] <= most)

    return psrl.load_problem(document), Edits(None, ration if rng.random() < 0.3 else None)


def compared(seed, solver, entropy):
    """The solutions by columns and in full for each of three growing logs, and a step's mean cost."""
    rng, (problem, edits) = np.random.default_rng([seed, 3]), random_case(seed)
    task = replace(problem.task, baseline_risk=0.0)
    wanted, unit = Wanted(task, 1000, entropy, edits), float(np.abs(problem.task.costs).mean())
    solvers = Solvers(nlp=solver) if entropy else Solvers(lp=solver)
    by_columns = ColumnGeneration(wanted, solvers, "columns")
    for size in np.sort(rng.uniform(3, 9, 3)):
        visits = 10 ** (size + rng.uniform(-1, 1, task.space.n_pairs)) * (rng.random(task.space.n_pairs) < 0.9)
        counts, bonus = sampled(problem, visits.astype(int), seed), unit * rng.choice([0, 0.01, 1])
        full = (solved(Compiled().extended_model(wanted, reference), counts, bonus) for reference in REFERENCES)
        yield solved(by_columns, counts, bonus), next(one for one in full if one.outcome in SETTLED), unit


def solved(model, counts, bonus):
    inputs = Inputs(confidence_radii(model.moves, counts), model.moves.task.costs, counts.visits, 1.0, bonus)
    return model.solve(inputs, SolveLog(), None)


def difference(by_columns, full, unit):
    """Between their objectives, relative to the larger of the full one and a step's mean cost."""
    return abs(by_columns.objective - full.objective) / max(abs(full.objective), unit)
