"""Evidence for each arm of a portfolio, which the portfolio learner gathers as it plays."""

from dataclasses import asdict
from typing import Any

from psrl_pyomo.fileio import strict
from psrl_pyomo.mdp import Playable, Portfolio, Space, TableTask, Task
from psrl_pyomo.safety.assumptions import FAIR_TRIALS, PORTFOLIO, ending_assumptions, markov_assumptions
from psrl_pyomo.safety.certificate import Verdict
from psrl_pyomo.safety.episodes.verifier import SEQUENCE
from psrl_pyomo.safety.intervals.limits import CONSTRUCTION
from psrl_pyomo.safety.kind import Document, Evidence, Facts, require_name
from psrl_pyomo.safety.kinds.intervals import read_counts, read_w, w_document
from psrl_pyomo.safety.portfolio import ArmProof, PortfolioCertificate, Tally, verify_portfolio


class ByArms(Evidence[PortfolioCertificate]):
    name = PortfolioCertificate.evidence
    keys = ("sequence", "intervals", "proofs", "counts")
    optional_keys = ("limit_proofs", "totals")
    unseen = FAIR_TRIALS
    proves_limits = True
    subject = "When each episode draws one policy from this portfolio"
    method = "Each of its policies has a bound of its own, from its counted episodes or from intervals on each move."
    policy_note = "What each arm plays, with the most visited states first."

    def misfit(self, task: Task, policy: Playable) -> str | None:
        return None if isinstance(policy, Portfolio) else "evidence by arms is about a portfolio"

    def obstacle(self, logged: bool) -> str:
        return "it counts each arm's own episodes, and a log does not show which arm played"

    def verify(self, certificate: PortfolioCertificate) -> Verdict:
        return verify_portfolio(certificate)

    def assumptions(self, certificate: PortfolioCertificate) -> list[str]:
        task = certificate.task
        stated = [*PORTFOLIO, *ending_assumptions(task)]
        if isinstance(task, TableTask) and any(proof.w is not None for proof in certificate.proofs):
            stated += markov_assumptions(task)
        return stated

    def read(self, document: Document, task: Task, policy: Portfolio, bound: float) -> PortfolioCertificate:
        require_name(document, "sequence", SEQUENCE)
        uses_intervals = document["intervals"] is not None
        names = [limit.name for limit in task.limits]
        by_limit = strict.keys("`limit_proofs`", document.get("limit_proofs", {}), names)
        counts = read_counts(task, document) if uses_intervals and isinstance(task, TableTask) else task.no_counts()
        return PortfolioCertificate.of(
            task,
            policy,
            bound,
            counts,
            proofs=_read_proofs(counts.space, document["proofs"]),
            uses_intervals=uses_intervals,
            limit_proofs=tuple(_read_proofs(counts.space, by_limit.get(name)) for name in names),
            totals=_read_totals(document.get("totals", {})),
        )

    def write(self, certificate: PortfolioCertificate) -> Document:
        space, names = certificate.counts.space, [limit.name for limit in certificate.task.limits]
        further = [[_proof_document(space, proof) for proof in proofs] for proofs in certificate.limit_proofs]
        document: Document = {}
        if names:
            document["limit_proofs"] = dict(zip(names, further, strict=True))
        document["sequence"] = SEQUENCE
        document["intervals"] = CONSTRUCTION if certificate.uses_intervals else None
        document["proofs"] = [_proof_document(space, proof) for proof in certificate.proofs]
        if certificate.totals:
            document["totals"] = {name: asdict(one) for name, one in certificate.totals.items()}
        document["counts"] = [list(row) for row in certificate.counts.rows()]
        return document

    def facts(self, certificate: PortfolioCertificate) -> Facts:
        if not (totals := certificate.totals.values()):
            return [("Episodes that the arms' bounds rest on", f"{sum(arm.episodes for arm in certificate.proofs):,}")]
        return [
            ("Episodes played, by all arms", f"{sum(arm.episodes for arm in totals):,}"),
            ("Of which were accidents", f"{sum(arm.accidents for arm in totals):,}"),
            ("Of which failed: accidents, cuts and overrides", f"{sum(arm.failures for arm in totals):,}"),
        ]


def _read_proofs(space: Space, values: Any) -> tuple[ArmProof, ...]:
    proofs = []
    for value in strict.typed("proofs", values, list):
        if "W" in strict.typed("a proof", value, dict):
            proof = strict.keys("a proof", value, ("bound", "W"))
        else:
            proof = strict.keys("a proof", value, ("bound", "episodes", "failures"), ("joined",))
        counted = {key: strict.whole(key, proof[key]) for key in ("joined", "episodes", "failures") if key in proof}
        w = read_w(space, proof["W"]) if "W" in proof else None
        proofs.append(ArmProof(strict.number("bound", proof["bound"]), **counted, w=w))
    return tuple(proofs)


def _read_totals(value: Any) -> dict[str, Tally]:
    totals = {}
    for name, written in strict.typed("totals", value, dict).items():
        tally = strict.keys("`totals`", written, ("episodes", "failures", "accidents", "cost"))
        counted = {key: strict.whole(key, tally[key]) for key in ("episodes", "failures", "accidents")}
        totals[name] = Tally(**counted, cost=strict.number("cost", tally["cost"]))
    return totals


def _proof_document(space: Space, proof: ArmProof) -> Document:
    if proof.w is not None:
        return {"bound": proof.bound, "W": w_document(space, proof.w)}
    return {key: value for key, value in asdict(proof).items() if value is not None}
