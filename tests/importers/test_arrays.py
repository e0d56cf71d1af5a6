import numpy as np
import pytest
import scipy.sparse
from helpers import shipped
from pytest import approx

import psrl_pyomo as psrl


@pytest.mark.parametrize("form", ["dense", "stacked", "by action"])
def test_problem_from_arrays(form):
    table, costs = np.zeros((5, 2, 5)), np.zeros((5, 2))
    for x, a, y, share in shipped("paper")["transitions"]:
        table[int(x) - 1, int(a) - 1, int(y) - 1] = share
    for x, a, cost in shipped("paper")["costs"]:
        costs[int(x) - 1, int(a) - 1] = cost
    table[3, :, 3] = table[4, :, 4] = 1
    forms = {"dense": table, "stacked": scipy.sparse.csr_array(table.reshape(10, 5))}
    forms["by action"] = [scipy.sparse.csr_matrix(table[:, a]) for a in range(2)]
    problem = psrl.problem_from_arrays(forms[form], costs, start=np.int64(0), goal=[4], unsafe=[3], p=0.5)
    assert psrl.solve(problem).cost == approx(-0.396875)
    table[0, 0, 1] = np.nan
    with pytest.raises(psrl.InputError, match="NaN"):
        psrl.problem_from_arrays(table, costs, start=0, goal=[4], unsafe=[3], p=0.5)


@pytest.mark.safety
def test_as_many_actions_as_states_is_never_misread():
    by_action = [np.array([row, [0, 1, 0], [0, 0, 1]], float) for row in ([0, 0, 1], [0, 0.2, 0.8], [0, 0.5, 0.5])]

    def cost(table, **keys):
        costs = [[3, 1, 0.5], [0, 0, 0], [0, 0, 0]]
        return psrl.solve(psrl.problem_from_arrays(table, costs, start=0, unsafe=[1], goal=[2], p=0.05, **keys)).cost

    by_state = np.stack(by_action, axis=1)
    found = [cost(by_action), cost(by_state), cost(list(by_state)), cost(np.array(by_action), layout="action-state")]
    assert found == approx([0.75 * 3 + 0.25 * 1] * 4)
    with pytest.raises(psrl.InputError, match="layout="):
        cost(np.array(by_action))
