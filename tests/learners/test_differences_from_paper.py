"""One test for each row of docs/differences.md."""

import pyomo.environ as pyo
import pytest
from helpers import DATA, MANY, shipped, small, without_model, write
from pytest import approx

import psrl_pyomo as psrl
from psrl_pyomo.learners.paper import RadiiGate
from psrl_pyomo.learners.paper_planners import PaperPlanner
from psrl_pyomo.models.portals import Edits
from psrl_pyomo.planning.settings import read_settings
from psrl_pyomo.playing.run_models import bind_model
from psrl_pyomo.solvers.catalogue import Solvers
from psrl_pyomo.solvers.session import Session

WAITING = [("s", "wait", "s", 1), ("s", "go", "g", 0.95), ("s", "go", "u", 0.05)]


def test_two_tables_keep_the_risk_that_one_table_loses(cli):
    assert cli("solve", "second-chance")["risk"] == approx(0.1)
    merged = cli("solve", "second-chance", "--merged")
    assert (merged["cost"], merged["risk"]) == approx((0.8, 1 / 6))
    assert "NOT safe" in merged.stderr


def test_the_length_limit_keeps_the_extended_lp_bounded():
    def outcome(customize):
        log = DATA / "second-chance.no-climb.csv"
        formulation, values = bind_model(
            psrl.load_problem("second-chance"), "extended", log, 10**5, customize=customize
        )
        return Session(formulation, Solvers()).solve(values).outcome

    assert outcome(None) == "optimal"
    assert outcome(lambda model: model.length_limit.deactivate()) == "unbounded"


def test_cut_episodes_are_counted_and_their_steps_kept():
    run = psrl.learn("paper", "baseline", episodes=500, step_limit=1)
    assert run.summary["cut_episodes"] == run.counts.visits.sum() == 500


def test_only_policies_that_end_are_considered():
    result = psrl.solve(small(WAITING, [("s", "go", 1)]))
    assert (result.cost, result.risk) == approx((1, 0.05))
    assert psrl.solve(small(WAITING), p=0.01).least_risk == approx(0.05)


def test_a_negative_loop_is_an_error_that_names_its_states():
    loop = [("s", "out", "t", 1), ("t", "back", "s", 1), *WAITING[1:]]
    with pytest.raises(psrl.InputError, match="loop through state 's', 't'"):
        psrl.solve(small(loop, [("s", "out", 1), ("t", "back", -1.5)]))
    assert psrl.solve(small(loop, [("s", "out", 1), ("t", "back", -0.5)])).cost == 0
    assert psrl.solve(small([*WAITING, ("far", "spin", "far", 1)], [("far", "spin", -1)])).cost == 0


def test_evaluation_reports_a_policy_that_may_never_end(cli):
    moves = [
        ("s", "go", "t", 0.5),
        ("s", "go", "u", 0.2),
        ("s", "go", "g", 0.3),
        ("t", "spin", "t", 1),
        ("t", "go", "g", 1),
    ]
    exact = cli("evaluate", write("p.json", small(moves)), write("policy.json", {"before": [["t", "spin", 1]]}))
    assert (exact["ends"], exact["cost"], exact["risk"], exact["endless_states"]) == (False, None, approx(0.2), ["t"])


def test_every_policy_covers_every_state():
    moves = [*WAITING, ("far", "spin", "far", 1), ("far", "home", "s", 1)]
    assert psrl.solve(small(moves)).policy.probabilities("far") == {"home": 1}
    baseline = [["s", "go", 1], ["far", "spin", 0.25], ["far", "home", 0.75]]
    assert psrl.solve(small(moves, baseline=baseline)).policy.probabilities("far") == {"spin": 0.25, "home": 0.75}


def test_where_the_baselines_risk_comes_from():
    def reported(document):
        report = psrl.check(document)
        return report.baseline_risk, report.baseline_risk_source

    hidden = without_model(shipped("paper"))
    assert reported("paper") == (approx(0.0872), "model")
    assert reported(shipped("paper", baseline_risk=0.116)) == (0.116, "given")
    assert reported(hidden | {"mixing": 0.98}) == (approx(0.1), "bound")
    with pytest.raises(psrl.InputError, match="baseline_risk"):
        psrl.plan(hidden, MANY, algorithm="psrl", episodes=100)


def test_a_proxy_set_must_hold_every_state_that_can_step_into_danger():
    wider = shipped("paper", proxy=["1", "2", "3"], safe_actions=dict.fromkeys("123", "2"))
    assert psrl.check(wider).baseline_risk == approx(0.082592)
    with pytest.raises(psrl.InputError, match="'3' can step into an unsafe state"):
        psrl.check(shipped("paper", proxy=["2"]))


def test_the_printed_constants_make_er_psrl_steadier_but_not_cheaper():
    lp, entropy = (psrl.learn("paper", name, episodes=10**6, replan=1.01).summary for name in ("psrl", "er-psrl"))
    assert (lp["regret"], entropy["regret"]) == approx((79_000, 92_000), rel=0.03)
    assert (lp["steadiness"], entropy["steadiness"]) == approx((0.035, 0.0035), rel=0.3)


def test_the_bonus_scale_changes_the_objective_and_no_radius():
    task, instances = psrl.load_problem(shipped("paper", baseline_risk=0.1)).task, []
    for scale in (1, 0.25):
        planner = PaperPlanner(task, 1000, False, read_settings(bonus_scale=scale), Edits(), RadiiGate(task, 1000))
        formulation, values = planner.model(psrl.Counts.from_rows(task.space, [("1", "1", "2", 50)]))
        instances.append(formulation.instance(values))
        instances[-1].gamma.set_values(dict.fromkeys(task.space.pairs, 1))
    assert instances[0].radius.extract_values() == instances[1].radius.extract_values()
    assert pyo.value(instances[1].exploration_bonus) == approx(pyo.value(instances[0].exploration_bonus) / 4)
