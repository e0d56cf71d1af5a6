"""Choosing the kinds of evidence for a given policy, and trying each with its share of δ."""

from collections.abc import Sequence
from dataclasses import replace

from psrl_pyomo.errors import FailedCheckError, InputError, logger, suggestion
from psrl_pyomo.mdp import Counts, Playable, TableTask
from psrl_pyomo.safety.certificate import Certificate
from psrl_pyomo.safety.evidence import EVIDENCE, verified
from psrl_pyomo.safety.kind import Attempt, Evidence, Request
from psrl_pyomo.safety.shares import split_to_certify


def kinds_to_try(evidence: str, task: TableTask, policy: Playable | None) -> list[Evidence]:
    """With no policy, for the logged behaviour."""

    def obstacle(kind: Evidence) -> str | None:
        return kind.obstacle(policy is None) or (None if policy is None else kind.misfit(task, policy))

    usable = {kind.name: kind for kind in EVIDENCE.values() if not obstacle(kind)}
    if evidence == "best":
        return [kind for kind in usable.values() if not kind.on_request]
    if evidence not in usable:
        why = obstacle(EVIDENCE[evidence]) if evidence in EVIDENCE else "there is no such kind"
        hint = suggestion(str(evidence), usable)
        raise InputError(f'`evidence="{evidence}"`: {why}. Here `certify` takes best, {", ".join(usable)}.{hint}')
    return [usable[evidence]]


def attempts(kinds: Sequence[Evidence], request: Request) -> list[Attempt]:
    """Verified, from each kind whose own checks pass. The shares of δ do not depend on which do."""
    rivals = [kind for kind in kinds if len(kinds) == 1 or kind.competes(request.log)]
    found, refusals = [], []
    for kind, delta in zip(rivals, split_to_certify(request.task, len(rivals)), strict=True):
        try:
            attempt = kind.prove(replace(request, task=replace(request.task, delta=delta)))
        except FailedCheckError as refusal:
            refusals.append(refusal)
        else:
            checked = None if attempt.certificate is None else verified(attempt.certificate)
            found.append(replace(attempt, certificate=checked))
    if not found:
        raise refusals[-1]  # The later kind assumes less, so its cure is the one that is needed.
    if refusals:
        logger.warning(f"only {found[0].evidence} could be used. For the other kind, {refusals[0]}")
    return found


def refuse_own_data(kinds: Sequence[Evidence], chosen_by: Certificate | None, from_log: bool, counts: Counts) -> None:
    """A kind that is asked for on the word that the policy came first must not test it on the steps that chose it."""
    if not kinds[0].on_request:
        return
    logged = {row[:3]: row[3] for row in counts.rows()}
    accidents = set(counts.space.names(counts.space.unsafe))  # A certificate may add some for lost episodes.
    steps = [row for row in chosen_by.counts.rows() if row[2] not in accidents] if chosen_by else []
    if (steps or from_log) and all(row[3] <= logged.get(row[:3], 0) for row in steps):
        raise InputError(
            f"{kinds[0].name} needs a policy that was fixed before the log, and this log may hold the steps that "
            'chose it. Use `evidence="intervals"`. If the log is all new, give the policy alone and not its result.'
        )
