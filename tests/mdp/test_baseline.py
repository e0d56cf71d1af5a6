import pytest
from helpers import shipped, without_model

import psrl_pyomo as psrl


@pytest.mark.safety
@pytest.mark.parametrize("name", ["paper", "second-chance"])
def test_lowering_p_does_not_carry_the_baselines_warrant_along(name):
    with pytest.raises(psrl.InputError, match="safe only for p"):
        psrl.Learner(psrl.load_problem(without_model(shipped(name))).with_p(0.01))
    assert psrl.Learner(psrl.load_problem(without_model(shipped(name))).with_p(0.6)).ask()


@pytest.mark.safety
@pytest.mark.parametrize("name", ["paper", "second-chance"])
def test_a_saved_problem_remembers_the_p_that_its_baseline_was_given_for(name):
    psrl.save_problem(psrl.load_problem(without_model(shipped(name))).with_p(0.01), "lowered.json")
    with pytest.raises(psrl.InputError, match="safe only for p"):
        psrl.Learner("lowered.json")
