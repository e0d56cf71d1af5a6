"""The gates that play only what the interval certificate proves."""

from dataclasses import replace
from functools import lru_cache

from psrl_pyomo.mdp import Counts, TableTask
from psrl_pyomo.numerics.arrays import Floats
from psrl_pyomo.planners.certified.estimate import Estimate
from psrl_pyomo.planners.certified.mixing import Candidate, Mixer, safest_policy, trimmed
from psrl_pyomo.planners.gates.gate import Constraints, Gate, Proposal
from psrl_pyomo.planners.outcomes import Guarantee, Reason
from psrl_pyomo.planners.protocol import Plan
from psrl_pyomo.safety.certificate import Certificate
from psrl_pyomo.safety.intervals.worst_case import WorstCase


def certified_plan(certificate: Certificate) -> Plan:
    """A policy is played only with a verified certificate, whose bounds are within their limits."""
    if certificate.within_limits:
        return Plan(certificate.policy, risk_bound=certificate.risk_bound, certificate=certificate)
    reason = Reason.BREAKS_LIMITS if certificate.risk_bound <= certificate.task.p else Reason.UNCERTIFIED
    return Plan(None, reason, certificate.risk_bound)


@lru_cache(maxsize=1)
def mixer_for(task: TableTask, counts: Counts) -> Mixer:
    """One plan asks for it several times."""
    worst = WorstCase(task, counts)
    return Mixer(worst, Estimate(task, counts), *safest_policy(worst))


class VerifyingGate(Gate):
    """Plays the proposal as it is, if its certificate holds."""

    guarantee = Guarantee.CERTIFIED

    def admit(self, counts: Counts, proposal: Proposal) -> Plan:
        return certified_plan(WorstCase(self.task, counts).certificate(proposal.policy))


class CertificateGate(VerifyingGate):
    """Mixes the proposal with the safest policy until the interval certificate holds."""

    default_scale = "auto"

    def shut(self, counts: Counts) -> Plan | None:
        least = mixer_for(self.task, counts).least_risk
        return None if least <= self.task.p else Plan(None, Reason.UNCERTIFIED, least, least_p=least)

    def admit(self, counts: Counts, proposal: Proposal) -> Plan:
        mixer = mixer_for(self.task, counts)
        if proposal.occupation is None:
            if (whole := super().admit(counts, proposal)).policy is not None:
                return replace(whole, proposal_share=1.0)
            if mixer.estimate.chain.classify(mixer.phases.weights(proposal.policy) > 0).stuck.any():
                return Plan(None, Reason.NEVER_ENDS)
            bold = mixer.revisit(proposal.policy, mixer.anchor.w)
        elif proposal.constraints is None:
            bold = _as_played(mixer, proposal.occupation)
        else:
            return _constrained(mixer, proposal.occupation, proposal.constraints)
        return _certified(mixer, _mixed(mixer, mixer.anchor, bold))


def _mixed(mixer: Mixer, safe: Candidate, bold: Candidate) -> Candidate:
    return bold if bold.load <= mixer.task.p else mixer.mixed(safe, bold)


def _as_played(mixer: Mixer, occupation: Floats) -> Candidate:
    """With its policy's visits. The model's own may hold a loop that the policy never enters, and a mixture would."""
    hastened = mixer.hastened(trimmed(occupation))
    return mixer.candidate(trimmed(occupation) if hastened is None else hastened, mixer.anchor.w)


def _constrained(mixer: Mixer, occupation: Floats, constraints: Constraints) -> Plan:
    """If the safest policy would spoil the constraints, the model's own safest takes its place."""
    plan = _mixed_within(mixer, constraints, None, occupation)
    if plan.policy is not None or (cautious := constraints.cautious()) is None:
        return plan
    other = _mixed_within(mixer, constraints, cautious, occupation)
    return plan if other.policy is None else other


def _mixed_within(mixer: Mixer, constraints: Constraints, cautious: Floats | None, occupation: Floats) -> Plan:
    """By the model's own visits if that ends in time, as a mixture of two solutions meets all that they both do."""
    for reading in (_as_solved, _as_played):
        safe = mixer.anchor if cautious is None else reading(mixer, cautious)
        bold = reading(mixer, occupation)
        mixture = _mixed(mixer, safe, bold)
        if mixer.hastened(mixer.phases.weights(mixture.policy)) is None:
            break
    if mixture.share < 1 or reading is _as_played:
        visits = (1 - mixture.share) * safe.occupation + mixture.share * bold.occupation
        if not mixer.meets_limits(visits):
            return Plan(None, Reason.BREAKS_LIMITS)
        if not constraints.met(visits):
            return Plan(None, Reason.BREAKS_CONSTRAINTS)
    return _certified(mixer, mixture)


def _as_solved(mixer: Mixer, occupation: Floats) -> Candidate:
    return replace(mixer.candidate(trimmed(occupation), mixer.anchor.w), occupation=occupation)


def _certified(mixer: Mixer, candidate: Candidate) -> Plan:
    if not candidate.ends:
        return Plan(None, Reason.NEVER_ENDS)
    plan = certified_plan(mixer.worst.certificate(candidate.policy, candidate.w))
    return replace(plan, proposal_share=candidate.share)
