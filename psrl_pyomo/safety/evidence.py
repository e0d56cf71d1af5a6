"""The kinds of evidence by name. Each has one verifier."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from psrl_pyomo.safety.assumptions import (
    COUNTED,
    FIXED_BEFORE,
    OWN_ENDS,
    PORTFOLIO,
    PROPOSED_APART,
    REPLAYED,
    UNSEEN,
    horizon_assumptions,
    markov_assumptions,
)
from psrl_pyomo.safety.certificate import Certificate, Verdict
from psrl_pyomo.safety.episodes.verifier import verify_episodes
from psrl_pyomo.safety.intervals.verifier import verify_intervals
from psrl_pyomo.safety.portfolio import PortfolioCertificate, verify_portfolio
from psrl_pyomo.safety.replay import ReplayCertificate, verify_replay


@dataclass(frozen=True)
class EvidenceKind:
    """A stored certificate must state its `assumptions`. The `unseen` ones are only added when they are shown."""

    verify: Callable[[Any], Verdict]
    assumptions: Callable[[Any], list[str]]
    unseen: tuple[str, ...] = ()
    proves_limits: bool = False


def _replay_assumptions(certificate: ReplayCertificate) -> list[str]:
    return [
        *markov_assumptions(certificate.task),
        *REPLAYED,
        FIXED_BEFORE if certificate.split is None else PROPOSED_APART,
    ]


def _portfolio_assumptions(certificate: PortfolioCertificate) -> list[str]:
    by_intervals = any(proof.w is not None for proof in certificate.proofs)
    return [
        *PORTFOLIO,
        *horizon_assumptions(certificate.task),
        *[OWN_ENDS] * (not certificate.task.has_states),
        *markov_assumptions(certificate.task) * by_intervals,
    ]


EVIDENCE = {
    "intervals": EvidenceKind(verify_intervals, lambda certificate: markov_assumptions(certificate.task), UNSEEN),
    "replay": EvidenceKind(verify_replay, _replay_assumptions, UNSEEN, proves_limits=True),
    "episodes": EvidenceKind(verify_episodes, lambda certificate: [*COUNTED, *horizon_assumptions(certificate.task)]),
    "portfolio": EvidenceKind(verify_portfolio, _portfolio_assumptions, proves_limits=True),
}


def verify_certificate(certificate: Certificate) -> Verdict:
    kind, stated, provenance = EVIDENCE[certificate.evidence], certificate.stated_assumptions, certificate.provenance
    limits, bounds = certificate.task.limits, certificate.named_limit_bounds()
    if len(certificate.limit_bounds) != len(limits) * kind.proves_limits:
        verdict = Verdict(False, certificate.risk_bound, "its `limit_bounds` do not fit its limits and its evidence")
    elif (name := certificate.broken_limit()) is not None:
        verdict = Verdict(False, certificate.risk_bound, f"the bound on {name!r} is above that limit")
    else:
        verdict = kind.verify(certificate)
    verdict = replace(
        verdict, limit_bounds=bounds, unproved=tuple(one.name for one in limits if one.name not in bounds)
    )
    if (
        verdict.holds
        and stated is not None
        and (missing := [a for a in kind.assumptions(certificate) if a not in stated])
    ):
        verdict = Verdict(False, verdict.risk_bound, f"its `assumptions` leave out {missing[0]!r}")
    return replace(verdict, waived=provenance.waived, unchecked=provenance.unchecked, evidence=certificate.evidence)


def assumptions(certificate: Certificate) -> list[str]:
    kind = EVIDENCE[certificate.evidence]
    return [*kind.assumptions(certificate), *kind.unseen, *certificate.provenance.notes]


def verified(certificate: Certificate) -> Certificate:
    """The certificate, once the verifier has passed its bound, whether or not that is below p."""
    limits = tuple(replace(limit, p=1.0) for limit in certificate.task.limits)
    verdict = verify_certificate(replace(certificate, task=replace(certificate.task, p=1.0, limits=limits)))
    return (
        certificate
        if verdict.holds
        else replace(certificate, risk_bound=1.0, limit_bounds=(1.0,) * len(certificate.limit_bounds))
    )
