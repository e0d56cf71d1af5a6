"""The tables of a safety case: the policy, where its risk comes from, and how well the data cover it."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from psrl_pyomo.display import percentage
from psrl_pyomo.errors import PsrlError
from psrl_pyomo.mdp import Playable, Policy, Portfolio, Problem, StepPolicy, TableTask
from psrl_pyomo.mdp.evaluation import Evaluator
from psrl_pyomo.numerics.arrays import Floats, sum_by
from psrl_pyomo.reporting.html import percent
from psrl_pyomo.safety.certificate import Certificate
from psrl_pyomo.safety.kind import Facts
from psrl_pyomo.safety.portfolio import PortfolioCertificate

MAX_ROWS, MAX_HAZARDS, THINNEST = 5000, 100, 8


@dataclass(frozen=True)
class Table:
    headings: list[str] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)
    left_out: int = 0


class Estimate:
    """The policy in the model of the certificate's own frequencies. An untried pair ends the episode unharmed."""

    def __init__(self, certificate: Certificate) -> None:
        task, counts = certificate.task, certificate.counts
        self._space, self._seen = counts.space, counts.visits.astype(np.int64)
        self._accidents = sum_by(counts.pair, counts.hits * counts.space.unsafe[counts.target], counts.space.n_pairs)
        self.plays, self.known = np.zeros(counts.space.n_pairs), False
        if isinstance(task, TableTask) and counts.visits.any():
            with suppress(PsrlError):  # A certificate that does not hold may have no playable policy.
                evaluator = Evaluator(Problem(replace(task, budgets=()), counts.frequencies))
                occupation = evaluator.occupation(task.fit(certificate.policy))
                self.plays[task.space.living_pairs], self.known = occupation[: evaluator.chain.phases.n_before], True
        self._risks = self.plays * self._accidents / np.maximum(self._seen, 1)
        self.risk = min(float(self._risks.sum()), 1.0) if self.known else None

    def hazards(self) -> Table:
        worst = np.argsort(-self._risks, kind="stable")[: min(np.count_nonzero(self._risks > 0), MAX_HAZARDS)].tolist()
        rows = [
            [
                *self._space.pairs[pair],
                f"{self.plays[pair]:.3g}",
                f"{self._accidents[pair]:,.0f} in {self._seen[pair]:,}",
                percentage(self._risks[pair] / self._risks.sum()),
            ]
            for pair in worst
        ]
        return Table(["State", "Action", "Plays an episode", "Accidents seen", "Share of the risk"], rows)

    def thinnest(self) -> Table:
        strain = self.plays / np.maximum(self._seen, 0.5)
        pairs = np.argsort(-strain, kind="stable")[: min(np.count_nonzero(strain > 0), THINNEST)].tolist()
        rows = [[*self._space.pairs[pair], f"{self.plays[pair]:.3g}", f"{self._seen[pair]:,}"] for pair in pairs]
        return Table(["State", "Action", "Plays an episode", "Steps in the data"], rows)

    def coverage(self) -> list[tuple[str, str]]:
        if not self.known:
            return []
        living, used = self._space.living_pairs, self.plays > 0
        return [
            ("Steps", f"{self._seen.sum():,}"),
            ("Of which reached an unsafe state", f"{self._accidents.sum():,.0f}"),
            ("State-action pairs with data", f"{np.count_nonzero(self._seen[living]):,} of {len(living):,}"),
            ("Of the pairs that the policy reaches", f"{np.count_nonzero(self._seen[used]):,} of {used.sum():,}"),
        ]


def policy_table(certificate: Certificate, plays: Floats) -> Table:
    if (space := certificate.task.listed) is None:
        return Table()
    visits = space.state_totals(plays)
    order = np.argsort(-visits, kind="stable")
    before, later = order[space.living[order]], order[space.acting[order] & ~space.passing[order]]
    tables, rows, size = list(_labelled_tables(certificate.policy)), list[list[str]](), 0
    for when, table, after in tables:
        states = (later if after else before).tolist()
        size += len(states)
        for state in states[: MAX_ROWS - len(rows)]:
            shares = sorted(table.probabilities(space.states[state], after=after).items(), key=lambda one: -one[1])
            actions = ", ".join(action if share == 1 else f"{action} ({share:.4g})" for action, share in shares)
            rows.append(
                [when, space.states[state], actions, "" if when and len(tables) > 1 else f"{visits[state]:.3g}"]
            )
    kept = [at for at in range(4) if any(row[at] for row in rows)]
    headings = ["When", "State", "Actions", "Visits an episode"]
    return Table([headings[at] for at in kept], [[row[at] for at in kept] for row in rows], size - len(rows))


def _labelled_tables(policy: Playable, *labels: str) -> Iterator[tuple[str, Policy, bool]]:
    """Each table, with when it is played and whether that is after an unsafe state. The heaviest arm comes first."""
    if isinstance(policy, Portfolio):
        for weight, name, arm in sorted(
            zip(policy.weights, policy.names, policy.arms, strict=True), key=lambda one: -one[0]
        ):
            if weight > 0:
                yield from _labelled_tables(arm, *labels, name)
    elif isinstance(policy, StepPolicy):
        for step, table in enumerate(policy.steps):
            yield from _labelled_tables(table, *labels, f"step {step}")
    elif isinstance(policy, Policy):
        yield ", ".join(labels), policy, False
        if policy.space.recoverable:
            yield ", ".join([*labels, "after an unsafe state"]), policy, True


def arms_table(certificate: Certificate) -> Table:
    if not isinstance(certificate, PortfolioCertificate):
        return Table()
    portfolio = certificate.policy
    arms = zip(portfolio.weights, portfolio.names, portfolio.arms, certificate.proofs, strict=False)
    rows = [
        [
            name,
            arm.describe(),
            f"{weight:.4g}",
            "by intervals" if proof.w is not None else f"{proof.failures:,} in {proof.episodes:,}",
            percent(proof.bound),
            percent(weight * proof.bound),
        ]
        for weight, name, arm, proof in sorted(arms, key=lambda one: -one[0])
        if weight > 0
    ]
    return Table(["Arm", "What it is", "Weight", "Failures in its proof", "Its bound", "Adds to the bound"], rows)


def played_table(certificate: Certificate) -> Table:
    """Every arm of the run, in the final policy or not."""
    totals = certificate.totals if isinstance(certificate, PortfolioCertificate) else {}
    rows = [
        [name, f"{one.episodes:,}", f"{one.accidents:,}", f"{one.failures:,}", f"{one.cost / max(one.episodes, 1):.4g}"]
        for name, one in sorted(totals.items(), key=lambda item: -item[1].episodes)
    ]
    return Table(["Arm", "Episodes", "Accidents", "Failures of any kind", "Mean cost"], rows)


def cost_facts(certificate: Certificate) -> Facts:
    if not isinstance(certificate, PortfolioCertificate):
        return []
    means = {name: one.cost / one.episodes for name, one in certificate.totals.items() if one.episodes}
    weights = dict(zip(certificate.policy.names, certificate.policy.weights, strict=False))
    if not {"baseline", *weights} <= set(means):
        return []
    own = sum(weight * means[name] for name, weight in weights.items())
    return [("This policy", f"{own:.4g}"), ("The baseline", f"{means['baseline']:.4g}")]
