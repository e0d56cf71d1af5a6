import re
import subprocess
import sys
from dataclasses import replace

import pytest
from helpers import MANY, ROOT, sampled, shipped, unsealed, without_model, write

import psrl_pyomo as psrl


@pytest.fixture
def certificate(cli):
    cli("plan", write("task.json", without_model(shipped("paper"))), "--log", MANY, "--certificate", "c.json")
    return unsealed("c.json")


def set_count(document, move, count):
    document["counts"] = [row for row in document["counts"] if row[:3] != move] + [[*move, count]]


def set_row(document, state, rows):
    document["policy"]["before"] = [row for row in document["policy"]["before"] if row[0] != state] + rows


TAMPERING = {
    "riskier policy": (lambda c: set_row(c, "2", [["2", "1", 1.0]]), "2"),
    "row short of 1": (lambda c: set_row(c, "3", [["3", "1", 0.5]]), "3"),
    "row left out": (lambda c: set_row(c, "3", []), "3"),
    "negative weight": (lambda c: set_row(c, "3", [["3", "1", -1], ["3", "2", 2]]), "3"),
    "more accidents": (lambda c: set_count(c, ["3", "1", "4"], 45000), "3"),
    "less data": (lambda c: set_count(c, ["2", "2", "5"], 100), "2"),
    "lower W": (lambda c: c["W"].update({"3": c["W"]["3"] - 1e-8}), "3"),
    "W of NaN": (lambda c: c["W"].update({"2": float("nan")}), "2"),
    "negative W": (lambda c: c["W"].update({"1": -1}), "1"),
    "W left out": (lambda c: c["W"].pop("2"), "2"),
    "lower bound": (lambda c: c.update(risk_bound=c["risk_bound"] - 1e-12), "1"),
    "bound of NaN": (lambda c: c.update(risk_bound=float("nan")), "1"),
    "smaller delta": (lambda c: c.update(delta=0.001), "1"),
    "another start": (lambda c: c["problem"].update(start="3"), "3"),
    "smaller p": (lambda c: c.update(p=0.4), None),
}


@pytest.mark.parametrize("name", TAMPERING)
def test_a_changed_certificate_is_refused_naming_the_state(name, certificate, cli):
    assert cli("verify", "c.json")["holds"]
    change, state = TAMPERING[name]
    change(certificate)
    verdict = cli("verify", write("changed.json", certificate), status=3)
    assert (verdict["holds"], verdict["state"]) == (False, state)


def test_a_certificate_with_impossible_counts_is_bad_input(certificate, cli):
    certificate["problem"]["support"] = [["3", "1", "5"]]
    assert "outside `support`" in cli("verify", write("changed.json", certificate), status=2).stderr
    del certificate["problem"]["support"]
    certificate["counts"].append(certificate["counts"][0])
    assert "listed twice" in cli("verify", write("changed.json", certificate), status=2).stderr


def test_verifying_loads_only_the_files_that_the_manual_lists_for_an_auditor(certificate):
    code = "import sys, psrl_pyomo; assert psrl_pyomo.verify('c.json').holds; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"pyomo", "highspy", "clarabel", "pydantic"} & set(loaded)
    files = {"/".join(name.split(".")[1:]) + ".py" for name in loaded if name.startswith("psrl_pyomo.")}
    section = (ROOT / "docs" / "proofs.md").read_text().split("## What an auditor reads")[1].split("\n## ")[0]
    assert {file for file in files if (ROOT / "psrl_pyomo" / file).exists()} == set(re.findall(r"`(\S+\.py)`", section))
    assert any("Markov" in line for line in certificate["assumptions"])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda c: c.update(p="50%"), "`p` has '50%'"),
        (lambda c: c["problem"].update(transitions=[]), "unknown key 'transitions'"),
        (lambda c: c["problem"].update(start={"1": 0.333, "2": 0.333, "3": 0.333}), "sum to 0.999"),
        (lambda c: set_count(c, ["3.0", "1", "4"], 1), "unknown state '3.0'"),
        (lambda c: set_count(c, ["3", "1", "4"], 0.5), "whole number"),
        (lambda c: set_count(c, ["3", "1", "4"], True), "`counts` has True"),
        (lambda c: c.update(evidence="hearsay"), "unknown evidence 'hearsay'"),
        (lambda c: c.pop("W"), "'W' is missing"),
    ],
)
def test_a_certificate_is_read_as_written_and_nothing_is_guessed(change, cause, certificate, cli):
    change(certificate)
    assert cause in cli("verify", write("changed.json", certificate), status=2).stderr


@pytest.mark.safety
def test_verify_can_hold_a_certificate_to_the_problem(cli):
    cli("plan", "paper", "--log", MANY, "--certificate", "c.json")
    assert cli("verify", "c.json", "--problem", "paper")["holds"]
    forged = unsealed("c.json") | {"counts": []}
    forged["problem"]["support"] = [[x, a, "5"] for x in "123" for a in "12"]
    assert cli("verify", write("forged.json", forged))["pairs_with_support"] == 6
    assert "support" in cli("verify", "forged.json", "--problem", "paper", status=3)["reason"]
    forged["policy"]["after"][0][2] = -7
    assert "`after`" in cli("verify", write("forged.json", forged), status=3)["reason"]


@pytest.mark.safety
def test_a_certificate_for_the_dry_lake_does_not_hold_on_the_slippery_one():
    dry = psrl.import_problem("gymnasium:FrozenLake-v1", env_args={"is_slippery": False})
    slippery = psrl.import_problem("gymnasium:FrozenLake-v1")
    psrl.save_certificate(psrl.plan(dry, sampled(dry, 10**4)).certificate, "c.json")
    assert psrl.verify("c.json", dry).holds
    assert "`environment`" in psrl.verify("c.json", replace(slippery, dynamics=None)).reason
    assert "own model its policy has risk 0.9" in psrl.verify("c.json", replace(slippery, environment=None)).reason


@pytest.mark.safety
def test_a_certificate_cannot_drop_an_assumption(certificate):
    assert "`assumptions`" in psrl.verify("c.json", shipped("paper", states_from_log=True)).reason
    del certificate["assumptions"][0]
    assert "leave out 'The process is Markov" in psrl.verify(write("changed.json", certificate)).reason
