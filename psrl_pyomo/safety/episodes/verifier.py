"""The check of a certificate of the kind `episodes`: a bound on the behaviour that wrote a log, by counting."""

from dataclasses import dataclass
from typing import ClassVar

from psrl_pyomo.safety.certificate import LOGGED_BEHAVIOUR, Certificate, Verdict
from psrl_pyomo.safety.episodes.limits import sequence_holds
from psrl_pyomo.safety.shares import delta_of_each

SEQUENCE = "uniform-mixture"


@dataclass(frozen=True, kw_only=True, repr=False)
class EpisodesCertificate(Certificate):
    """`policy` only shows that behaviour's action frequencies. The bound is not about it."""

    evidence: ClassVar[str] = "episodes"
    claim: ClassVar[str] = LOGGED_BEHAVIOUR

    episodes: int
    failures: int
    limit_failures: tuple[int, ...] = ()


def verify_episodes(certificate: EpisodesCertificate) -> Verdict:
    task, episodes = certificate.task, certificate.episodes
    if len(certificate.limit_failures) != len(certificate.limit_bounds):
        return Verdict(False, certificate.risk_bound, "it needs the failures of each limit")
    delta = delta_of_each(task) if certificate.limit_bounds else task.delta
    counted = (certificate.failures, *certificate.limit_failures), (certificate.risk_bound, *certificate.limit_bounds)
    for failures, bound in zip(*counted, strict=True):
        if not (0 <= failures <= episodes and sequence_holds(failures, episodes, bound, delta)):
            reason = f"{failures:,} failures in {episodes:,} episodes do not prove the bound {bound:.12g}"
            return Verdict(False, certificate.risk_bound, reason)
    return certificate.verdict_on_limit()
