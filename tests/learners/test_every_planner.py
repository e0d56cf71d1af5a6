"""What holds for each algorithm and each route in its registry, and that each does what it declares."""

import re
from contextlib import nullcontext

import pytest
from helpers import MANY, sampled
from pytest import approx
from small_problems import LIMITED_DASH, line

import psrl_pyomo as psrl
from psrl_pyomo.learners.registry import ALGORITHMS
from psrl_pyomo.planning.routes import ROUTES

OTHER = {"lp_solver": "clarabel", "nlp_solver": "ipopt", "route": "portal", "replan": 3.0, "bonus_scale": 0.0}
each_algorithm = pytest.mark.parametrize("algorithm", ALGORITHMS)


def history(algorithm, **keys):
    """From a log, so that even the paper's learners plan at once."""
    keys = {"episodes": 60, "log": sampled("paper", 10**5)} | keys
    return list(psrl.learn("paper", algorithm, **keys).history())


@each_algorithm
def test_it_is_safe_and_repeats_itself_and_plans(algorithm):
    rows = history(algorithm)
    assert rows == history(algorithm) and max(row.risk for row in rows) <= 0.5
    assert all(row.risk <= row.risk_bound <= 0.5 for row in rows if row.source == "planned")
    assert (rows[-1].source == "planned") == (ALGORITHMS[algorithm].model is not None)


@each_algorithm
def test_it_takes_a_system_and_a_change_only_if_it_says_so(algorithm, caplog):
    spec, seen = ALGORITHMS[algorithm], []
    with nullcontext() if spec.takes_systems else pytest.raises(psrl.InputError, match="needs a list of states"):
        assert psrl.learn(line(), algorithm, episodes=5).summary["mean_cost"] == 10
    with (
        pytest.raises(psrl.InputError, match="changed model")
        if spec.model and not spec.takes_changes
        else nullcontext()
    ):
        history(algorithm, episodes=2, customize=lambda model: seen.append(1))
    assert bool(seen) == spec.takes_changes
    assert ("`customize=` has no effect" in caplog.text) == (spec.model is None)


@each_algorithm
@pytest.mark.parametrize("setting", OTHER)
def test_a_setting_has_an_effect_or_is_named(algorithm, setting, caplog, need):
    need("ipopt")
    keys = (
        {"episodes": 12, "log": sampled("paper", 10**5)} if ALGORITHMS[algorithm].fixed_episodes else {"episodes": 300}
    )
    usual, other = (psrl.learn("paper", algorithm, **keys, **given) for given in ({}, {setting: OTHER[setting]}))
    same = all(usual.summary[key] == other.summary[key] for key in ("solver", "route", "plans", "regret"))
    idle = setting not in ALGORITHMS[algorithm].settings
    assert (f"`{setting}=` has no effect" in caplog.text) == idle
    assert same == idle


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("algorithm", [name for name, spec in ALGORITHMS.items() if spec.model])
def test_each_route_learns_with_the_models_that_it_says(algorithm, route):
    able = ROUTES[route].solves(ALGORITHMS[algorithm].model)
    with nullcontext() if able else pytest.raises(psrl.InputError, match=f'route="{route}"'):
        assert history(algorithm, route=route, episodes=12)[-1].source == "planned"


@pytest.mark.parametrize("route", [name for name, route in ROUTES.items() if route.solves("known")])
def test_each_route_solves_and_learns_alike_and_takes_what_it_says(route, caplog):
    declared = ROUTES[route]
    assert psrl.solve("second-chance", route=route).cost == approx(0.8)
    summary = psrl.learn("paper", episodes=5, log=sampled("paper", 10**6), route=route).summary
    assert summary["route"] == route and summary["first_planned_episode"] == 1 and 0 < summary["regret"] < 0.1
    for able, call in (
        (declared.takes_limits, lambda: psrl.solve(LIMITED_DASH, route=route)),
        (declared.takes_changes, lambda: psrl.solve("paper", route=route, customize=lambda model: None)),
    ):
        with nullcontext() if able else pytest.raises(psrl.InputError, match=f'route="{route}"'):
            call()
    assert psrl.learn("courier", episodes=5, route=route).summary["route"] == (
        route if declared.takes_limits else "compiled"
    )
    assert ("no effect here" in caplog.text) != declared.takes_limits


def test_plan_names_what_it_does_not_use(caplog):
    psrl.plan("paper", MANY, episodes=9, bonus_scale=2, nlp_solver="ipopt")
    assert set(re.findall(r"`(\w+)=` has no effect", caplog.text)) == {"episodes", "bonus_scale", "nlp_solver"}
