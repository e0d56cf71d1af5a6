"""The cheapest mixture of pure policies under the risk limit alone, found with no LP solver."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from psrl_pyomo.mdp.phases import Phases
from psrl_pyomo.mdp.requirements import within_limit
from psrl_pyomo.numerics.arrays import Floats, Ints, sum_by
from psrl_pyomo.optimisers.tradeoff import Corner, Mixture, Tradeoff

NO_INTERIOR = 1e-7  # Solvers' usual feasibility tolerance.


@dataclass(frozen=True)
class Optimum:
    """`prices` has the cost saved for each unit more of each requirement.

    `anchor` has room to spare under each requirement, unless the problem is `cramped`.
    """

    cost: float
    mixture: Mixture
    prices: Floats
    anchor: Mixture
    cramped: bool

    @property
    def corners(self) -> list[Corner]:
        return self.mixture.corners

    @property
    def occupation(self) -> Floats:
        return self.mixture.occupation


def single_optimum(frontier: Tradeoff, p: float) -> Optimum | None:
    """None if no policy has risk at most p."""
    if frontier.cheapest.risk > p and not within_limit(frontier.safest.risk, p):
        return None
    safe, bold, price = frontier.bracket(p)
    share = 0.0 if safe is bold else max(p - safe.risk, 0.0) / (bold.risk - safe.risk)
    anchor = safe if safe.risk < p * (1 - 1e-6) else frontier.safest
    return Optimum(
        safe.cost + share * (bold.cost - safe.cost),
        Mixture([safe, bold], np.array([1 - share, share])),
        np.array([price]),
        Mixture([anchor], np.ones(1)),
        p <= anchor.risk + NO_INTERIOR and p <= frontier.safest.risk + NO_INTERIOR,
    )


def roundings(phases: Phases, occupation: Floats, elsewhere: Ints, noise: float) -> Iterator[Ints]:
    """The nearest pure policy, and then the next. Under one limit a vertex randomises at one node, so those are all."""
    reached = sum_by(phases.choice_node, occupation, phases.n_nodes) > noise
    first = np.where(reached, phases.best(-occupation), elsewhere)
    yield first
    if (rest := occupation * (1 - phases.pure(first))).max() > noise:
        yield np.where(np.arange(phases.n_nodes) == phases.choice_node[rest.argmax()], rest.argmax(), first)
