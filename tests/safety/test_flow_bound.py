import numpy as np
import pytest
from helpers import sampled
from random_problems import random_learning_problem

import psrl_pyomo as psrl
from psrl_pyomo.safety.paper.flow_bound import flow_bound
from psrl_pyomo.safety.paper.radii import Moves, confidence_radii

pytestmark = pytest.mark.safety


@pytest.mark.parametrize("seed", range(10))
def test_the_flow_bound_holds_even_for_an_occupation_that_is_wrong(seed):
    problem, _ = random_learning_problem(seed)
    space, random = problem.task.space, np.random.default_rng(seed)
    gamma = random.random(space.n_pairs) * 10.0 ** random.integers(-2, 2)
    table = gamma / space.state_totals(gamma)[space.pair_state]
    radii = confidence_radii(Moves(problem.task, 10), sampled(problem, 10**9))
    assert psrl.evaluate(problem, psrl.Policy(space, table, table)).risk <= flow_bound(radii, gamma[space.living_pairs])
