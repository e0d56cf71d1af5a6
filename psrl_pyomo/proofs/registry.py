"""Find a kind of evidence by name, and verify a certificate of any kind."""

import math
from dataclasses import replace

from psrl_pyomo.errors import InputError, suggestion
from psrl_pyomo.mdp.playable import Playable
from psrl_pyomo.mdp.space import Counts
from psrl_pyomo.mdp.task import TableTask
from psrl_pyomo.proofs.assumptions import STOPS_AFTER, horizon_assumptions
from psrl_pyomo.proofs.certificate import Certificate, Evidence, Verdict
from psrl_pyomo.proofs.episodes import ByEpisodes
from psrl_pyomo.proofs.intervals import ByIntervals
from psrl_pyomo.proofs.portfolio import ByArms
from psrl_pyomo.proofs.replay import ByReplay
from psrl_pyomo.proofs.trials import ByTrials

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
    """Find a sign that its file was changed, though the proof still goes through."""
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
    """Return the certificate if its bounds are proved, even above p, and else one whose bounds are 1."""
    limits = tuple(replace(limit, p=1.0) for limit in certificate.task.limits)
    verdict = verify_certificate(replace(certificate, task=replace(certificate.task, p=1.0, limits=limits)))
    if verdict.holds:
        return certificate
    return replace(certificate, risk_bound=1.0, limit_bounds=(1.0,) * len(certificate.limit_bounds))


def covered_steps(certificate: Certificate) -> float:
    """Count the steps that the bound covers. Some proofs hold for all, even where the problem has a horizon."""
    limited = set(horizon_assumptions(certificate.task)).intersection(assumptions(certificate))
    return certificate.task.horizon if limited and certificate.task.horizon else math.inf


def chosen_kind(evidence: str, task: TableTask, policy: Playable | None) -> Evidence:
    """Find the kind that is asked for, or for "best" the first that applies. No policy means the logged behaviour."""

    def obstacle(kind: Evidence) -> str | None:
        return kind.obstacle(policy is None) or (None if policy is None else kind.misfit(task, policy))

    usable = {kind.name: kind for kind in EVIDENCE.values() if not obstacle(kind)}
    if evidence == "best" and (first := next((kind for kind in usable.values() if not kind.on_request), None)):
        return first
    if evidence not in usable:
        why = obstacle(EVIDENCE[evidence]) if evidence in EVIDENCE else "no such kind applies"
        hint = suggestion(str(evidence), usable)
        raise InputError(f'`evidence="{evidence}"`: {why}. Here `certify` takes best, {", ".join(usable)}.{hint}')
    return usable[evidence]


def refuse_own_data(kind: Evidence, chosen_by: Certificate | None, from_log: bool, counts: Counts) -> None:
    """Refuse to test a policy on the steps that chose it, by a kind that needs it to have come first."""
    if not kind.on_request:
        return
    logged = {row[:3]: row[3] for row in counts.rows()}
    accidents = set(counts.space.names(counts.space.unsafe))  # A certificate may add some for lost episodes.
    steps = [row for row in chosen_by.counts.rows() if row[2] not in accidents] if chosen_by else []
    if (steps or from_log) and all(row[3] <= logged.get(row[:3], 0) for row in steps):
        raise InputError(
            f"{kind.name} needs a policy that was fixed before the log, and this log may hold the steps that "
            'chose it. Use `evidence="intervals"`. If the log is all new, give the policy alone and not its result.'
        )
