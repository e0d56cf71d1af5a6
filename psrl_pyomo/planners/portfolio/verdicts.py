"""Quick guesses at an arm from its first episodes. They steer a search, and prove nothing."""

from collections.abc import Sequence
from dataclasses import dataclass

from psrl_pyomo.planners.portfolio.arms import Arm

AIM = 0.5  # Of p. An arm with more risk takes very long to prove.
MIN_FAILURES = 2  # One may be bad luck.
ENOUGH_FAILURES = 3.0  # An arm has had its trial once a risk of p would have given this many.
MIN_EPISODES = 10  # For its cost to be known.


@dataclass(frozen=True)
class Verdicts:
    p: float

    def is_risky(self, arm: Arm) -> bool:
        return arm.failures >= MIN_FAILURES and arm.failures > AIM * self.p * arm.episodes

    def is_safe(self, arm: Arm) -> bool:
        return arm.episodes >= MIN_EPISODES and arm.episodes * self.p >= ENOUGH_FAILURES and not self.is_risky(arm)

    def best(self, arms: Sequence[Arm]) -> Arm | None:
        return min(filter(self.is_safe, arms), key=lambda arm: arm.cost, default=None)

    def is_open(self, arm: Arm, arms: Sequence[Arm]) -> bool:
        """Whether it may yet turn out to be the best of them."""
        if self.is_risky(arm) or self.is_safe(arm):
            return False
        return arm.episodes < MIN_EPISODES or (best := self.best(arms)) is None or arm.cost < best.cost
