"""Evidence from playing a given policy on a simulator, episode by episode."""

from psrl_pyomo.fileio import strict
from psrl_pyomo.mdp import Playable, Task
from psrl_pyomo.safety.assumptions import FAIR_TRIALS, ONE_DRAW, TRIALS, ending_assumptions
from psrl_pyomo.safety.certificate import Verdict
from psrl_pyomo.safety.kind import Document, Evidence, Facts, require_name
from psrl_pyomo.safety.trials import SEQUENCE, TrialsCertificate, verify_trials


class ByTrials(Evidence[TrialsCertificate]):
    name = TrialsCertificate.evidence
    keys = ("sequence", "episodes", "failures", "limit_failures", "accidents", "mean_cost", "seed")
    proves_limits = True
    brings_policy = True
    subject = "Under this policy, in the simulator"
    method = "It was played on fresh episodes. One that was unsafe, was cut short, hung or raised an error has failed."

    def misfit(self, task: Task, policy: Playable) -> str | None:
        return None

    def obstacle(self, logged: bool) -> str:
        return "it plays the environment, and takes no log"

    def verify(self, certificate: TrialsCertificate) -> Verdict:
        return verify_trials(certificate)

    def assumptions(self, certificate: TrialsCertificate) -> list[str]:
        stated = [*TRIALS, *FAIR_TRIALS]
        if len(certificate.policy.parts) > 1:
            stated.append(ONE_DRAW)
        return stated + ending_assumptions(certificate.task)

    def read(self, document: Document, task: Task, policy: Playable, bound: float) -> TrialsCertificate:
        require_name(document, "sequence", SEQUENCE)
        names, cost = [limit.name for limit in task.limits], document["mean_cost"]
        further = strict.keys("`limit_failures`", document["limit_failures"], names)
        return TrialsCertificate.of(
            task,
            policy,
            bound,
            failures=tuple(strict.whole("failures", one) for one in (document["failures"], *map(further.get, names))),
            mean_cost=None if cost is None else strict.number("mean_cost", cost),
            seed=strict.typed("seed", document["seed"], int),
            episodes=strict.whole("episodes", document["episodes"]),
            accidents=strict.whole("accidents", document["accidents"]),
        )

    def write(self, certificate: TrialsCertificate) -> Document:
        failures, *further = certificate.failures
        return {
            "sequence": SEQUENCE,
            "episodes": certificate.episodes,
            "failures": failures,
            "limit_failures": {limit.name: one for limit, one in zip(certificate.task.limits, further, strict=True)},
            "accidents": certificate.accidents,
            "mean_cost": certificate.mean_cost,
            "seed": certificate.seed,
        }

    def facts(self, certificate: TrialsCertificate) -> Facts:
        facts = [
            ("Episodes", f"{certificate.episodes:,}"),
            ("Of which were accidents", f"{certificate.accidents:,}"),
            ("Of which failed: accidents, cuts and errors", f"{certificate.failures[0]:,}"),
        ]
        if certificate.mean_cost is not None:
            facts.append(("Mean cost of an episode", f"{certificate.mean_cost:.4g}"))
        return [*facts, ("Seed", str(certificate.seed))]
