from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import DATA, MANY, ROOT, sampled, write
from pytest import approx

import psrl_pyomo as psrl
from psrl_pyomo.runs.exporting import bind_model
from psrl_pyomo.solvers import catalogue
from psrl_pyomo.solvers.config import Solvers
from psrl_pyomo.solvers.direct import Answer
from psrl_pyomo.solvers.highs import HighsSolver
from psrl_pyomo.solvers.outcome import Outcome
from psrl_pyomo.solvers.session import Session

SOLVERS = ["highs", "glpk", "clarabel", "ipopt"]
LIMITS = {
    "highs": {"time_limit": 0},
    "glpk": {"tmlim": 0},
    "clarabel": {"time_limit": 1e-9},
    "ipopt": {"max_cpu_time": 1e-6},
}


def outcome(solver, problem, log, customize=None, options=None):
    formulation, values = bind_model(psrl.load_problem(problem), "extended", log, 10**5, customize=customize)
    return Session(formulation, Solvers(lp=solver, options={solver: options or {}})).solve(values).outcome


@pytest.mark.parametrize("solver", SOLVERS)
def test_outcomes_are_told_apart(solver, need):
    need(solver)

    def unbounded(model):
        model.extra = pyo.Var(bounds=(0, None))
        model.linked = pyo.Constraint(expr=model.extra >= model.gamma["1", "1"])
        model.objective.set_value(model.total_cost - model.extra)

    assert outcome(solver, "paper", MANY) == "optimal"
    assert outcome(solver, "paper", DATA / "paper.few.csv") == "infeasible"
    assert outcome(solver, "paper", MANY, unbounded) == "unbounded"
    assert outcome(solver, "frozenlake", sampled("frozenlake", 10**10), options=LIMITS[solver]) == "timed out"


@pytest.mark.parametrize("solver", ["glpk", "ipopt"])
def test_a_crashing_program_is_a_failure_and_its_model_is_saved(solver, cli, tmp_path):
    program = tmp_path / "broken"
    program.write_text('#!/bin/sh\ncase "$1" in -v|--version) echo "solver v5.0.0 ASL(20190605)";; *) exit 1;; esac\n')
    program.chmod(0o755)
    config = write("c.toml", f'[solvers]\nlp = "{solver}"\n[solvers.options.{solver}]\nexecutable = "{program}"\n')
    flags = ["--config", config, "--algorithm", "psrl", "--log", MANY, "--episodes", 3]
    assert "saved as" in cli("plan", "paper", *flags, status=4).stderr
    summary = cli("learn", "paper", *flags, "--out", "run", "--no-figures")
    assert summary["baseline_episodes"] == {"solver failed": 3}
    assert list(Path("run/failures").glob("extended_lp-1.*"))
    assert "failed" in summary.stderr


def test_a_failed_attempt_is_retried(monkeypatch):
    solve = HighsSolver.solve
    monkeypatch.setattr(
        HighsSolver,
        "solve",
        lambda self, n, attempt: solve(self, n, attempt) if attempt else Answer(Outcome.FAILED, "x"),
    )
    assert psrl.plan("paper", MANY, algorithm="psrl", episodes=10**5).objective == approx(-4.2136139)


@pytest.mark.parametrize("lie", ["reckless", "infeasible", "nan", "feasible but dear"])
def test_a_solvers_word_is_not_trusted(lie, monkeypatch):
    answers = {"reckless": [0, 1, 0.1, 0, 0.9, 0], "nan": [np.nan] * 6, "feasible but dear": [0, 1, 0, 0.1, 0, 0.92]}
    answer = (
        Answer(Outcome.OPTIMAL, "Optimal", np.array(answers[lie]))
        if lie in answers
        else Answer(Outcome.INFEASIBLE, "no")
    )
    monkeypatch.setattr(HighsSolver, "solve", lambda *_: answer)
    with pytest.raises(psrl.SolverError):
        psrl.solve("paper")


def test_a_missing_solver_says_how_to_install_it(cli, monkeypatch):
    monkeypatch.setattr(catalogue, "_program", lambda name: None)
    assert "conda-forge glpk" in cli("solve", "paper", "--lp-solver", "glpk", status=4).stderr
    assert (
        "conda-forge ipopt" in cli("learn", "paper", "--algorithm", "er-psrl", "--nlp-solver", "ipopt", status=4).stderr
    )
    assert "Did you mean 'highs'" in cli("solve", "paper", "--lp-solver", "higs", status=4).stderr
    assert {one["name"] for one in cli("solvers")["solvers"] if not one["available"]} == {"glpk", "ipopt"}


def test_flags_override_the_config_file(cli):
    config = write("c.toml", '[solvers]\nlp = "clarabel"\n[learning]\nstep_limit = 1\n')
    assert cli("solve", "paper", "--config", config)["solver"] == "clarabel"
    assert cli("solve", "paper", "--config", config, "--lp-solver", "highs")["solver"] == "highs"
    assert cli("learn", "paper", "--episodes", 5, "--config", config)["cut_episodes"] == 5
    assert cli("learn", "paper", "--episodes", 5, "--config", config, "--step-limit", 9)["cut_episodes"] == 0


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

    with pytest.raises(psrl.SolverError, match="bound its policy's risk only by"):
        psrl.plan("paper", MANY, algorithm="psrl", episodes=10**5, bonus_scale=0, customize=reckless)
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
