import pytest
from pytest import approx
from random_problems import random_learning_problem

import psrl_pyomo as psrl


@pytest.mark.parametrize("source", ["paper", "second-chance", "ledge", 1, 2, 3])
def test_storm_agrees_with_our_evaluation(source):
    stormpy = pytest.importorskip("stormpy")
    problem = psrl.load_problem(source) if isinstance(source, str) else random_learning_problem(source)[0]
    result = psrl.solve(problem)
    psrl.export(problem, "chain.drn", policy=result.policy)
    chain, environment = stormpy.build_model_from_drn("chain.drn"), stormpy.Environment()
    environment.solver().force_soundness = True
    for query, expected in (('P=? [F "unsafe"]', result.risk), ('R=? [F "end"]', result.cost)):
        checked = stormpy.model_checking(chain, stormpy.parse_properties(query)[0], environment=environment)
        assert checked.get_value(chain.initial_states[0]) == approx(expected, rel=1e-5)
