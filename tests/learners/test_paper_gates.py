"""Whatever a model or a user's planner proposes, the gate alone decides what is called safe."""

import logging
import math

import numpy as np
import oracles
import pytest
from helpers import sampled, shipped
from pytest import approx

import psrl_pyomo as psrl
from psrl_pyomo.learners.gates import Proposal
from psrl_pyomo.learners.paper import RadiiGate

pytestmark = pytest.mark.safety
TASK = {"start": "s", "goal": ["g"], "unsafe": ["u"], "p": 0.1, "actions": {"s": ["slow", "fast"]}, "t_max": 1}
TASK |= {"costs": [["s", "slow", 2], ["s", "fast", 1]], "baseline": [["s", "slow", 1]], "baseline_risk": 0.0}
SPACE = psrl.load_problem(TASK).task.space


def tosses(visits):
    """`slow` never fails, and `fast` does one time in five."""
    rows = [("s", "slow", "g", visits), ("s", "fast", "g", visits * 4 // 5), ("s", "fast", "u", visits // 5)]
    return psrl.Counts.from_rows(SPACE, rows)


def fast(share):
    return psrl.Policy.from_tables(SPACE, {"s": {"slow": 1 - share, "fast": share}})


def always(policy):
    class Own:
        def __init__(self, task, episodes):
            pass

        def plan(self, counts):
            return policy

    return Own


def reckless(model):
    model.risk_limit.deactivate()


def radii_bound(share, visits, episodes):
    """By hand: what may flow into u, and back into s, with L = log(2 · 3 · 2 · K / 0.01)."""
    per_visit = math.log(1200 * episodes) / visits
    return share * (0.2 + math.sqrt(4 * 0.2 * 0.8 * per_visit)) + 2 * 14 / 3 * per_visit


def test_the_radii_gate_bounds_a_users_policy_as_worked_by_hand():
    passed, refused = (
        psrl.plan(TASK, tosses(10**4), algorithm=always(fast(share)), gate="radii", episodes=500)
        for share in (0.3, 0.45)
    )
    assert (passed.guarantee, passed.risk_bound) == ("radii", approx(radii_bound(0.3, 10**4, 500), rel=1e-9))
    assert (refused.policy, refused.risk_bound) == (None, approx(radii_bound(0.45, 10**4, 500), rel=1e-9))
    assert refused.reason == "refused by the radii gate"


def test_the_radii_gate_never_answers_from_an_earlier_question():
    gate, many, few = RadiiGate(psrl.load_problem(TASK).task, 500), tosses(10**4), tosses(100)
    timid, bold = (Proposal(fast(share), np.array([1 - share, share])) for share in (0.3, 0.9))
    for counts, proposal in ((few, timid), (many, bold)):
        assert gate.admit(many, timid).policy is not None
        assert gate.admit(counts, proposal).policy is None


@pytest.mark.parametrize("algorithm", ["psrl", always(fast(0))])
def test_the_radii_gate_refuses_a_scale_and_a_counted_start(algorithm):
    keys = {"algorithm": algorithm, "gate": "radii", "episodes": 9}
    for scale in (0.5, "auto"):
        with pytest.raises(psrl.InputError, match="rests on the paper's radii"):
            psrl.plan(TASK, tosses(100), **keys, radius_scale=scale)
    with pytest.raises(psrl.InputError, match="counted from a log"):
        psrl.plan(TASK | {"start_episodes": 10}, tosses(100), **keys)


@pytest.mark.parametrize(
    "keys",
    [
        {"algorithm": always(fast(1))},
        {"algorithm": "psrl", "customize": reckless},
        {"algorithm": "psrl", "radius_scale": 0},
        {"algorithm": "er-psrl", "radius_scale": 0, "route": "columns"},
    ],
)
def test_the_certificate_gate_mixes_up_to_p_what_no_gate_would_play_whole(keys):
    counts = tosses(1000)
    task = psrl.load_problem(TASK).task
    mixed, whole = (psrl.plan(TASK, counts, **keys, gate=gate, episodes=9) for gate in ("certificate", "none"))
    assert 0.099 < oracles.worst_case_risk(task, counts, mixed.policy) <= mixed.risk_bound <= 0.1
    assert mixed.guarantee == "certified" and psrl.verify(mixed.certificate).holds and 0 < mixed.proposal_share < 1
    assert oracles.worst_case_risk(task, counts, whole.policy) > 0.12
    assert (whole.guarantee, whole.risk_bound, whole.certificate) == ("none", None, None)


def test_the_certificate_gate_plays_nothing_until_the_safest_policy_is_proved():
    for algorithm in ("psrl", always(fast(0))):
        found = psrl.plan(TASK, tosses(20), algorithm=algorithm, gate="certificate", radius_scale=0)
        assert (found.status, found.policy) == ("uncertified", None) and found.least_p > 0.1


def test_a_planner_that_asks_to_be_certified_is_not_mixed():
    own = always(fast(1))
    own.certify = True
    assert psrl.plan(TASK, tosses(1000), algorithm=own).policy is None


def test_episodes_played_with_no_gate_never_come_under_a_guarantee():
    own = always(None)
    psrl.learn("paper", own, episodes=5, out="run", figures=False)
    psrl.Learner("paper", own, episodes=5).save("saved.json")
    with pytest.raises(psrl.InputError, match="played under the guarantee `none`"):
        psrl.Learner.load("saved.json", algorithm=own, gate="radii")
    own.certify = True
    with pytest.raises(psrl.InputError, match="played under the guarantee `none`"):
        psrl.learn("paper", own, out="run", resume=True)
    assert psrl.open_run("run").summary["guarantee"] == "none"


def test_with_no_radii_only_the_gate_keeps_a_run_safe(caplog):
    caplog.set_level(logging.ERROR)
    keys = {"episodes": 1500, "radius_scale": 0, "log": sampled("paper", 30), "replan": 1.3}
    gated, free = (psrl.learn(shipped("paper"), "psrl", gate=gate, **keys) for gate in ("certificate", "none"))
    assert 0.4 < gated.summary["max_risk"] <= 0.5 < free.summary["max_risk"]
    assert (gated.summary["guarantee"], free.summary["guarantee"]) == ("certified", "none")
    assert psrl.verify(gated.certificate).holds and free.certificate is None
