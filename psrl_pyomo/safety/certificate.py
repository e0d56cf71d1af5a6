"""A claim about a policy's risk, with what proves it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np

from psrl_pyomo.display import Shown
from psrl_pyomo.errors import InputError
from psrl_pyomo.mdp import Counts, Playable, TableTask, Task
from psrl_pyomo.numerics.arrays import Floats

LOGGED_BEHAVIOUR = "logged behaviour"  # The claim of a bound that is about no table.


@dataclass(frozen=True)
class Provenance:
    """Where a certificate's data came from, and what was taken on trust. Checks go by their names in `CHECKS`."""

    waived: tuple[str, ...] = ()  # They failed, and the user went on.
    unchecked: tuple[str, ...] = ()  # The data could not show whether they hold.
    notes: tuple[str, ...] = ()
    environment: Mapping[str, Any] | None = None
    passed: tuple[str, ...] = ()
    whole_delta: float | None = None  # If the certificate's δ is only a share, as it was chosen among several kinds.
    # The hash of each file that the problem's code rests on, and of each further one that was read in playing.
    sources: Mapping[str, str] = field(default_factory=dict, hash=False)
    reads: Mapping[str, str] = field(default_factory=dict, hash=False)
    ignored: tuple[str, ...] = ()  # The log's columns that do not matter, on the user's word.
    endings: Mapping[str, int] = field(default_factory=dict, hash=False)  # How many episodes ended in each way.
    versions: Mapping[str, str] = field(default_factory=dict, hash=False)  # Of the simulator's packages.


@dataclass(frozen=True, repr=False)
class Certificate(Shown):
    """The claim that, with confidence 1 − δ in the data, the policy's risk is at most risk_bound ≤ p.

    `evidence` names its kind. Each kind is a subclass, which adds its own fields.
    """

    evidence: ClassVar[str]
    claim: ClassVar[str] = "policy"  # What the bound is about.

    task: Task
    counts: Counts
    policy: Playable
    w: Floats  # By living state, for intervals. Other kinds have no need of it, and hold ones.
    risk_bound: float
    provenance: Provenance = field(default=Provenance(), kw_only=True)
    stated_assumptions: tuple[str, ...] | None = field(default=None, kw_only=True)  # As its file has them.
    intact: bool | None = field(default=True, kw_only=True)  # By its file's checksum. None if the file has none.
    limit_bounds: tuple[float, ...] = field(default=(), kw_only=True)  # For each of the task's limits, or for none.

    def __post_init__(self) -> None:
        if type(self) is Certificate:  # Calling this class has always made one of intervals.
            object.__setattr__(self, "__class__", IntervalCertificate)

    @classmethod
    def of(cls, task: Task, policy: Playable, bound: float, counts: Counts | None = None, **own: Any) -> Self:
        """For a kind that has no W."""
        counts = counts or task.no_counts()
        return cls(task, counts, policy, np.ones(counts.space.living.sum()), bound, **own)

    def named_limit_bounds(self) -> dict[str, float]:
        return {limit.name: bound for limit, bound in zip(self.task.limits, self.limit_bounds, strict=False)}

    def broken_limit(self) -> str | None:
        """The name of a further limit whose stated bound is above its p."""
        stated = zip(self.task.limits, self.limit_bounds, strict=False)
        return next((limit.name for limit, bound in stated if not bound <= limit.p), None)

    @property
    def within_limits(self) -> bool:
        """Whether it proves the risk and every further limit."""
        covers_all = len(self.limit_bounds) == len(self.task.limits)
        return self.risk_bound <= self.task.p and covers_all and self.broken_limit() is None

    def verdict_on_limit(self, *, must_fit: bool = True) -> "Verdict":
        """The last step for every kind, once the bound itself is proved."""
        bound, p = self.risk_bound, self.task.p
        if not bound <= p:
            return Verdict(False, bound, f"the bound {bound:.12g} is above p = {p:.12g}")
        try:
            if must_fit:
                self.task.fit(self.policy)  # The `after` table has no part in the risk, but must be playable.
        except InputError as error:
            return Verdict(False, bound, str(error).split(". ")[0])
        return Verdict(True, bound)

    def _facts(self) -> dict[str, Any]:
        task = self.task
        return {
            "problem": task.name,
            "evidence": self.evidence,
            "risk_bound": self.risk_bound,
            "p": task.p,
            "delta": task.delta,
        }


@dataclass(frozen=True, repr=False)
class IntervalCertificate(Certificate):
    """For a policy of several tables, `w` has a row for each. `limit_w` has such a W for each further limit."""

    evidence: ClassVar[str] = "intervals"
    task: TableTask
    limit_w: tuple[Floats, ...] = field(default=(), kw_only=True)


@dataclass(frozen=True, repr=False)
class Verdict(Shown):
    """Whether a certificate holds.

    Attributes:
        holds: True if every check passed.
        risk_bound: The certificate's upper bound on the policy's risk. It is proved only if `holds`.
        reason: Why it does not hold. None if it does.
        state: The state at which a check failed, if the failure is at one.
        waived: The checks on the data that failed, and that the user chose to go on without.
        unchecked: The checks that the data did not allow.
        evidence: The kind of the certificate: "intervals", "replay", "episodes", "portfolio" or "trials".
        limit_bounds: By name, the bound on each of the problem's `limits` that it covers.
        unproved: The names of the `limits` of which it proves nothing.
        other_versions: By name, the version that it was made with, of each package that has another here.
    """

    holds: bool
    risk_bound: float
    reason: str | None = None
    state: str | None = None
    waived: tuple[str, ...] = ()
    unchecked: tuple[str, ...] = ()
    evidence: str = IntervalCertificate.evidence
    limit_bounds: dict[str, float] = field(default_factory=dict, hash=False)
    unproved: tuple[str, ...] = ()
    other_versions: dict[str, str] = field(default_factory=dict, hash=False)


def mixture_bound(weights: Sequence[float], bounds: Sequence[float]) -> float:
    """Σ w u / Σ w, rounded up."""
    total = math.fsum(weight * bound for weight, bound in zip(weights, bounds, strict=True))
    return min(total / math.fsum(weights) * (1 + 1e-12), 1.0)
