import pytest
from helpers import shipped, without_model

import psrl_pyomo as psrl


@pytest.mark.safety
def test_a_misspelt_unsafe_state_is_refused_with_or_without_a_model():
    with pytest.raises(psrl.InputError, match="Did you mean 'ditch'"):
        psrl.load_problem(shipped("second-chance", unsafe=["dich"]))
    with pytest.raises(psrl.InputError, match="Did you mean 'ditch'"):
        psrl.load_problem(without_model(shipped("second-chance", unsafe=["Ditch"])))
