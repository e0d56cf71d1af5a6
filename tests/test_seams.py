"""A kind of evidence, a proposer and a route, each written as CONTRIBUTING says and added to its registry alone."""

from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np
from helpers import MANY, STEP_HEADER, write
from pytest import approx
from small_problems import DASH, line

import psrl_pyomo as psrl
from psrl_pyomo.learners.portfolio import planner as proposers
from psrl_pyomo.learners.portfolio.arms import Suggestion
from psrl_pyomo.learners.portfolio.proposing import ArmProposer
from psrl_pyomo.mdp.system_policies import CellPolicy, Grid
from psrl_pyomo.mdp.table_policies import mean_table
from psrl_pyomo.planning.routes import ROUTES, Route
from psrl_pyomo.proofs.certificate import Attempt, Certificate, Evidence, Verdict
from psrl_pyomo.proofs.registry import EVIDENCE


@dataclass(frozen=True, kw_only=True, repr=False)
class BySupport(Certificate):
    evidence: ClassVar[str] = "support"


class NoWayIn(Evidence):
    """If the policy plays only pairs whose declared support has no unsafe state, its risk is 0."""

    name, keys, on_request, method = "support", (), True, "No move that it plays can be unsafe."

    def prove(self, request):
        return Attempt(self.name, 1e-9, lambda: None, BySupport.of(request.task, request.policy, 1e-9))

    def verify(self, certificate):
        support, played = certificate.task.support, mean_table(certificate.policy).before > 0
        if not support.named[played].all() or played[support.pair[support.space.unsafe[support.target]]].any():
            return Verdict(False, certificate.risk_bound, "it may step into an unsafe state")
        return certificate.verdict_on_limit()

    def assumptions(self, certificate):
        return ["The support is complete."]

    def read(self, document, task, policy, bound):
        return BySupport.of(task, policy, bound)

    def write(self, certificate):
        return {}

    def facts(self, certificate):
        return []


class AlwaysOne(ArmProposer):
    name, serves, growth = "always one", psrl.SystemTask, 100

    def __init__(self, task, settings, solves):
        self._arm = CellPolicy(Grid((0.0,), (1.0,), (1,)), np.array([1]), task.system.actions, task.baseline)

    def propose(self, counts, arms):
        return [Suggestion(self._arm, 4.0, 0.0)]


class Counted(Route):
    name, proposals = "counted", 0

    def propose(self, *given):
        self.proposals += 1
        return super().propose(*given)


def test_a_kind_of_evidence(monkeypatch, cli):
    monkeypatch.setitem(EVIDENCE, "support", NoWayIn())
    problem = write("dash.json", DASH | {"support": [["s", "walk", "g"]]})
    flags = "--evidence", "support", "--log", write("log.csv", STEP_HEADER + "1,0,s,walk,g\n")
    assert cli("certify", problem, "baseline", *flags, "--certificate", "c.json")["risk_bound"] == 1e-9
    assert cli("verify", "c.json", "--problem", problem)["evidence"] == "support"
    assert cli("report", "c.json", "--out", "case.html")["holds"] and NoWayIn.method in Path("case.html").read_text()
    assert psrl.Monitor("c.json").tell([("s", "dash", "g")]).alarm
    assert psrl.certify(problem, psrl.solve(DASH), "log.csv", evidence="support").status == "uncertified"


def test_a_proposer(monkeypatch):
    monkeypatch.setattr(proposers, "PROPOSERS", [AlwaysOne, *proposers.PROPOSERS])
    run = psrl.learn(line(), episodes=600)
    assert run.summary["cost_change"]["last"]["mean_cost"] == 4 and psrl.verify(run.certificate).holds


def test_a_route(monkeypatch, cli):
    monkeypatch.setitem(ROUTES, "counted", Counted())
    assert cli("plan", "paper", "--log", MANY, "--route", "counted")["status"] == "certified"
    solved = cli("solve", "second-chance", "--route", "counted")
    assert solved["route"] == cli("learn", "paper", "--episodes", 5, "--route", "counted")["route"] == "counted"
    assert ROUTES["counted"].proposals > 0 and solved["cost"] == approx(0.8)
