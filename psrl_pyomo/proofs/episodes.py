"""The check of a certificate of the kind `episodes`: a bound on the behaviour that wrote a log, by counting."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from psrl_pyomo import strict
from psrl_pyomo.mdp.playable import Playable
from psrl_pyomo.mdp.task import TableTask
from psrl_pyomo.proofs.assumptions import COUNTED, horizon_assumptions
from psrl_pyomo.proofs.certificate import (
    LOGGED_BEHAVIOUR,
    Attempt,
    Certificate,
    Document,
    Evidence,
    Facts,
    Request,
    Verdict,
    growth_by_bound,
    require_name,
)
from psrl_pyomo.proofs.confidence import least_bound, sequence_holds
from psrl_pyomo.proofs.shares import delta_of_each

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


class ByEpisodes(Evidence[EpisodesCertificate]):
    name = EpisodesCertificate.evidence
    keys = ("sequence", "episodes", "failures")
    optional_keys = ("limit_failures",)
    proves_limits = may_omit_limits = True
    subject = "Under the behaviour that wrote the log"
    method = "Whole episodes were counted. One that was unsafe, or whose fate is unknown, has failed."
    policy_note = (
        "These are the frequencies of the logged actions. The bound is about the behaviour that wrote the log, and "
        "not about a controller that plays this table."
    )

    def obstacle(self, logged: bool) -> str | None:
        return None if logged else "a log's episodes show the risk of the `logged` behaviour, and of no other policy"

    def prove(self, request: Request) -> Attempt:
        task, log = request.task, request.log
        failed, provenance = log.accepted_episodes(request.assume)
        episodes, (failures, *further) = len(failed[0]), [int(own.sum()) for own in failed]
        bound, *bounds = (
            least_bound(sequence_holds, own, episodes, delta_of_each(task)) for own in (failures, *further)
        )
        found = EpisodesCertificate.of(
            task,
            request.policy,
            bound,
            log.counts,
            episodes=episodes,
            failures=failures,
            limit_failures=tuple(further),
            limit_bounds=tuple(bounds),
        )
        growth = partial(growth_by_bound, bound, failures / max(episodes, 1), task.p)
        return Attempt(self.name, bound, growth, found, provenance)

    def verify(self, certificate: EpisodesCertificate) -> Verdict:
        return verify_episodes(certificate)

    def assumptions(self, certificate: EpisodesCertificate) -> list[str]:
        return [*COUNTED, *horizon_assumptions(certificate.task)]

    def read(self, document: Document, task: TableTask, policy: Playable, bound: float) -> EpisodesCertificate:
        require_name(document, "sequence", SEQUENCE)
        episodes, failures = (strict.whole(key, document[key]) for key in ("episodes", "failures"))
        names = [limit.name for limit in task.limits] if "limit_failures" in document else []
        given = strict.keys("`limit_failures`", document.get("limit_failures", {}), names)
        further = tuple(strict.whole("limit_failures", given[name]) for name in names)
        return EpisodesCertificate.of(task, policy, bound, episodes=episodes, failures=failures, limit_failures=further)

    def write(self, certificate: EpisodesCertificate) -> Document:
        document = {"sequence": SEQUENCE, "episodes": certificate.episodes, "failures": certificate.failures}
        further = dict(zip(certificate.named_limit_bounds(), certificate.limit_failures, strict=True))
        return document | ({"limit_failures": further} if further else {})

    def facts(self, certificate: EpisodesCertificate) -> Facts:
        return [("Episodes", f"{certificate.episodes:,}"), ("Of which failed", f"{certificate.failures:,}")]
