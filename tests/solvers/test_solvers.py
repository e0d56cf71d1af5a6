from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import DATA, MANY, sampled, write
from pytest import approx

import psrl_pyomo as psrl
from psrl_pyomo.playing.run_models import bind_model
from psrl_pyomo.solvers import catalogue
from psrl_pyomo.solvers.catalogue import Solvers
from psrl_pyomo.solvers.highs import HighsSolver
from psrl_pyomo.solvers.matrices import Answer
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


def test_a_program_that_hangs_is_stopped_after_its_time_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("psrl_pyomo.solvers.external.GRACE_SECONDS", 0.3)
    program = tmp_path / "hanging"
    program.write_text('#!/bin/sh\ncase "$1" in -v|--version) echo "solver v5.0.0";; *) sleep 600;; esac\n')
    program.chmod(0o755)
    assert outcome("glpk", "paper", MANY, options={"executable": str(program), "tmlim": 0}) == "timed out"
