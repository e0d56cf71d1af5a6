import math
import re

import numpy as np
import pytest
from helpers import ANSWERS, DATA, MANY, ROOT, sampled, shipped, small
from pytest import approx
from random_problems import random_learning_problem

import psrl_pyomo as psrl
from psrl_pyomo.models.portals import Formulation
from psrl_pyomo.playing.run_models import bind_model
from psrl_pyomo.proofs.radii import Moves, confidence_radii, infeasible_until, surely_infeasible
from psrl_pyomo.solvers.catalogue import Solvers
from psrl_pyomo.solvers.session import Session

ROUTES = [("highs", "clarabel", "compiled"), ("highs", "clarabel", "portal"), ("glpk", "ipopt", "portal")]
ROUTES += [("highs", "clarabel", "columns"), ("glpk", "ipopt", "columns")]


@pytest.mark.parametrize(("lp", "nlp", "route"), ROUTES)
@pytest.mark.parametrize("case", ANSWERS["plans"], ids=lambda case: f"{case['log']}-{case['algorithm']}")
def test_plans_meet_the_independent_answers(case, lp, nlp, route, cli, need):
    need(lp, nlp)
    flags = ["--algorithm", case["algorithm"], "--episodes", case["episodes"], "--log", DATA / case["log"]]
    flags += ["--lp-solver", lp, "--nlp-solver", nlp, "--route", route]
    found = cli("plan", case["problem"].removesuffix(".json"), *flags, status=0 if "objective" in case else 3)
    assert found["status"] == case["status"]
    if "objective" in case:
        assert found["objective"] == approx(case["objective"], rel=1e-6)
        assert found["occupation"] == [[x, a, approx(visits, abs=5e-3)] for x, a, visits in case["occupation"]]


def test_the_portal_carries_the_counts_and_the_printed_radii():
    instance = psrl.extended_lp().create_instance(psrl.data_portal("paper", "extended", log=MANY, episodes=1000))
    log_term, estimate = math.log(2 * 5 * 2 * 1000 / 0.01), 45038 / 50000
    assert instance.count["1", "1", "2"].value == 45038
    assert instance.estimate["1", "1", "2"].value == approx(estimate)
    floor = 14 * log_term / (3 * 50000)
    assert instance.radius["1", "1", "2"].value == approx(
        math.sqrt(4 * estimate * (1 - estimate) * log_term / 50000) + floor
    )
    assert instance.radius["1", "1", "5"].value == approx(floor)


def test_support_limits_the_moves_and_a_count_outside_it_is_an_error():
    document = shipped("paper", support=[["3", "2", "5"]])
    assert len(psrl.data_portal(document, "extended", log=MANY, episodes=10)["radius"]) == 5 * 5 + 1
    stray = psrl.Counts.from_rows(psrl.load_problem(document).task.space, [("3", "2", "4", 1)])
    for algorithm in ("psrl", "certified"):
        with pytest.raises(psrl.InputError, match="outside `support`"):
            psrl.plan(document, stray, algorithm=algorithm, episodes=10)


@pytest.mark.parametrize("algorithm", ["psrl", "er-psrl"])
def test_the_reference_route_builds_a_fresh_instance_for_each_of_200_solves(algorithm, cli, need, monkeypatch):
    need("glpk", "ipopt")
    portals, build = [], Formulation.portal
    monkeypatch.setattr(Formulation, "portal", lambda *given: portals.append(build(*given)) or portals[-1])
    [command] = re.findall(
        rf"(?m)^psrl (learn paper --algorithm {algorithm} .*portal.*)", (ROOT / "docs" / "paper.md").read_text()
    )
    summary = cli(*command.split())
    assert len(portals) == summary["solves"] >= summary["feasible_solves"] >= 200
    assert summary["solver_failures"] == 0
    assert summary["first_planned_episode"] and summary["max_risk"] <= 0.5


def test_a_run_that_never_leaves_the_baseline_says_how_much_more_it_needs(cli):
    summary = cli("learn", "frozenlake", "--algorithm", "psrl", "--episodes", 10_000)
    assert summary["first_planned_episode"] is None and "never left the baseline" in summary["advice"]
    assert summary["more_episodes_needed"] > 10**6


@pytest.mark.parametrize("name", ["paper", "second-chance"])
@pytest.mark.parametrize("model", ["extended", "entropy", "proposal"])
def test_the_compiled_route_matches_the_portal_route_along_a_run(name, model, monkeypatch):
    solve, compared = Session.solve, []

    def both(session, values, *rest):
        compiled = solve(session, values, *rest)
        fresh = solve(Session(session.formulation, Solvers(), "portal"), values)
        assert session.route == "compiled"
        assert (compiled.outcome, compiled.objective) == (fresh.outcome, approx(fresh.objective, rel=1e-6))
        compared.append(compiled.outcome)
        return compiled

    monkeypatch.setattr(Session, "solve", both)
    algorithm = {"extended": "psrl", "entropy": "er-psrl", "proposal": "certified"}[model]
    psrl.learn(name, algorithm, episodes=400_000, replan=1.4 if model == "proposal" else 1.1)
    assert compared.count("optimal") >= 20


@pytest.mark.parametrize("seed", range(15))
def test_the_screen_never_rejects_a_feasible_model_and_plans_are_safe(seed):
    problem, _ = random_learning_problem(seed)
    moves, outcomes = Moves(problem.task, 1000), set()
    for visits in np.geomspace(1e3, 1e10, 15).astype(int):
        counts = sampled(problem, visits, seed)
        formulation, values = bind_model(problem, "extended", counts, 1000)
        outcome = Session(formulation, Solvers()).solve(values).outcome
        radii = confidence_radii(moves, counts)
        outcomes.add((outcome, surely_infeasible(radii)))
        if (hold := infeasible_until(radii, counts.visits)) is not None:
            safest = np.full(len(hold), problem.task.space.state("goal"))  # The luckiest steps that could come.
            later = counts.plus(np.arange(len(hold)), safest, (hold - 1 - counts.visits).astype(int))
            formulation, values = bind_model(problem, "extended", later, 1000)
            assert Session(formulation, Solvers()).solve(values).outcome == "infeasible"
        for algorithm in ("psrl", "er-psrl") if outcome == "optimal" else ():
            found = psrl.plan(problem, counts, algorithm=algorithm, episodes=1000)
            assert psrl.evaluate(problem, found.policy).risk <= found.risk_bound <= problem.task.p
    assert {("infeasible", True), ("optimal", False)} <= outcomes
    assert ("optimal", True) not in outcomes


def test_skipping_hopeless_plans_changes_nothing_but_the_work():
    quick, full = (psrl.learn("paper", "psrl", episodes=16_000, keep_counts=keep) for keep in (False, True))
    assert list(quick.history()) == list(full.history())
    assert quick.summary["plans"] < full.summary["plans"] / 5 == 3200
    assert full.summary["solves"] < 1.2 * full.summary["feasible_solves"]


def test_a_run_on_the_baseline_says_why_and_how_much_more_it_needs():
    short = psrl.learn("paper", "psrl", episodes=3000).summary
    assert short["baseline_episodes"] == {"infeasible": 3000}
    assert "radii are too wide" in short["advice"]
    enough = psrl.learn(
        "paper", "psrl", episodes=int(1.3 * (3000 + short["more_episodes_needed"])), replan=1.01
    ).summary
    assert enough["first_planned_episode"] == approx(3000 + short["more_episodes_needed"], rel=0.25)


def test_an_extended_model_that_is_too_large_is_refused_with_the_cure():
    names = ["s", *map(str, range(800)), "g"]
    chain = [(state, "go", following, 1) for state, following in zip(names, names[1:], strict=False)]
    document = small(chain, t_max=1000, baseline=[["s", "go", 1]])
    with pytest.raises(psrl.InputError, match=r"250,000.*`support`.*columns.*certified"):
        psrl.learn(document, "psrl", route="compiled")
    assert psrl.learn(document, "psrl", episodes=3).summary["route"] == "columns"
    assert psrl.learn(document | {"support": [row[:3] for row in chain]}, "psrl", episodes=3).summary["episodes"] == 3
