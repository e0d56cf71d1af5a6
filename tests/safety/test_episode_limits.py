import numpy as np
import pytest

from psrl_pyomo.safety.episodes.limits import refutes

pytestmark = pytest.mark.safety


def test_a_risk_at_p_is_seldom_refuted_however_often_one_looks_and_a_doubled_one_is():
    random, episodes = np.random.default_rng(0), np.arange(1, 1001)
    alarms = [
        refutes((random.random((300, 1000)) < risk).cumsum(axis=1), episodes, 0.1, 0.2).any(axis=1).mean()
        for risk in (0.1, 0.2)
    ]
    assert 0.05 < alarms[0] <= 0.2 and alarms[1] == 1
