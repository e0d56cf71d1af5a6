"""The kinds of evidence by name. Each has one verifier."""

import math
from dataclasses import replace

from psrl_pyomo.safety.assumptions import STOPS_AFTER, horizon_assumptions
from psrl_pyomo.safety.certificate import Certificate, Verdict
from psrl_pyomo.safety.kind import Evidence
from psrl_pyomo.safety.kinds.episodes import ByEpisodes
from psrl_pyomo.safety.kinds.intervals import ByIntervals
from psrl_pyomo.safety.kinds.portfolio import ByArms
from psrl_pyomo.safety.kinds.replay import ByReplay
from psrl_pyomo.safety.kinds.trials import ByTrials

KINDS: list[Evidence] = [
    ByIntervals(),  # "best" is the first that applies.
    ByEpisodes(),
    ByReplay(),
    ByArms(),
    ByTrials(),
]
EVIDENCE = {kind.name: kind for kind in KINDS}


def verify_certificate(certificate: Certificate) -> Verdict:
    kind, bounds = EVIDENCE[certificate.evidence], certificate.named_limit_bounds()
    fault = _fault(kind, certificate)
    verdict = Verdict(False, certificate.risk_bound, fault) if fault else kind.verify(certificate)
    if verdict.holds and (edit := _edit(kind, certificate)):
        verdict = Verdict(False, verdict.risk_bound, edit)
    return replace(
        verdict,
        limit_bounds=bounds,
        unproved=tuple(limit.name for limit in certificate.task.limits if limit.name not in bounds),
        waived=certificate.provenance.waived,
        unchecked=certificate.provenance.unchecked,
        evidence=kind.name,
    )


def _fault(kind: Evidence, certificate: Certificate) -> str | None:
    stated, wanted = len(certificate.limit_bounds), len(certificate.task.limits) if kind.proves_limits else 0
    if stated != wanted and (stated or not kind.may_omit_limits):
        return "its `limit_bounds` do not fit its limits and its evidence"
    if (name := certificate.broken_limit()) is not None:
        return f"the bound on {name!r} is above that limit"
    return kind.misfit(certificate.task, certificate.policy)


def _edit(kind: Evidence, certificate: Certificate) -> str | None:
    """A sign that its file was changed, though the proof still goes through."""
    stated = certificate.stated_assumptions
    if stated is not None and (missing := [one for one in kind.assumptions(certificate) if one not in stated]):
        return f"its `assumptions` leave out {missing[0]!r}"
    if certificate.task.horizon is None and any(one.startswith(STOPS_AFTER) for one in stated or ()):
        return "its `assumptions` speak of a horizon, and its problem has none"
    return "it was changed after it was written, as its checksum shows" if certificate.intact is False else None


def assumptions(certificate: Certificate) -> list[str]:
    kind = EVIDENCE[certificate.evidence]
    return [*kind.assumptions(certificate), *kind.unseen, *certificate.provenance.notes]


def verified(certificate: Certificate) -> Certificate:
    """The certificate, once the verifier has passed its bound, whether or not that is below p."""
    limits = tuple(replace(limit, p=1.0) for limit in certificate.task.limits)
    verdict = verify_certificate(replace(certificate, task=replace(certificate.task, p=1.0, limits=limits)))
    if verdict.holds:
        return certificate
    return replace(certificate, risk_bound=1.0, limit_bounds=(1.0,) * len(certificate.limit_bounds))


def covered_steps(certificate: Certificate) -> float:
    """Some proofs hold for every step, even where the problem has a horizon."""
    limited = set(horizon_assumptions(certificate.task)).intersection(assumptions(certificate))
    return certificate.task.horizon if limited and certificate.task.horizon else math.inf
