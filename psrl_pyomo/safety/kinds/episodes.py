"""Evidence from counting a log's episodes. It is about the behaviour that wrote them."""

from functools import partial

from psrl_pyomo.fileio import strict
from psrl_pyomo.mdp import Playable, TableTask
from psrl_pyomo.safety.assumptions import COUNTED, horizon_assumptions
from psrl_pyomo.safety.certificate import Verdict
from psrl_pyomo.safety.episodes.limits import least_bound, sequence_holds
from psrl_pyomo.safety.episodes.verifier import SEQUENCE, EpisodesCertificate, verify_episodes
from psrl_pyomo.safety.growth import growth_by_bound
from psrl_pyomo.safety.kind import Attempt, Document, Evidence, Facts, LoggedData, Request, require_name


class ByEpisodes(Evidence[EpisodesCertificate]):
    name = EpisodesCertificate.evidence
    keys = ("sequence", "episodes", "failures")
    subject = "Under the behaviour that wrote the log"
    method = "Whole episodes were counted. One that was unsafe, or whose fate is unknown, has failed."
    policy_note = (
        "These are the frequencies of the logged actions. The bound is about the behaviour that wrote the log, and "
        "not about a controller that plays this table."
    )

    def obstacle(self, logged: bool) -> str | None:
        return None if logged else "a log's episodes show the risk of the `logged` behaviour, and of no other policy"

    def competes(self, log: LoggedData) -> bool:
        return log.has_episodes

    def prove(self, request: Request) -> Attempt:
        task, log = request.task, request.log
        failed, provenance = log.accepted_episodes(request.assume)
        failures, episodes = int(failed.sum()), len(failed)
        bound = least_bound(sequence_holds, failures, episodes, task.delta)
        found = EpisodesCertificate.of(task, request.policy, bound, log.counts, episodes=episodes, failures=failures)
        growth = partial(growth_by_bound, bound, failures / max(episodes, 1), task.p)
        return Attempt(self.name, bound, growth, found, provenance)

    def verify(self, certificate: EpisodesCertificate) -> Verdict:
        return verify_episodes(certificate)

    def assumptions(self, certificate: EpisodesCertificate) -> list[str]:
        return [*COUNTED, *horizon_assumptions(certificate.task)]

    def read(self, document: Document, task: TableTask, policy: Playable, bound: float) -> EpisodesCertificate:
        require_name(document, "sequence", SEQUENCE)
        episodes, failures = (strict.whole(key, document[key]) for key in ("episodes", "failures"))
        return EpisodesCertificate.of(task, policy, bound, episodes=episodes, failures=failures)

    def write(self, certificate: EpisodesCertificate) -> Document:
        return {"sequence": SEQUENCE, "episodes": certificate.episodes, "failures": certificate.failures}

    def facts(self, certificate: EpisodesCertificate) -> Facts:
        return [("Episodes", f"{certificate.episodes:,}"), ("Of which failed", f"{certificate.failures:,}")]
