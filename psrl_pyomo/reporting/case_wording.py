"""The plain words of a safety case for each kind of evidence, and the checks that bear on each assumption."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from psrl_pyomo.safety.assumptions import (
    ASSUMPTIONS,
    CHECKS,
    COUNTED,
    COUNTED_START,
    EXACT_START,
    PORTFOLIO,
)
from psrl_pyomo.safety.certificate import Certificate, Provenance
from psrl_pyomo.safety.evidence import assumptions

Facts = list[tuple[str, str]]
NOT_RUN = "not run"
SELECTION = ("links", "endings", "overlap", "all-episodes", "counts")
CHECKS_OF = {
    ASSUMPTIONS[0]: ("markov", "stationary"),
    ASSUMPTIONS[1]: ("terminations", "unsafe-transitions"),
    ASSUMPTIONS[3]: (*SELECTION, "resets"),
    EXACT_START: ("start",),
    COUNTED_START: ("start",),
    COUNTED[1]: ("stationary", "start"),
    COUNTED[2]: SELECTION,
    COUNTED[3]: ("terminations", "resets", "unsafe-transitions"),
    PORTFOLIO[0]: ("stationary",),
    PORTFOLIO[2]: SELECTION,
}


@dataclass(frozen=True)
class Wording:
    subject: str
    method: str
    facts: Callable[[Any], Facts]
    policy_note: str = (
        "At each step it draws an action afresh, with these probabilities. The most visited states come first."
    )


WORDINGS = {
    "intervals": Wording(
        "Under this policy",
        "The data give an interval for the probability of each move. The bound holds for the worst system within all "
        "of those intervals.",
        lambda proof: [("Steps counted", f"{proof.counts.visits.sum():,.0f}")],
    ),
    "replay": Wording(
        "Under this policy",
        "Simulated walkers follow the policy through logged steps, each of which is used at most once. One that meets "
        "an accident, or runs out of steps, has failed. The share that fail bounds the risk.",
        lambda proof: [
            ("Walkers", f"{proof.walkers:,}"),
            ("Steps that they could use", f"{len(proof.stacks.targets):,}"),
            (
                "Steps that chose the policy",
                f"{proof.split.proposing_steps:,}, kept apart" if proof.split else "none: it was fixed beforehand",
            ),
        ],
    ),
    "episodes": Wording(
        "Under the behaviour that wrote the log",
        "Whole episodes were counted. One that was unsafe, or whose fate is unknown, has failed.",
        lambda proof: [("Episodes", f"{proof.episodes:,}"), ("Of which failed", f"{proof.failures:,}")],
        "These are the frequencies of the logged actions. The bound is about the behaviour that wrote the log, and "
        "not about a controller that plays this table.",
    ),
    "portfolio": Wording(
        "When each episode draws one policy from this portfolio",
        "Each of its policies has a bound of its own, from its counted episodes or from intervals on each move.",
        lambda proof: [
            ("Episodes counted", f"{sum(arm.episodes for arm in proof.proofs):,}"),
            ("Of which failed", f"{sum(arm.failures for arm in proof.proofs):,}"),
        ],
        "What each arm plays, with the most visited states first.",
    ),
}


def check_statuses(provenance: Provenance) -> dict[str, str]:
    """A check passes only where the certificate says so, and says nothing worse."""
    groups = {"passed": provenance.passed, "could not be checked": provenance.unchecked, "WAIVED": provenance.waived}
    found = {name: status for status, names in groups.items() for name in names}
    return dict.fromkeys(CHECKS, NOT_RUN) | found if found else {}


def checked_assumptions(certificate: Certificate) -> list[tuple[str, list[tuple[str, str]]]]:
    statuses = check_statuses(certificate.provenance)
    return [
        (
            sentence,
            [(name, statuses[name]) for name in CHECKS_OF.get(sentence, ()) if statuses.get(name, NOT_RUN) != NOT_RUN],
        )
        for sentence in dict.fromkeys([*assumptions(certificate), *(certificate.stated_assumptions or ())])
    ]
