import pyomo.environ as pyo
import pytest
from helpers import DATA, MANY, ROOT, sampled
from pytest import approx

import psrl_pyomo as psrl


@pytest.mark.safety
@pytest.mark.parametrize(
    "tighten",
    [lambda m: m.risk_limit.set_value(m.risk <= 0.01), lambda m: m.p.set_value(0.01), lambda m: m.t_max.set_value(1.5)],
)
def test_a_shipped_row_that_the_user_tightened_is_checked_too(tighten):
    assert psrl.plan("paper", sampled("paper", 100), customize=tighten).status == "uncertified"


@pytest.mark.safety
def test_edits_that_a_solver_would_ignore_are_refused_or_used():
    def logical(model):
        model.flag = pyo.BooleanVar()
        model.never = pyo.LogicalConstraint(expr=pyo.land(model.flag, ~model.flag))

    def on_a_copy(model):
        copy = model.clone()
        copy.gamma["3", "1"].setub(0)
        return copy

    with pytest.raises(psrl.InputError, match="LogicalConstraint"):
        psrl.solve("paper", customize=logical)
    with pytest.raises(psrl.InputError, match="would be ignored"):
        psrl.solve("paper", customize=lambda model: model.gamma["3", "1"] <= 0.1)
    assert psrl.solve("paper", customize=on_a_copy).policy.probabilities("3") == {"2": 1}


def ration(model):
    model.ration = pyo.Constraint(expr=model.gamma["3", "1"] <= 0.1)


def visits(plan, pair=("3", "1")):
    return next(row[2] for row in plan.occupation if row[:2] == pair)


def test_an_added_constraint_binds_in_the_known_model(cli):
    # By hand: γ(3,1) = 0.3 spends 0.24 of the risk. The rest goes to γ(2,1) = 0.325. To feed state 3 its 0.3,
    # γ(2,2) = 0.46875, and a fifth of that takes a third step.
    solved = cli("solve", "paper", "--customize", f"{ROOT}/examples/limits.py:ration")
    assert solved["cost"] == approx(-0.2 - 0.3 * 0.3 - 0.1 * 0.325 - 0.02 * 0.46875)

    def insist(model):
        model.gamma["3", "1"].setlb(0.75)

    assert psrl.solve("paper", customize=insist).least_risk == approx(0.6)


@pytest.mark.parametrize("algorithm", ["psrl", "er-psrl"])
def test_an_added_constraint_goes_through_the_compiled_route(algorithm):
    model = psrl.extended_lp() if algorithm == "psrl" else psrl.entropy_nlp()
    model.ration = pyo.Constraint(rule=lambda m: (1 + sum(m.radius.values())) * m.gamma["3", "1"] <= 0.1)
    plans = [
        psrl.plan("paper", MANY, algorithm=algorithm, episodes=10**5, model=model, route=route)
        for route in ("compiled", "portal")
    ]
    assert visits(plans[0]) == approx(visits(plans[1]), rel=1e-5)
    assert 0.08 < visits(plans[0]) < 0.095
    assert psrl.learn("paper", algorithm, episodes=5, log=MANY, customize=ration).summary["route"] == "compiled"


def reads_a_count(model):
    if model.count["3", "2", "5"].value > 100:
        ration(model)


def divides_by_a_count(model):
    model.ration = pyo.Constraint(expr=model.gamma["3", "1"] <= 5000 / model.count["3", "2", "5"])


def is_quadratic(model):
    model.ration = pyo.Constraint(expr=model.gamma["3", "1"] ** 2 <= 0.01)


def has_integers(model):
    model.tenths = pyo.Var(within=pyo.Binary)
    model.ration = pyo.Constraint(expr=model.gamma["3", "1"] == 0.1 * model.tenths)


@pytest.mark.parametrize("change", [reads_a_count, divides_by_a_count, is_quadratic, has_integers])
def test_what_cannot_be_compiled_goes_by_pyomo_and_says_so(change, caplog, need):
    need(*["ipopt"] * (change is is_quadratic))
    assert visits(psrl.plan("paper", MANY, algorithm="psrl", episodes=10**5, customize=change)) == approx(0.1, abs=1e-6)
    assert "route" in caplog.text


@pytest.mark.parametrize("route", ["compiled", "portal"])
def test_a_changed_objective_goes_to_ipopt_and_says_so(route, cli, need):
    need("ipopt")
    flags = [
        "paper",
        "--log",
        MANY,
        "--episodes",
        10**5,
        "--customize",
        f"{ROOT}/examples/limits.py:no_bonus",
        "--route",
        route,
    ]
    entropy = cli("plan", *flags, "--algorithm", "er-psrl")
    assert "ipopt" in entropy.stderr
    assert entropy["objective"] == approx(cli("plan", *flags, "--algorithm", "psrl")["objective"], rel=1e-6)


def test_no_edit_can_make_an_unsafe_policy_pass():
    def reckless(model):
        model.risk_limit.deactivate()

    keys = {"algorithm": "psrl", "episodes": 10**5, "bonus_scale": 0, "customize": reckless}
    assert psrl.plan("paper", MANY, **keys).policy is None
    assert psrl.plan("paper", MANY, **keys, gate="certificate").risk_bound <= 0.5
    assert psrl.plan("paper", MANY, customize=reckless).risk_bound <= 0.5
    with pytest.raises(psrl.SolverError):
        psrl.solve("paper", customize=reckless)


def test_a_mixed_policy_still_meets_an_added_constraint():
    found = psrl.plan("paper", DATA / "paper.few.csv", customize=ration)
    assert (
        0.05 < found.policy.probabilities("3")["1"] * reach_of_state_3(found.policy, 0.086, 0.894, 0.17) <= 0.1 + 1e-6
    )
    run = psrl.learn("paper", episodes=3000, customize=ration)
    assert 0.05 < run.policy.probabilities("3")["1"] * reach_of_state_3(run.policy, 0.1, 0.9, 0.2) <= 0.11


def reach_of_state_3(policy, by_action_1, by_action_2, from_state_2):
    first = policy.probabilities("1").get("1", 0)
    direct = first * by_action_1 + (1 - first) * by_action_2
    return direct + (1 - direct) * policy.probabilities("2").get("2", 0) * from_state_2


def test_an_added_constraint_that_nothing_certified_meets_is_refused():
    found = psrl.plan("paper", MANY, customize=lambda model: model.gamma["3", "1"].setlb(0.75))
    assert (found.status, found.reason) == ("uncertified", "no certified policy meets the added constraints")


def test_no_solver_is_left_to_relax_an_integer(need):
    need("ipopt")

    def half_open(model):
        model.open = pyo.Var(within=pyo.Binary)
        model.gate = pyo.Constraint(expr=model.gamma["3", "1"] <= 2 * model.open)
        model.budget = pyo.Constraint(expr=model.open <= 0.5)

    assert psrl.solve("paper", lp_solver="clarabel", customize=half_open).policy.probabilities("3") == {"2": 1}
    with pytest.raises(psrl.InputError, match="integer variable open"):
        psrl.solve("paper", lp_solver="ipopt", customize=half_open)
    with pytest.raises(psrl.InputError, match="integer variable open"):
        psrl.plan("paper", MANY, algorithm="er-psrl", episodes=10**5, customize=half_open)
