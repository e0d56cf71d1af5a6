"""The check of a certificate of the kind `portfolio`.

The arm that joined j-th has the share δ_j of δ, and these shares sum to less than the δ of the arms. Its bound holds at
all times on the episodes that it played from then on, or else by the intervals, which have the rest of δ. So with
confidence 1 − δ every arm's risk is under its bound, and an episode that draws its arm has at most their weighted mean.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, cast

from psrl_pyomo.mdp.policy import Policy
from psrl_pyomo.mdp.portfolio import ArmPolicy, Portfolio
from psrl_pyomo.mdp.space import Floats
from psrl_pyomo.safety.certificate import Certificate, Verdict
from psrl_pyomo.safety.episodes.limits import sequence_holds
from psrl_pyomo.safety.intervals.verifier import verify_intervals

JOIN_OFFSET = 10  # The first arm has 1/11 of the arms' δ, and the fortieth about 1/250.
INTERVALS_PART = 0.5  # Of δ, where the intervals are used at all.


@dataclass(frozen=True)
class ArmProof:
    """Counted episodes if `joined` is a number, a W if there is one, and otherwise nothing: the bound is then 1."""

    bound: float
    joined: int | None = None
    episodes: int = 0
    failures: int = 0
    w: Floats | None = None


@dataclass(frozen=True, kw_only=True)
class PortfolioCertificate(Certificate):
    """`policy` is a `Portfolio`, with a proof for each arm. `counts` are those that the intervals come from."""

    evidence: ClassVar[str] = "portfolio"
    claim: ClassVar[str] = "portfolio"

    proofs: tuple[ArmProof, ...]
    uses_intervals: bool


def arm_delta(delta: float, uses_intervals: bool, joined: int) -> float:
    """c / (j + c) − c / (j + c + 1) of the arms' δ, which telescopes to 1."""
    share = JOIN_OFFSET / ((joined + JOIN_OFFSET) * (joined + JOIN_OFFSET + 1))
    return delta * (1 - INTERVALS_PART * uses_intervals) * share


def mixture_bound(weights: Sequence[float], bounds: Sequence[float]) -> float:
    """Σ w u / Σ w, rounded up."""
    total = math.fsum(weight * bound for weight, bound in zip(weights, bounds, strict=True))
    return min(total / math.fsum(weights) * (1 + 1e-12), 1.0)


def verify_portfolio(certificate: PortfolioCertificate) -> Verdict:
    portfolio, proofs, bound = cast(Portfolio, certificate.policy), certificate.proofs, certificate.risk_bound
    weights, joined = portfolio.weights, [proof.joined for proof in proofs if proof.joined is not None]
    if len(weights) != len(proofs) or not (all(weight >= 0 for weight in weights) and abs(sum(weights) - 1) <= 1e-9):
        return Verdict(False, bound, "the weights are not a distribution over the arms")
    if len(set(joined)) < len(joined) or min(joined, default=0) < 0:
        return Verdict(False, bound, "two arms have the same share of δ")
    for name, arm, proof in zip(portfolio.names, portfolio.arms, proofs, strict=True):
        if not _holds(certificate, arm, proof):
            return Verdict(False, bound, f"nothing proves the bound {proof.bound:.12g} of the arm {name!r}")
    if not (proved := mixture_bound(weights, [proof.bound for proof in proofs])) <= bound:
        return Verdict(False, bound, f"the arms prove only {proved:.12g}, not the bound {bound:.12g}")
    if not bound <= certificate.task.p:
        return Verdict(False, bound, f"the bound {bound:.12g} is above p = {certificate.task.p:.12g}")
    return Verdict(True, bound)


def _holds(certificate: PortfolioCertificate, arm: ArmPolicy, proof: ArmProof) -> bool:
    task = certificate.task
    if proof.w is not None:
        share = replace(task, p=1.0, delta=task.delta * INTERVALS_PART)
        usable = certificate.uses_intervals and task.has_states and isinstance(arm, Policy)
        return (
            usable
            and verify_intervals(Certificate(share, certificate.counts, cast(Policy, arm), proof.w, proof.bound)).holds
        )
    if proof.joined is None or not 0 <= proof.failures <= proof.episodes:
        return proof.bound >= 1
    delta = arm_delta(task.delta, certificate.uses_intervals, proof.joined)
    return sequence_holds(proof.failures, proof.episodes, proof.bound, delta)
