"""One HTML page that argues a certificate's claim, or a run's, for a reader who will not open its files."""

import datetime
import hashlib
import shlex
import tempfile
from decimal import Decimal
from importlib.metadata import version
from pathlib import Path
from typing import Any

from psrl_pyomo.errors import listing
from psrl_pyomo.mdp import TableTask
from psrl_pyomo.reporting.case_tables import Estimate, arms_table, cost_facts, played_table, policy_table
from psrl_pyomo.reporting.case_wording import check_statuses, checked_assumptions
from psrl_pyomo.reporting.html import render
from psrl_pyomo.runs.folder import FIGURES, RunFolder
from psrl_pyomo.safety.assumptions import CHECKS
from psrl_pyomo.safety.certificate import Certificate, Verdict
from psrl_pyomo.safety.evidence import EVIDENCE
from psrl_pyomo.safety.kind import Facts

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
    from psrl_pyomo.reporting.run_figures import draw_run  # Slow to import.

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
