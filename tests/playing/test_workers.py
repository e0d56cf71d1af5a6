"""Trials in child processes, on local cores and on a cluster."""

from pathlib import Path

import pytest
from helpers import write
from trial_systems import POLICIES, walk

import psrl_pyomo as psrl


def victim_of(policy):
    """The seed of the second episode."""
    write("victim", str(psrl.certify(walk(), policy, step_limit=1).failures[1].seed))


def test_any_number_of_workers_and_a_cluster_give_one_result():
    from distributed import LocalCluster

    problem = walk(0.12, POLICIES + "from helper import *", source="global", risk=0.4) | {"depends": ["notes.txt"]}
    write("helper.py", "weights = open('weights.txt').read()")
    for name in ("notes.txt", "weights.txt"):
        write(name, "0")
    here = psrl.certify(problem, "agent.py:dicey").summary_document()
    assert here["unsafe_episodes"] > 0 and here["episodes"] > 200
    assert psrl.certify(problem, "agent.py:dicey", workers=2).summary_document() == here
    with LocalCluster(
        n_workers=1, threads_per_worker=2, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        assert psrl.certify(problem, "agent.py:dicey", scheduler=cluster.scheduler_address).summary_document() == here


def test_workers_that_would_repeat_each_other_are_not_pooled():
    problem = walk(0.2, source="own")
    with pytest.raises(psrl.InputError, match="a generator that the seed of `reset` does not set"):
        psrl.certify(problem, "agent.py:bold", workers=2)
    several, one = (psrl.certify(problem, "agent.py:bold", workers=n, assume="independent") for n in (2, None))
    assert several.summary_document() == one.summary_document()


def test_a_lost_workers_episodes_are_played_again():
    victim_of("agent.py:bold")
    result = psrl.certify(walk(0.3, trouble="die once"), "agent.py:bold", workers=1)
    assert Path("died").exists()
    assert result.summary_document() == psrl.certify(walk(0.3), "agent.py:bold").summary_document()


@pytest.mark.parametrize(("trouble", "cause"), [("die", "died"), ("deaf", "over 0.5 s")])
def test_an_episode_that_kills_or_blocks_its_worker_is_a_failure(trouble, cause, monkeypatch, request):
    if trouble == "deaf":  # It is waited for twice, in full.
        request.getfixturevalue("quick_workers")
        monkeypatch.setattr("psrl_pyomo.playing.trial_workers.GRACE_SECONDS", 0.5)
    victim_of("agent.py:careful")
    result = psrl.certify(walk(trouble=trouble), "agent.py:careful", workers=1, timeout=0.5)
    assert result.certificate.failures == (1,) and cause in result.failures[0].cause


def test_no_worker_takes_over_from_one_whose_draws_it_would_repeat():
    victim_of("agent.py:careful")
    with pytest.raises(psrl.InputError, match="might repeat the episodes so far"):
        psrl.certify(walk(trouble="die once", source="own"), "agent.py:careful", workers=1, assume="independent")


def test_a_callable_from_python_plays_here(caplog):
    assert psrl.certify(walk(), lambda seen: 0, workers=2).status == "certified" and "on one core" in caplog.text
