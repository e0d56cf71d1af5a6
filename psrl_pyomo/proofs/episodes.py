"""Evidence by episodes: bound the risk of the behaviour that wrote a log, by counting its failures."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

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
)
from psrl_pyomo.proofs.failures import SEQUENCE, FailureTest, failures_document, read_failures, sequence_holds
from psrl_pyomo.proofs.shares import delta_of_each


@dataclass(frozen=True, kw_only=True, repr=False)
class EpisodesCertificate(Certificate):
    """`policy` only shows that behaviour's action frequencies. The bound is not about it."""

    evidence: ClassVar[str] = "episodes"
    claim: ClassVar[str] = LOGGED_BEHAVIOUR

    episodes: int
    failures: int
    limit_failures: tuple[int, ...] = ()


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
        test, episodes = FailureTest(sequence_holds, delta_of_each(task)), len(failed[0])
        failures, *further = (int(own.sum()) for own in failed)
        bound, *bounds = (test.bound(own, episodes) for own in (failures, *further))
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
        if len(certificate.limit_failures) != len(certificate.limit_bounds):
            return Verdict(False, certificate.risk_bound, "it needs the failures of each limit")
        task, failures = certificate.task, (certificate.failures, *certificate.limit_failures)
        delta = delta_of_each(task) if certificate.limit_bounds else task.delta
        if reason := FailureTest(sequence_holds, delta).fault(certificate, failures, certificate.episodes):
            return Verdict(False, certificate.risk_bound, reason)
        return certificate.verdict_on_limit()

    def assumptions(self, certificate: EpisodesCertificate) -> list[str]:
        return [*COUNTED, *horizon_assumptions(certificate.task)]

    def read(self, document: Document, task: TableTask, policy: Playable, bound: float) -> EpisodesCertificate:
        episodes, counted = read_failures(document, task, SEQUENCE)
        failures, further = counted[0], counted[1:]
        return EpisodesCertificate.of(task, policy, bound, episodes=episodes, failures=failures, limit_failures=further)

    def write(self, certificate: EpisodesCertificate) -> Document:
        failures = (certificate.failures, *certificate.limit_failures)
        document = failures_document(certificate, SEQUENCE, failures, certificate.episodes)
        if not certificate.limit_failures:
            del document["limit_failures"]
        return document

    def facts(self, certificate: EpisodesCertificate) -> Facts:
        return [("Episodes", f"{certificate.episodes:,}"), ("Of which failed", f"{certificate.failures:,}")]
