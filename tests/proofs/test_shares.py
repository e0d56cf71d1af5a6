"""No split of δ hands out more than there is, and each kind gets the share that its certificate states."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import STEP_HEADER, frequencies, sampled, write
from pytest import approx
from small_problems import DASH

import psrl_pyomo as psrl
from psrl_pyomo.proofs.book import ArmBook, Entry
from psrl_pyomo.proofs.portfolio import ArmProof
from psrl_pyomo.proofs.registry import EVIDENCE
from psrl_pyomo.proofs.shares import arms_use_intervals, intervals_task, split_to_plan

pytestmark = pytest.mark.safety
LOG = STEP_HEADER + "".join(
    f"{at},0,s,{step}\n" for at, step in enumerate(["walk,g", "dash,g", "walk,g", "dash,u"] * 300)
)


def test_the_shares_are_as_worked_by_hand(make_task):
    small_task, large = (make_task({name: ["a"] for name in ["s", *map(str, range(size))]}) for size in (1, 400))
    assert [split_to_plan(task, True) for task in (small_task, large)] == [(0.005, 0.005), approx([0.001, 0.009])]
    assert split_to_plan(small_task, False) == (0.01, 0.01)
    assert intervals_task(small_task).delta == 0.005
    assert (arms_use_intervals(small_task), arms_use_intervals(large)) == (True, False)


def test_certify_tries_one_kind_with_all_of_delta_and_plan_shares_it(monkeypatch):
    spent, log = [], write("log.csv", LOG)
    for name in ("intervals", "episodes"):
        prove = EVIDENCE[name].prove
        monkeypatch.setattr(
            EVIDENCE[name], "prove", lambda ask, prove=prove: spent.append(ask.task.delta) or prove(ask)
        )
    assert psrl.certify(DASH, "logged", log, p=0.5).certificate.provenance.whole_delta is None
    psrl.certify(DASH, "baseline", log)
    assert spent == approx([0.01, 0.01])
    found = psrl.plan(DASH, log).certificate
    assert found.task.delta == approx(0.005)


def test_with_limits_replay_has_all_of_delta_and_a_log_too_short_for_it_gets_the_third_that_it_leaves():
    limited = DASH | {"p": 0.9, "limits": [{"name": "u", "states": ["u"], "p": 1}]}
    long, short = write("long.csv", LOG), write("short.csv", "".join(LOG.splitlines(keepends=True)[:401]))
    found = [psrl.plan(limited, long, evidence="replay").certificate, psrl.plan(limited, short).certificate]
    assert [(one.evidence, one.task.delta) for one in found] == [("replay", 0.01), ("intervals", approx(0.01 / 3))]


def test_under_a_horizon_the_arms_trials_have_all_of_delta_but_a_run_keeps_the_shares_that_it_began_with():
    task = psrl.load_problem(DASH | {"horizon": 3}).task
    book, arm = ArmBook(task), Entry("a", task.baseline, limit_failures=[], limit_proofs=[])
    book.join(arm)
    assert list(book.deltas(arm)) == approx([0.01 / 11])
    state = book.state()
    book.restore(state)
    assert list(book.deltas(arm)) == approx([0.01 / 11])
    book.restore(state | {"uses_intervals": True})
    assert list(book.deltas(arm)) == approx([0.005 / 11])


def test_a_kinds_own_word_is_not_taken(monkeypatch):
    prove = EVIDENCE["intervals"].prove

    def boastful(request):
        attempt = prove(request)
        return replace(attempt, least_bound=0.01, certificate=replace(attempt.certificate, risk_bound=0.01))

    monkeypatch.setattr(EVIDENCE["intervals"], "prove", boastful)
    assert psrl.certify(DASH, frequencies(DASH, counts := sampled(DASH, 1000)), counts).status == "uncertified"


def test_the_book_gives_each_arm_its_own_share_and_counts_all_that_it_plays():
    """With no failure in 1,000, the ratio is 2,300 at r = 0.01, and the first arm needs 2,200 beside intervals."""
    task = psrl.load_problem(DASH | {"limits": [{"name": "u", "states": ["u"], "p": 1}], "delta": 0.02}).task
    book = ArmBook(task)
    first, second, idle = (
        Entry(name, task.baseline, limit_failures=[0], limit_proofs=[ArmProof(1.0)]) for name in "abc"
    )
    for arm in (first, second, first):
        book.join(arm)
    assert [*book.deltas(first), *book.deltas(second)] == approx([0.005 / 11, 0.01 / 11, 0.05 / 132, 0.1 / 132])
    for arm, failures in ((first, 0), (second, 100), (idle, 0)):
        for _ in range(2):
            book.count(arm, 500, failures, [failures // 2])
    assert 0.0095 < first.bounds[0] < 0.01 and idle.bounds == [1, 1]
    assert 0.2 < second.bounds[0] < 0.27 and 0.1 < second.bounds[1] < 0.15
    both = book.certificate([(first, 0.75), (second, 0.25)])
    assert both.risk_bound == approx(0.75 * first.bounds[0] + 0.25 * second.bounds[0]) and psrl.verify(both).holds


def test_recent_failures_put_an_arm_in_doubt_though_its_present_counts_prove_p_and_no_alarm_rings():
    task = psrl.load_problem(DASH | {"horizon": 3, "p": 0.01}).task
    book, arm = ArmBook(task), Entry("a", task.baseline, limit_failures=[], limit_proofs=[])
    book.join(arm)
    book.count(arm, 10_000, 0, [])
    good, bad = np.zeros(10_000, dtype=bool), np.arange(20) % 10 == 9
    book.tally("a", good, good, np.zeros(len(good)))
    assert book.refutation(arm, [good], good) is None and not book.in_doubt(arm)
    assert book.refutation(arm, [bad], bad) is None
    book.count(arm, len(bad), int(bad.sum()), [])
    assert book.at_present(arm, 0, [0]).proof.bound < task.p and book.in_doubt(arm)
