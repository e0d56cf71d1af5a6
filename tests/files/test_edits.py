"""What a careless edit, or a swapped file, does to a certificate."""

import hashlib
import json
from copy import deepcopy
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, write
from small_problems import DASH, plant

import psrl_pyomo as psrl
from psrl_pyomo.files.functions import callable_content, function_key, reference_of
from psrl_pyomo.mdp.task import SystemTask
from psrl_pyomo.proofs.assumptions import horizon_assumptions

pytestmark = pytest.mark.safety
EDITS = {
    "an arm's table": lambda c: c["policy"]["arms"][0].update(policy={"steps": [{"before": [["s", "dash", 1.0]]}] * 2}),
    "goal and unsafe": lambda c: c["problem"].update(goal=["u"], unsafe=["g"]),
    "a larger p": lambda c: c.update(p=0.9),
    "no totals": lambda c: c.pop("totals"),
}
DELETIONS = {
    "failures": lambda c: c["proofs"][0].pop("failures"),
    "horizon": lambda c: c["problem"].pop("horizon"),
    "waived": lambda c: c.pop("waived"),
}


@pytest.fixture(scope="module")
def text(tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    psrl.learn(DASH | {"horizon": 2}, "portfolio", episodes=300, out=out, figures=False, arm_limit=0.1)
    return (out / "certificate.json").read_text()


def holds(document):
    try:
        return psrl.verify(write("c.json", document)).holds
    except psrl.InputError:
        return False


@pytest.mark.parametrize("edit", [*EDITS.values(), *DELETIONS.values(), lambda c: c.pop("checksum")])
def test_any_edit_of_a_new_certificate_shows(edit, text):
    assert holds(document := json.loads(text))
    edit(document)
    assert not holds(document)


def test_an_edit_is_not_made_good_by_saving_again(text):
    with pytest.raises(psrl.InputError, match="changed after"):
        psrl.save_certificate(psrl.load_certificate(write("c.json", json.loads(text) | {"p": 0.9})), "again.json")


@pytest.mark.parametrize("edit", DELETIONS.values(), ids=DELETIONS)
def test_an_older_certificate_needs_its_keys_too(edit):
    document = json.loads((DATA / "release-2" / "runs" / "system" / "certificate.json").read_text())
    document["problem"]["horizon"] = 50
    document["assumptions"] += horizon_assumptions(SystemTask("line", 0.2, horizon=50))
    assert holds(document)
    edit(document)
    assert not holds(document)


def test_a_file_that_the_code_reads_cannot_be_swapped(monkeypatch):
    write("weights.bin", "0")
    write("net.py", "def act(observation): return int(open('weights.bin').read())\n")
    problem = plant(baseline="net.py:act", depends=["weights.bin"])
    run = psrl.learn(problem, episodes=300, out="run", figures=False)
    assert psrl.verify("run", problem).holds and psrl.open_run("run").policy.controller().act([0] * 7) == 0
    assert run.certificate.provenance.sources["weights.bin"] == hashlib.sha256(b"0").hexdigest()
    write("weights.bin", "1")
    monkeypatch.setattr("psrl_pyomo.files.sources._loaded", {})  # As in a new program.
    assert not psrl.verify("run", problem).holds
    for use in (
        lambda: psrl.load_policy("run", problem),
        lambda: psrl.learn(problem, episodes=400, out="run", resume=True),
    ):
        with pytest.raises(psrl.InputError, match="has changed|another"):
            use()


def test_a_certificate_is_about_the_environment_as_its_file_was():
    write("own.py", "def act(observation): return 0\n")
    run = psrl.learn(plant(baseline="own.py:act"), episodes=300)
    assert (
        "plant.py is not the file" in psrl.verify(run, plant("info = {'unsafe': True}", baseline="own.py:act")).reason
    )


def test_a_callables_fingerprint_goes_by_its_text():
    def act(observation, *, gain=1):
        return 0

    def mark():
        return function_key(psrl.load_problem(plant(baseline=act)), act)[1]

    first = mark()
    stored = {"function": reference_of(act), "fingerprint": first}
    assert psrl.load_policy(stored, plant(baseline=act)).function is act
    act.__code__ = act.__code__.replace(co_consts=(*act.__code__.co_consts, "as another Python might compile it"))
    assert mark() == first
    act.__kwdefaults__["gain"] = 2
    assert mark() != first


def slowly(self):
    return 0


def rashly(self):
    return 1


def agent_class(predict, gain):
    return type("Agent", (), {"predict": predict, "gain": gain})


@pytest.mark.parametrize(
    ("held", "other"),
    [
        ({"x": 1}, {"y": 1}),
        ({1, 2}, {1, 3}),
        (frozenset("a"), frozenset("b")),
        (b"a", b"b"),
        (range(2), range(3)),
        (min, max),
        ({1: 0}.get, {1: 1}.get),
        (pd.Series([0.0, 1.0]), pd.Series([1.0, 1.0])),
        (agent_class(lambda self: 0, 1), agent_class(lambda self: 0, 2)),
        (agent_class(slowly, 1)(), agent_class(rashly, 1)()),
        (SimpleNamespace(low=1), SimpleNamespace(high=1)),
        (np.zeros((1, 2)), np.zeros((2, 1))),
        (np.array(["a"], dtype=object), np.array(["b"], dtype=object)),
    ],
)
def test_callables_that_hold_different_tables_have_different_fingerprints(held, other):
    def mark(table):
        def act(observation):
            return int(observation in table)

        return function_key(psrl.load_problem(plant(baseline=act)), act)[1]

    assert mark(held) == mark(deepcopy(held)) != mark(other)


def test_the_order_of_keys_counts_only_where_their_values_differ():
    """Keys that come from a set have another order in each process, and the first rule that fits may win."""
    assert callable_content({"a": 1, "b": 1}) == callable_content({"b": 1, "a": 1})
    assert callable_content({"a": 1, "b": 2}) != callable_content({"b": 2, "a": 1})
