import hashlib
import html
import re
from pathlib import Path

import pytest
from helpers import DATA, STEP_HEADER, unsealed, write

import psrl_pyomo as psrl
from psrl_pyomo.reports.pages import percent

HOSTILE = "<script>alert(1)</script>{{7*7}}"
PROBLEM = {"name": HOSTILE, "start": HOSTILE, "goal": ["g"], "unsafe": ["u"], "p": 0.3, "actions": {HOSTILE: ["go"]}}
SECTIONS = ["The claim", "Verification", "The policy", "Where the risk comes from", "The data", "Assumptions"]


def logged():
    rows = (f"{number},0,{HOSTILE},go,{'g' if number % 10 else 'u'}\n" for number in range(2000))
    return write("log.csv", STEP_HEADER + "".join(rows))


def words(path):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", Path(path).read_text())).split())


@pytest.mark.parametrize(
    ("chance", "shown"), [(0.05, "5%"), (0.0500001, "5.001%"), (1, "100%"), (1.2301e-6, "0.0001231%"), (0, "0%")]
)
def test_a_bound_is_never_rounded_down(chance, shown):
    assert percent(chance) == shown


@pytest.mark.parametrize("evidence", ["intervals", "replay", "episodes"])
def test_the_page_has_every_part_and_keeps_text_as_text(evidence, cli):
    policy = "logged" if evidence == "episodes" else psrl.Policy.from_tables(psrl.load_problem(PROBLEM).task.space, {})
    found = psrl.certify(PROBLEM, policy, logged(), evidence=evidence, assume="fixed-before")
    psrl.save_certificate(found.certificate, "c.json")
    assert cli("report", "c.json", "--out", "case.html")["holds"]
    page, text = Path("case.html").read_text(), words("case.html")
    assert re.findall(r"<h2[^>]*>(.*?)</h2>", page) == [*SECTIONS, "How to verify it again"]
    assert "<script" not in page and HOSTILE in text and not re.search(r'(src|href)="(?!data:|#)', page)
    assert f"at most {percent(found.risk_bound)}" in text
    # Replay keeps the first 256 steps apart, and 26 of those are accidents.
    counted = {"episodes": "Of which failed 200", "intervals": "200 in 2,000 100.0%", "replay": "174 in 1,744 100.0%"}
    assert counted[evidence] in text
    assert evidence == "episodes" or f"the risk is about {'10' if evidence == 'intervals' else '9.98'}%." in text
    assert "stationary: passed" in text and hashlib.sha256(Path("c.json").read_bytes()).hexdigest() in text
    assert "terminations: passed" not in text and "all-episodes: passed" in text
    assert ("markov: passed" in text) == (evidence != "episodes")


@pytest.mark.safety
def test_a_forged_certificate_gets_no_claim(cli):
    psrl.save_certificate(psrl.plan(PROBLEM, logged()).certificate, "c.json")
    write("forged.json", unsealed("c.json") | {"risk_bound": 0.01})
    cli("report", "forged.json", "--out", "forged.html", status=3)
    assert "does NOT hold" in words("forged.html") and "confidence in the data" not in words("forged.html")
    cli("report", "c.json", "--problem", "paper", "--out", "other.html", status=3)
    assert "exists" in cli("report", "c.json", "--out", "other.html", status=2).stderr


@pytest.mark.safety
def test_the_confidence_allows_for_the_choice_between_kinds_of_evidence():
    psrl.save_certificate(psrl.plan(PROBLEM, logged()).certificate, "c.json")
    psrl.report("c.json", "case.html")
    assert psrl.load_certificate("c.json").task.delta < 0.01 and "with 99% confidence" in words("case.html")


@pytest.mark.safety
def test_a_waiver_stands_beside_the_claim():
    rows = (f"{number},0,{HOSTILE},go,{'g' if number > 200 else 'u'}\n" for number in range(2000))
    found = psrl.plan(PROBLEM, write("log.csv", STEP_HEADER + "".join(rows)), assume="stationary")
    psrl.report(found.certificate, "case.html")
    claim, rest = words("case.html").split("Verification")
    assert "waived: stationary" in claim and "stationary: WAIVED" in rest


@pytest.mark.parametrize(("algorithm", "holds"), [("certified", True), ("portfolio", True), ("psrl", None)])
def test_runs(algorithm, holds, cli):
    psrl.learn("second-chance", algorithm, episodes=2000, out="run", figures=False)
    assert cli("report", "run", "--out", "case.html")["holds"] is holds
    text = words("case.html")
    assert Path("case.html").read_text().count("data:image/png") >= 3 and not list(Path("run").glob("*.png"))
    assert ("has no certificate" in text) == (holds is None) and ": passed" not in text


def test_a_certificate_from_before_the_checks_passes_none():
    stored = sorted((DATA / "format-1").rglob("certificate.json"))[0]
    assert psrl.report(stored, "case.html").holds
    assert "markov: could not be checked" in words("case.html") and ": passed" not in words("case.html")
