"""In words: what a portfolio's final policy leaves out."""

from collections.abc import Sequence

from psrl_pyomo.planners.portfolio.arms import BASELINE, Arm
from psrl_pyomo.planners.portfolio.verdicts import MIN_FAILURES


def left_out(arms: Sequence[Arm], final: Sequence[str], limit: float) -> str | None:
    """`arms` begins with the baseline, and `final` names those of the final policy."""
    findings = [_fate(arm, limit) for arm in arms[1:] if arm.own and arm.proof.bound > limit]
    if list(final) == [BASELINE]:
        findings.insert(0, "the final policy is still the baseline, as nothing cheaper has been proved safe so far")
    cure = " Go on with `resume=True` and more `episodes=`." * (list(final) == [BASELINE])
    return f"{'; '.join(findings)}.{cure}" if findings else None


def _fate(arm: Arm, limit: float) -> str:
    seen = f"failed in {arm.failures:,} of its {arm.episodes:,} episodes"
    if arm.failures >= MIN_FAILURES and arm.failures > limit * arm.episodes:
        return f"the candidate {arm.name!r} {seen}, which is too often"
    return f"the candidate {arm.name!r} is not proved safe yet, and {seen}"
