"""Solvers that are unknown, cannot do a model, or do not say what they found."""

import pyomo.environ as pyo
import pytest
from helpers import ROOT, write
from pyomo.opt import SolverResults, TerminationCondition
from pytest import approx

import psrl_pyomo as psrl
from psrl_pyomo.solvers import external
from psrl_pyomo.solvers import external as fitness
from psrl_pyomo.solvers.external import ExternalSolver
from psrl_pyomo.solvers.outcome import Outcome


def ray(feasible):
    model = pyo.ConcreteModel()
    model.x, model.y, model.z = (pyo.Var(bounds=(0, None)) for _ in range(3))
    model.low = pyo.Constraint(expr=model.y + model.z >= 2)
    model.high = pyo.Constraint(expr=model.y + model.z <= (3 if feasible else 1))
    model.goal = pyo.Objective(expr=-model.x)
    return model


@pytest.mark.parametrize(("feasible", "outcome"), [(True, Outcome.UNBOUNDED), (False, Outcome.INFEASIBLE)])
@pytest.mark.parametrize("said", ["as Gurobi does", "as SCIP does", "by SCIP itself"])
def test_infeasible_or_unbounded_is_resolved(said, feasible, outcome, need):
    need(name := "scip" if "itself" in said else "glpk")
    solver, undecided = ExternalSolver(name, {}), SolverResults()
    undecided.solver.termination_condition = TerminationCondition.infeasibleOrUnbounded
    if "SCIP" in said:
        undecided.solver.termination_condition = TerminationCondition.infeasible
        undecided.solver.message = "infeasible or unbounded"
    if name == "glpk":
        first, real = [undecided], solver._results
        solver._results = lambda *arguments: first.pop() if first else real(*arguments)
    assert solver.solve(ray(feasible), 0).outcome is outcome


def test_scip_gives_the_learner_the_same_price_as_highs(need):
    need("scip")
    prices = [
        psrl.solve("paper", lp_solver=name, customize=lambda model: None, p=0.2).prices["risk"]
        for name in ("scip", "highs")
    ]
    slope = (psrl.solve("paper", p=0.2).cost - psrl.solve("paper", p=0.2001).cost) / 1e-4
    assert (
        prices == approx([slope, slope]) and slope > 0 and external.solver_spec("scip_direct").features.duals is False
    )


@pytest.mark.parametrize("command", [["solve"], ["learn", "--episodes", 5]])
def test_an_unknown_name_is_refused_even_when_unused(command, cli):
    assert "ipopt" in cli(command[0], "paper", *command[1:], "--nlp-solver", "ipop", status=4)["error"]


def test_a_solver_that_cannot_do_the_model_is_refused_before_the_run_starts(need, cli, tmp_path):
    need("cbc", "ipopt", "glpk")
    head = "import pyomo.environ as pyo\ndef f(m):\n    "
    write("whole.py", head + "m.n = pyo.Var(within=pyo.Binary)")
    write("curved.py", head + "m.c = pyo.Constraint(expr=m.gamma['3', '1'] ** 2 <= 1)")
    for flags, cause in (
        (["--algorithm", "er-psrl", "--nlp-solver", "cbc"], "cannot solve the entropy"),
        (["--lp-solver", "ipopt", "--customize", "whole.py:f"], "as continuous"),
        (["--lp-solver", "glpk", "--customize", "curved.py:f"], "only linear"),
    ):
        assert cause in cli("learn", "paper", *flags, "--out", "run", status=2)["error"]
        assert not (tmp_path / "run").exists()
    assert fitness._takes_logs("ipopt", {}) and not fitness._takes_logs("glpk", {})


@pytest.mark.parametrize("option", [{"direct_solve_method": "none"}, {"max_iter": "many"}])
def test_a_bad_clarabel_option_is_bad_input(option):
    with pytest.raises(psrl.InputError, match="Clarabel refuses"):
        psrl.learn("paper", "er-psrl", episodes=5, config={"solvers": {"options": {"clarabel": option}}})


@pytest.mark.parametrize("name", sorted(path.stem for path in (ROOT / "models").glob("*.py")))
def test_each_script_in_models_composes_the_shipped_model(name):
    own = {}
    exec((ROOT / "models" / f"{name}.py").read_text(), own)
    variants = {"proposal_lp": {"estimated": True}, "pure_milp": {"deterministic": True}}
    shipped = psrl.known_lp(**variants[name]) if name in variants else getattr(psrl, name)()
    assert list(own["model"].component_map()) == list(shipped.component_map()) and shipped.name == name
