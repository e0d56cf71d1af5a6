"""The kinds of evidence by name. Each has one verifier."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from psrl_pyomo.mdp.task import Task
from psrl_pyomo.safety.assumptions import UNSEEN, markov_assumptions
from psrl_pyomo.safety.certificate import Certificate, Verdict
from psrl_pyomo.safety.intervals.verifier import verify_intervals


@dataclass(frozen=True)
class EvidenceKind:
    verify: Callable[[Any], Verdict]
    assumptions: Callable[[Task], list[str]]


EVIDENCE = {"intervals": EvidenceKind(verify_intervals, markov_assumptions)}


def verify_certificate(certificate: Certificate) -> Verdict:
    kind, stated = EVIDENCE[certificate.evidence], certificate.stated_assumptions
    verdict = kind.verify(certificate)
    if verdict.holds and stated is not None:
        missing = [line for line in kind.assumptions(certificate.task) if line not in stated]
        if missing:
            verdict = Verdict(False, verdict.risk_bound, f"its `assumptions` leave out {missing[0]!r}")
    return replace(verdict, waived=certificate.provenance.waived, unchecked=certificate.provenance.unchecked)


def assumptions(certificate: Certificate) -> list[str]:
    return [*EVIDENCE[certificate.evidence].assumptions(certificate.task), *UNSEEN, *certificate.provenance.notes]
