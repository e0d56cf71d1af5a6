"""The shares of δ among a log's splits, the lists and their entries, and the bound of a flawless run."""

import numpy as np
import pytest
from helpers import COIN, STEP_HEADER, unsealed, write
from pytest import approx

import psrl_pyomo as psrl
from psrl_pyomo.proofs.certificate import Stacks
from psrl_pyomo.proofs.failures import fixed_holds
from psrl_pyomo.proofs.replay_verifier import replay_certificate
from psrl_pyomo.proofs.shares import GRADED_SHARES, Split, bound_test, flawless_holds, list_sizes

pytestmark = pytest.mark.safety
LIMITS = [{"name": "u", "states": ["u"], "p": 1}]


def spent(sizes):
    """By every entry of those lists, at every split."""
    return sum(
        size * bound_test(Split(0, 2**power, size, 0, GRADED_SHARES), 1)[1] for power in range(8, 40) for size in sizes
    )


def test_all_candidates_together_spend_delta_and_no_more():
    assert 0.9999 < spent([6, 30, 1920]) == approx(spent([24, 120, 7680])) and spent([6, 30, 1920]) < 1
    assert 0.666 < spent(list_sizes(psrl.load_problem(COIN | {"limits": LIMITS}).task, GRADED_SHARES)) < 2 / 3
    shares = [bound_test(Split(0, 2**power, 30, 0, GRADED_SHARES), 1)[1] for power in (8, 22, 23, 24)]
    assert shares == approx([1 / 1440, 1 / 1440, 1 / 2880, 1 / 5760])


@pytest.mark.parametrize(("holds", "is_sound"), [(flawless_holds, True), (fixed_holds, False)])
def test_only_a_flawless_run_may_choose_its_length(holds, is_sound):
    """The control takes Clopper and Pearson's limit at the best of all lengths, whatever the failures."""
    failures = np.cumsum(np.random.default_rng(0).random((300, 200)) < 0.2, axis=1)
    proves = {(k, m): holds(k, m, 0.2, 0.1) for m in range(1, 201) for k in range(m // 5 + 1)}
    wrong = np.mean([any(proves.get((k, m)) for m, k in enumerate(run.tolist(), 1)) for run in failures])
    assert 0.03 < wrong < 0.12 if is_sound else wrong > 0.3  # It is 0.8^11 = 0.086 for a flawless run.


def test_a_thousand_walkers_with_no_failure_prove_under_eleven_in_a_thousand():
    log = write("log.csv", STEP_HEADER + "".join(f"{n},0,s,go,g\n" for n in range(1512)))
    living = ["s", *map(str, range(100))]  # So many that intervals prove less.
    found = psrl.plan(COIN | {"states": [*living, "g", "u"], "actions": {x: ["go"] for x in living}}, log, p=0.011)
    assert (found.evidence, found.certificate.walkers) == ("replay", 1000) and psrl.verify(found.certificate).holds
    assert found.risk_bound == approx(1 - (0.005 / 16 / 3 / 6) ** (1 / 1000), rel=1e-4)


def test_a_flawless_run_ends_before_its_first_failure():
    log = write("log.csv", STEP_HEADER + "".join(f"{n},0,s,go,{'gu'[n == 1412]}\n" for n in range(1512)))
    assert psrl.plan(COIN, log, evidence="replay", p=0.02).certificate.walkers == 900


def saved(split, bound):
    task = psrl.load_problem(COIN).task
    stacks = Stacks(np.array([512]), np.full(512, task.space.state("g")), None)
    policy = psrl.Policy.from_tables(task.space, {})
    psrl.save_certificate(replay_certificate(task, policy, stacks, 500, split, bound * 1.0001), "c.json")
    return unsealed("c.json")


def fail_once_and_claim_little(certificate):
    certificate["stacks"][0][2][7] = certificate["problem"]["states"].index("u")
    certificate["risk_bound"] = 0.09


CHANGES = {
    "longer list": lambda c: c["split"].update(candidates=30),
    "list of the other scheme": lambda c: c["split"].update(candidates=32) or c.update(risk_bound=0.09),
    "other scheme": lambda c: c["split"].update(scheme=1),
    "no scheme, in format 1": lambda c: c["split"].pop("scheme") and c.update(format=1),
    "unknown scheme": lambda c: c["split"].update(scheme=3),
    "bound": lambda c: c.update(risk_bound=c["risk_bound"] * 0.9998),
    "a failure": fail_once_and_claim_little,
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_changed_flawless_certificate_is_refused(name):
    document = saved(Split(1024, 512, 6, 0, GRADED_SHARES), 1 - (0.01 / 288) ** (1 / 500))
    assert psrl.verify(write("same.json", document | {"risk_bound": 0.09})).holds and psrl.verify("c.json").holds
    CHANGES[name](document)
    assert not psrl.verify(write("changed.json", document)).holds


def test_a_certificate_with_equal_shares_is_saved_as_it_was_read():
    document = saved(Split(1024, 512, 32), 0.05)
    psrl.save_certificate(psrl.load_certificate("c.json"), "again.json")
    assert unsealed("again.json") == document
    assert document["split"] == {"steps": 1024, "proposing_steps": 512, "candidates": 32, "added": 0, "scheme": 1}
    del document["split"]["scheme"]
    assert psrl.load_certificate(write("old.json", document | {"format": 1})).split == Split(1024, 512, 32)
