"""A claim about a policy's risk, with what proves it."""

from dataclasses import dataclass
from typing import ClassVar

from psrl_pyomo.mdp.counts import Counts
from psrl_pyomo.mdp.policy import Policy
from psrl_pyomo.mdp.space import Floats
from psrl_pyomo.mdp.task import Task


@dataclass(frozen=True)
class Certificate:
    """The claim that, with confidence 1 − δ in the data, the policy's risk is at most risk_bound ≤ p.

    `evidence` names its kind. This class holds the kind `intervals`, and other kinds add their own fields to it.
    """

    evidence: ClassVar[str] = "intervals"

    task: Task
    counts: Counts
    policy: Policy
    w: Floats  # By living state.
    risk_bound: float


@dataclass(frozen=True)
class Verdict:
    """Whether a certificate holds.

    Attributes:
        holds: True if every check passed.
        risk_bound: The certificate's upper bound on the policy's risk. It is proved only if `holds`.
        reason: Why it does not hold. None if it does.
        state: The state at which a check failed, if the failure is at one.
    """

    holds: bool
    risk_bound: float
    reason: str | None = None
    state: str | None = None
