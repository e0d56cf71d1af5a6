"""One HTML page that argues a certificate's claim, or a run's, for a reader who will not open its files."""

import datetime
import hashlib
import shlex
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from decimal import Decimal
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from psrl_pyomo.display import percentage
from psrl_pyomo.errors import PsrlError, listing
from psrl_pyomo.files.run_folder import FIGURES, RunFolder
from psrl_pyomo.mdp.evaluation import Evaluator
from psrl_pyomo.mdp.playable import Playable, Portfolio
from psrl_pyomo.mdp.problem import Problem
from psrl_pyomo.mdp.space import Floats, sum_by
from psrl_pyomo.mdp.table_policies import Policy, StepPolicy
from psrl_pyomo.mdp.task import TableTask
from psrl_pyomo.proofs.assumptions import ASSUMPTIONS, CHECKS, COUNTED, COUNTED_START, EXACT_START, PORTFOLIO
from psrl_pyomo.proofs.certificate import Certificate, Facts, Provenance, Verdict
from psrl_pyomo.proofs.portfolio import PortfolioCertificate
from psrl_pyomo.proofs.registry import EVIDENCE, assumptions
from psrl_pyomo.reports.plots import percent, render

SHOWN_ROWS, SHOWN_NAMES = 15, 12
GUARANTEES = {
    "radii": "Its policies were chosen under the paper's confidence radii, which leave no certificate.",
    "final": "It was a rehearsal, whose episodes kept no limit, and it proved no final policy.",
    "none": "Its planner gives no guarantee.",
}
ON_TRUST = "Its last policy was not proved from data. A baseline is safe on the word of whoever gave it."
BY_INFO = "a step whose info has `unsafe` true, or `cost` above 0. No other key was read"
RUN_FACTS = {
    "algorithm": "Learner",
    "episodes": "Episodes",
    "finished": "Finished",
    "unsafe_episodes": "Unsafe episodes",
    "first_planned_episode": "First episode off the baseline",
    "mean_cost": "Mean cost of an episode",
    "max_risk_bound": "Largest proved bound of any policy played",
    "max_risk": "Largest true risk of any policy played",
    "regret": "Regret: the total cost above the best safe policy's",
}

MAX_ROWS, MAX_HAZARDS, THINNEST = 5000, 100, 8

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


def safety_case(
    certificate: Certificate | None, verdict: Verdict | None, file: Path | None, run: RunFolder | None, compared: bool
) -> str:
    name = run.problem.task.name if run else None
    with tempfile.TemporaryDirectory() as scratch:
        return render(
            "safety_case.html",
            name=certificate.task.name if certificate else name,
            date=datetime.date.today().isoformat(),
            version=version("psrl-pyomo"),
            case=_case(certificate, verdict) if certificate and verdict else None,
            run=_run(run, Path(scratch)) if run else None,
            file=shlex.quote(file.name if file else "certificate.json"),
            digest=hashlib.sha256(file.read_bytes()).hexdigest() if file else None,
            compared=compared,
            shown_rows=SHOWN_ROWS,
        )


def _case(certificate: Certificate, verdict: Verdict) -> dict[str, Any]:
    task, kind, estimate = certificate.task, EVIDENCE[certificate.evidence], Estimate(certificate)
    delta = max(task.delta, certificate.provenance.whole_delta or 0)
    event = "reaches an unsafe state" if task.listed else "takes an unsafe step"
    if task.horizon:
        event += f" within its {task.horizon} steps"
    return {
        "verdict": verdict,
        "bound": certificate.risk_bound,
        "p": task.p,
        "confidence": f"{(100 - 100 * Decimal(f'{delta:.12g}')).normalize():f}%",
        "subject": kind.subject,
        "event": event,
        "method": kind.method,
        "problem": _problem(certificate),
        "proof": [
            ("Bound on the risk", repr(certificate.risk_bound)),
            ("Limit p", repr(task.p)),
            ("Chance that the data mislead, δ", f"{delta:.12g}"),
            *kind.facts(certificate),
        ],
        "policy_note": kind.policy_note,
        "policy": policy_table(certificate, estimate.plays),
        "arms": arms_table(certificate),
        "played": played_table(certificate),
        "costs": cost_facts(certificate),
        "sources": _sources(certificate),
        "estimate": estimate.risk,
        "hazards": estimate.hazards(),
        "data": estimate.coverage() or kind.facts(certificate),
        "thinnest": estimate.thinnest(),
        "assumptions": checked_assumptions(certificate),
        "checks": [
            (name, CHECKS.get(name, ""), status) for name, status in check_statuses(certificate.provenance).items()
        ],
    }


def _problem(certificate: Certificate) -> Facts:
    task, environment = certificate.task, certificate.provenance.environment or {}
    facts = [("Environment", str(environment["id"]))] if "id" in environment else []
    if not isinstance(task, TableTask):
        judge = environment.get("unsafe")
        unsafe = f"a step for which {judge[0]} is true (fingerprint {judge[1]})" if judge else BY_INFO
        facts += [("States", "not listed: only whole episodes are counted"), ("Unsafe", unsafe)]
        provenance = certificate.provenance
        for heading, entries in (("How episodes ended", provenance.endings), ("Packages", provenance.versions)):
            facts += [(heading, ", ".join(f"{name} {value}" for name, value in entries.items()))] * bool(entries)
        facts += [(key.title(), str(environment[key])) for key in ("termination", "judge") if key in environment]
        return (
            [*facts, ("Time limit", f"{environment['time_limit']:,} steps")] if "time_limit" in environment else facts
        )
    space = task.space
    facts.append(("Size", f"{space.n_states:,} states and {len(space.action_index):,} actions"))
    for heading, states in (("Start", task.start > 0), ("Goal", space.goal), ("Unsafe", space.unsafe)):
        facts.append((heading, listing(space.names(states), SHOWN_NAMES) or "none"))
    if environment.get("ignore_info"):
        facts.append(("Not counted as unsafe", "what a step's info says"))
    facts += [("Unsafe steps", str(rule)) for rule in environment.get("unsafe_transitions", ())]
    facts += [
        (f"Bins of {name}", ", ".join(f"{edge:g}" for edge in edges)) for name, edges in space.readings.bins.items()
    ]
    if named := int(task.support.named.sum()):
        facts.append(("Pairs whose possible moves were declared", f"{named:,}"))
    return facts


def _sources(certificate: Certificate) -> Facts:
    functions = {one.reference: str(one.fingerprint) for one in certificate.policy.functions}
    return [
        *{**certificate.provenance.sources, **certificate.provenance.reads}.items(),
        *((f"{name} (fingerprint)", mark) for name, mark in functions.items()),
    ]


def _run(run: RunFolder, scratch: Path) -> dict[str, Any]:
    from psrl_pyomo.reports.figures import draw_run  # Slow to import.

    summary = run.summary
    if summary["episodes"]:
        draw_run(run, scratch)  # Those in its folder may be missing, or older than its last checkpoint.
    costs = [
        (
            f"Mean cost of the {end} {one['episodes']:,} episodes{' on the baseline' if end == 'first' else ''}",
            _shown(one["mean_cost"]),
        )
        for end, one in (summary.get("cost_change") or {}).items()
    ]
    paths = [scratch / f"{name}.png" for name in sorted(FIGURES, key=lambda name: name != "risk")]
    return {
        "stopped": summary.get("stopped"),
        "guarantee": GUARANTEES.get(summary.get("guarantee", ""), ON_TRUST),
        "facts": [(label, _shown(summary[key])) for key, label in RUN_FACTS.items() if summary.get(key) is not None]
        + costs,
        "pictures": [{"title": path.stem.replace("_", " "), "path": path} for path in paths if path.exists()],
    }


def _shown(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:,.6g}" if isinstance(value, float) else f"{value:,}" if isinstance(value, int) else str(value)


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
