"""Evidence from counting a log's episodes. It is about the behaviour that wrote them."""

from functools import partial

from psrl_pyomo.fileio import strict
from psrl_pyomo.mdp import Playable, TableTask
from psrl_pyomo.safety.assumptions import COUNTED, horizon_assumptions
from psrl_pyomo.safety.certificate import Verdict
from psrl_pyomo.safety.episodes.limits import least_bound, sequence_holds
from psrl_pyomo.safety.episodes.verifier import SEQUENCE, EpisodesCertificate, verify_episodes
from psrl_pyomo.safety.growth import growth_by_bound
from psrl_pyomo.safety.kind import Attempt, Document, Evidence, Facts, Request, require_name
from psrl_pyomo.safety.shares import delta_of_each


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
