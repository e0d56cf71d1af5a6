"""The kinds of evidence by name. Each has one verifier."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from psrl_pyomo.mdp.task import Task
from psrl_pyomo.safety.assumptions import markov_assumptions
from psrl_pyomo.safety.certificate import Certificate, Verdict
from psrl_pyomo.safety.intervals.verifier import verify_intervals


@dataclass(frozen=True)
class EvidenceKind:
    verify: Callable[[Any], Verdict]
    assumptions: Callable[[Task], list[str]]


EVIDENCE = {"intervals": EvidenceKind(verify_intervals, markov_assumptions)}


def verify_certificate(certificate: Certificate) -> Verdict:
    return EVIDENCE[certificate.evidence].verify(certificate)


def assumptions(certificate: Certificate) -> list[str]:
    return EVIDENCE[certificate.evidence].assumptions(certificate.task)
