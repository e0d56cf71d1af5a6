"""What holds for each kind of evidence in the registry."""

import html
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pytest
from helpers import STEP_HEADER, unsealed, write
from small_problems import DASH

import psrl_pyomo as psrl
from psrl_pyomo.mdp.system_policies import FunctionPolicy
from psrl_pyomo.proofs.registry import EVIDENCE

pytestmark = pytest.mark.safety
STEPS = ["walk,g"] * 8 + ["dash,g", "dash,u"]
RISK = 0.1  # Of the policy that wrote the log.
PROBLEM = DASH | {"p": 0.2, "baseline": [["s", "walk", 0.8], ["s", "dash", 0.2]]}


@pytest.fixture(scope="module", params=EVIDENCE)
def certificate(request, tmp_path_factory):
    rows = "".join(f"{number},0,s,{step}\n" for number, step in enumerate(STEPS * 200))
    log, kind = write(tmp_path_factory.mktemp("kind") / "log.csv", STEP_HEADER + rows), EVIDENCE[request.param]
    for policy in ("baseline", "logged"):
        if kind.obstacle(policy == "logged") is None:
            return psrl.certify(PROBLEM, policy, log, evidence=kind.name, assume="fixed-before").certificate
    if kind.brings_policy:
        return psrl.certify(PROBLEM, "baseline").certificate
    return psrl.learn(PROBLEM, "portfolio", episodes=1000).certificate


def stored(certificate):
    psrl.save_certificate(certificate, "c.json", overwrite=True)
    return unsealed("c.json")


def test_its_bound_is_above_the_risk_and_no_lower_one_passes(certificate):
    assert RISK <= psrl.evaluate(PROBLEM, certificate).risk + 1e-12 < certificate.risk_bound <= 0.2
    verdict = psrl.verify(certificate, PROBLEM)
    assert (verdict.holds, verdict.evidence) == (True, certificate.evidence)
    assert not psrl.verify(replace(certificate, risk_bound=certificate.risk_bound * 0.999)).holds
    for change in ({"p": certificate.risk_bound * 0.999}, {"delta": 1e-4}):
        assert not psrl.verify(replace(certificate, task=replace(certificate.task, **change))).holds


def test_it_is_stored_whole_and_needs_each_key_and_assumption(certificate):
    document, kind = stored(certificate), EVIDENCE[certificate.evidence]
    assert stored(psrl.load_certificate("c.json")) == document
    for key in kind.keys:
        with pytest.raises(psrl.InputError, match=f"'{key}' is missing"):
            psrl.verify(write("c.json", {name: value for name, value in document.items() if name != key}))
    assert kind.assumptions(certificate)
    for sentence in kind.assumptions(certificate):
        rest = [other for other in document["assumptions"] if other != sentence]
        assert "leave out" in psrl.verify(write("c.json", document | {"assumptions": rest})).reason


def test_it_is_about_a_function_only_if_it_says_so(certificate):
    function = FunctionPolicy("own.py:act", "0")
    if EVIDENCE[certificate.evidence].brings_policy:
        assert psrl.verify(replace(certificate, policy=function)).holds
        return
    assert not psrl.verify(replace(certificate, policy=function)).holds
    with suppress(psrl.InputError):
        assert not psrl.verify(write("c.json", stored(certificate) | {"policy": function.document()})).holds


def test_its_safety_case_has_its_words(certificate):
    psrl.report(certificate, "case.html")
    page, kind = " ".join(html.unescape(Path("case.html").read_text()).split()), EVIDENCE[certificate.evidence]
    assert all(words in page for words in (kind.subject, kind.method, *dict(kind.facts(certificate))))
