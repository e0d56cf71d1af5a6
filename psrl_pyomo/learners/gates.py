"""The gates that play only what the interval certificate proves."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import ClassVar, Literal

from psrl_pyomo.errors import InputError
from psrl_pyomo.learners.proposal import Candidate, Mixer, safest_policy
from psrl_pyomo.mdp.evaluation import Chain
from psrl_pyomo.mdp.space import Counts, Floats
from psrl_pyomo.mdp.table_policies import Policy
from psrl_pyomo.mdp.task import TableTask
from psrl_pyomo.planning.estimate import Estimate, trimmed
from psrl_pyomo.planning.planner import Guarantee, Plan, Reason
from psrl_pyomo.planning.settings import Settings
from psrl_pyomo.proofs.certificate import Certificate
from psrl_pyomo.proofs.radii import Moves, confidence_radii, flow_bound
from psrl_pyomo.proofs.worst_case import WorstCase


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


@dataclass(frozen=True)
class Constraints:
    """A model's rows beyond the risk, which a mixture must meet too."""

    met: Callable[[Floats], bool]  # Whether an occupation meets those that the user added.
    cautious: Callable[[], Floats | None]  # The model's occupation of least risk.


@dataclass(frozen=True)
class Proposal:
    """If one of our models made it, `policy` is proportional to `occupation`."""

    policy: Policy
    occupation: Floats | None = None
    constraints: Constraints | None = None


class Gate:
    """Plays the proposal."""

    guarantee: ClassVar[Guarantee] = Guarantee.NONE
    default_scale: ClassVar[float | Literal["auto"]] = 1.0
    keeps_radii: ClassVar[bool] = False  # Whether it rests on the paper's radii, which then stay as printed.

    def __init__(self, task: TableTask, episodes: int | None) -> None:
        self.task = task

    def shut(self, counts: Counts) -> Plan | None:
        """The answer, if it is known that no proposal would pass."""
        return None

    def excess(self, counts: Counts, occupation: Floats) -> float:
        """How far it finds a solution to be above p, if every exact solution of the printed models would pass."""
        return 0.0

    def admit(self, counts: Counts, proposal: Proposal) -> Plan:
        return Plan(proposal.policy)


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


class RadiiGate(Gate):
    """Plays the proposal if the paper's own radii bound its risk by p."""

    guarantee, keeps_radii = Guarantee.RADII, True

    def __init__(self, task: TableTask, episodes: int | None) -> None:
        if task.start_episodes is not None:
            raise InputError(
                "the paper's radii take the start as exact, but it was counted from a log. Use the certified planner "
                'or `gate="certificate"`, or state the start\'s true probabilities and remove `start_episodes`.'
            )
        if episodes is None:
            raise InputError("the paper's radii depend on the number of episodes. Give `episodes`.")
        super().__init__(task, episodes)
        self._moves = Moves(task, episodes, task.no_counts().keys)
        self._last: tuple[Counts, Floats, float] | None = None

    def _bound(self, counts: Counts, occupation: Floats) -> float:
        """A solution comes here twice, as the solver's answer and as a proposal."""
        if self._last is None or self._last[0] is not counts or self._last[1] is not occupation:
            self._moves = self._moves.covering(counts)
            gamma = occupation[: len(self.task.space.living_pairs)]
            self._last = counts, occupation, flow_bound(confidence_radii(self._moves, counts), gamma)
        return self._last[2]

    def excess(self, counts: Counts, occupation: Floats) -> float:
        return self._bound(counts, occupation) - self.task.p

    def admit(self, counts: Counts, proposal: Proposal) -> Plan:
        occupation = self._visits(counts, proposal.policy) if proposal.occupation is None else proposal.occupation
        if (bound := self._bound(counts, occupation)) <= self.task.p:
            return Plan(proposal.policy, risk_bound=bound)
        return Plan(None, Reason.REFUSED_BY_RADII, bound)

    def _visits(self, counts: Counts, policy: Policy) -> Floats:
        """Under the observed frequencies. Any that are proportional to the policy would give a bound."""
        chain = Chain(counts.frequencies, self.task.start)
        return chain.occupation(chain.phases.weights(policy))


GATES: dict[str, type[Gate]] = {"radii": RadiiGate, "certificate": CertificateGate, "none": Gate}


def chosen_scale(settings: Settings, gate: type[Gate]) -> float | str:
    return gate.default_scale if settings.learning.radius_scale is None else settings.learning.radius_scale


def chosen_gate(settings: Settings, default: type[Gate]) -> type[Gate]:
    learning = settings.learning
    gate = default if learning.gate is None else GATES[learning.gate]
    if gate.keeps_radii and learning.radius_scale is not None:
        raise InputError(
            "the guarantee of the gate `radii` rests on the paper's radii, so `radius_scale=` may not change them. "
            'Give `gate="certificate"` too, or `gate="none"`.'
        )
    return gate
