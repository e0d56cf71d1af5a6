import pickle
import sys

import pytest
from helpers import small
from pytest import approx

import psrl_pyomo as psrl

FORD = [["s", "<b>road", "g", 1], ["s", "ford", "g", 0.8], ["s", "ford", "u", 0.2]]
COSTS = [["s", "<b>road", 3], ["s", "ford", 1]]


def test_results_print_in_a_few_lines():
    solved, run = psrl.solve("long-ledge"), psrl.learn("paper", episodes=2000)
    planned, problem = psrl.plan("paper", run.counts), psrl.load_problem("long-ledge")
    shown = [
        solved,
        solved.policy,
        run,
        run.counts,
        planned,
        planned.certificate,
        problem,
        problem.task,
        problem.task.space,
    ]
    for one in [*shown, psrl.sweep("paper"), psrl.verify(planned.certificate), psrl.check("long-ledge")]:
        assert len(repr(one)) < 400 and "array" not in repr(one)
    assert all(one._repr_html_().count("<tr>") < 45 for one in shown)


def test_a_policy_as_a_table():
    policy = psrl.solve(small(FORD, COSTS, p=0.05)).policy
    assert policy.to_frame().values.tolist() == [
        ["before", "s", "<b>road", approx(0.75)],
        ["before", "s", "ford", approx(0.25)],
    ]
    assert "&lt;b&gt;road" in policy._repr_html_() and "<b>" not in policy._repr_html_()


def test_a_sweep_is_still_a_list_and_draws_its_points():
    points = psrl.sweep(small(FORD, COSTS, p=0.05), points=3)
    assert isinstance(points, list) and pickle.loads(pickle.dumps(points)) == list(points)
    assert points.to_frame().cost.tolist() == approx([3, 2, 1])
    assert list(points.plot().axes[0].lines[0].get_ydata()) == approx([3, 2, 1])


def test_a_runs_history_and_figures():
    run = psrl.learn("paper", episodes=2000)
    assert run.history().to_frame().equals(run.to_frame()) and run.to_frame().episodes.sum() == 2000
    assert next(run.history()).episode == 1
    assert run.plot("cumulative_regret").axes[0].lines[0].get_ydata()[-1] == approx(run.summary["regret"])
    assert run.plot()._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(psrl.InputError, match="one of risk, regret"):
        run.plot("cost")


def test_without_pandas_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(psrl.InputError, match="pip install pandas"):
        psrl.solve("paper").policy.to_frame()


def test_a_portfolio_draws_its_arms():
    run = psrl.learn("paper", "portfolio", episodes=300, figures=False)
    assert run.plot("arm_weights").axes[0].get_ylabel() == "Weight" and not list(run.folder.glob("*.png"))
