"""Choosing the kind of evidence for a given policy."""

from psrl_pyomo.errors import InputError, suggestion
from psrl_pyomo.mdp import Counts, Playable, TableTask
from psrl_pyomo.safety.certificate import Certificate
from psrl_pyomo.safety.evidence import EVIDENCE
from psrl_pyomo.safety.kind import Evidence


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
    """A kind that is asked for on the word that the policy came first must not test it on the steps that chose it."""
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
