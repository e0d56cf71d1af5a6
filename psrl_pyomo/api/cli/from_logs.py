"""Commands that work from logged data."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import psrl_pyomo as psrl
from psrl_pyomo.api.cli import options
from psrl_pyomo.api.cli.output import ANSWER_IS_NO, Reply, certificate_lines, facts, held_lines, policy_reply, table
from psrl_pyomo.errors import InputError, listing

SHOWN = (
    "status", "evidence", "risk_bound", "estimated_risk", "least_p", "p", "estimated_cost", "logged_cost", "objective",
    "gap", "radius_scale", "proposal_share", "guarantee",
)  # fmt: skip


def _taken_on_trust(waived: Sequence[str], unchecked: Sequence[str]) -> list[str]:
    from psrl_pyomo.proofs.assumptions import CHECKS

    lines = []
    for heading, names in (
        ("WAIVED, though the data speak against it:", waived),
        ("Not checked, so taken on trust:", unchecked),
    ):
        if names:
            lines += ["", heading, *table([[name, CHECKS.get(name, "")] for name in names], "  ")]
    return lines


def planned_reply(result: Any, certificate: str | None, overwrite: bool) -> Reply:
    data = {key: value for key, value in vars(result).items() if key not in ("policy", "certificate")}
    for key in ("needs_data", "ran_out"):
        if data[key] is not None:
            data[key] = [*map(asdict, data[key])]
    reply = Reply(
        data, facts(data, *SHOWN), 0 if result.status in ("optimal", "feasible", "certified") else ANSWER_IS_NO
    )
    reply.lines += held_lines(data)
    if result.claim not in (None, "policy"):
        reply.lines += ["", "The bound is about the behaviour that wrote the log, and not about any table of actions."]
    if result.reason not in (None, result.status):
        reply.lines += ["", f"Cause: {result.reason}."]
    if result.data_factor is not None:
        more = f": some {result.more_episodes_needed:,} more episodes" if result.more_episodes_needed else ""
        reply.lines += [
            "",
            f"About {result.data_factor:.3g} times this data would be enough, if it looks the same{more}.",
        ]
    elif result.least_p is not None and result.reason in (None, result.status):
        reply.lines += ["", "No number of episodes like these is expected to be enough."]
    if (result.estimated_risk or 0) > result.p:
        reply.lines += ["", "The logged frequencies alone put this policy above p. More data help only if they differ."]
    if result.ran_out:
        rows = [[place.state, place.action, place.walkers] for place in result.ran_out]
        reply.lines += [
            "",
            "Walkers ran out of logged steps at:",
            *table([["state", "action", "walkers"], *rows], "  "),
        ]
    if result.advice:
        reply.lines += ["", result.advice]
    if result.needs_data and result.evidence == "intervals":
        rows = [[need.state, need.action, need.visits, f"{need.added_risk:.2g}"] for need in result.needs_data]
        heading = ["state", "action", "visits", "adds to the bound"]
        reply.lines += ["", "More data would help most at:", *table([heading, *rows], "  ")]
    if result.certificate is not None:
        reply.lines += _taken_on_trust(result.waived, result.unchecked)
    proves_none = result.policy is None or result.status == "uncertified"
    cause = "none proves a risk of at most p" if proves_none else "only `--gate certificate` makes one"
    reply.lines += certificate_lines(result.certificate, certificate, overwrite, f", as {cause}")
    return reply


def plan(
    problem: options.Problem,
    log: options.NeededLogs,
    algorithm: Annotated[str, Option(help="certified, psrl, er-psrl, a rival or FILE.py:NAME.")] = "certified",
    episodes: options.RadiiEpisodes = None,
    p: options.P = None,
    policy: options.PolicyOut = None,
    certificate: options.CertificateOut = None,
    column: options.Columns = None,
    ignore: options.Ignore = None,
    assume: options.Assume = None,
    evidence: options.Evidence = "best",
    config: options.Config = None,
    lp_solver: options.LpSolver = None,
    nlp_solver: options.NlpSolver = None,
    route: options.Route = None,
    bonus_scale: options.BonusScale = None,
    gate: options.Gate = None,
    radius_scale: options.RadiusScale = None,
    solution: options.Solution = None,
    parameter: options.Parameters = None,
    customize: options.Customize = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> Reply:
    """Find a safe policy from logs alone."""
    from psrl_pyomo.files.policies import require_policy_format
    from psrl_pyomo.learners.registry import makes_certificates
    from psrl_pyomo.planning.settings import read_settings
    from psrl_pyomo.storage import refuse_existing, require_format

    refuse_existing(policy, certificate, overwrite=overwrite, inputs=[problem, *log, *filter(None, [solution])])
    require_policy_format(policy)
    require_format(certificate, "a certificate")
    if certificate is not None and not makes_certificates(algorithm, read_settings(config, gate=gate)):
        raise InputError(f"{algorithm} makes no certificate. Use --gate certificate, or `certify` its policy.")
    result = psrl.plan(
        problem, log, algorithm=algorithm, episodes=episodes, p=p, columns=options.assignments("--column", column),
        config=config, lp_solver=lp_solver, nlp_solver=nlp_solver, route=route, bonus_scale=bonus_scale,
        customize=customize, assume=assume, evidence=evidence, gate=gate, radius_scale=radius_scale, solution=solution,
        parameters=options.assignments("--parameter", parameter, typed=True), ignore=ignore,
    )  # fmt: skip
    reply = planned_reply(result, certificate, overwrite)
    if result.policy is not None:
        policy_reply(reply, result.policy, policy, overwrite)
    return reply


def verify(
    certificate: Annotated[str, Argument(metavar="CERTIFICATE", help="Its file, or a run's folder.")],
    problem: Annotated[str | None, Option(help="Also check that it is about this problem.")] = None,
    as_json: options.Json = False,
) -> Reply:
    """Check a certificate from its own data."""
    from psrl_pyomo.proofs.registry import EVIDENCE, assumptions

    loaded = psrl.load_certificate(certificate)
    task, verdict = loaded.task, psrl.verify(certificate if Path(certificate).is_dir() else loaded, problem)
    data = asdict(verdict) | {
        "claim": loaded.claim,
        "p": task.p,
        "delta": task.delta,
        "whole_delta": loaded.provenance.whole_delta,
        "assumptions": assumptions(loaded),
    }
    data |= {"steps": int(loaded.counts.visits.sum()), "pairs_with_support": 0}
    shown = {key: data[key] for key in ("holds", "evidence", "claim", "risk_bound", "p", "delta", "whole_delta")}
    if isinstance(task, psrl.TableTask):
        data["pairs_with_support"] = int(task.support.named.sum())
        shown["start"] = listing(task.space.names(task.start > 0))
        shown["unsafe"] = listing(task.space.names(task.space.unsafe))
        shown["pairs_with_support"] = data["pairs_with_support"] or None
    if not verdict.holds:
        return Reply(data, [f"The certificate does NOT hold: {verdict.reason}."], ANSWER_IS_NO)
    lines = facts(shown, *shown)
    if verdict.limit_bounds:
        lines += ["", *table([["limit", "bound"], *map(list, verdict.limit_bounds.items())])]
    if verdict.unproved:
        lines += ["", f"It proves NOTHING of the limit {listing(verdict.unproved)}."]
    lines += ["", "It rests on:", *table(EVIDENCE[loaded.evidence].facts(loaded), "  ")]
    lines += ["", "It assumes:", *(f"  {line}" for line in assumptions(loaded))]
    return Reply(data, lines + _taken_on_trust(verdict.waived, verdict.unchecked))


ABOUT_STATES = ("states", "living", "unsafe", "goal", "pairs", "recoverable")


def _rollout_lines(data: dict[str, Any]) -> list[str]:
    rows = [[one["risk"], one["episodes"] or "never", one["candidate_episodes"] or ""] for one in data["rollout"]]
    return [
        f"Episodes until a candidate may play every time, beside a baseline of risk {data['baseline_risk'] or 0:g}:",
        *table([["candidate's true risk", "in the whole run", "played by the candidate"], *rows], "  "),
    ]


def check(
    problem: options.Problem,
    log: options.Logs = None,
    p: options.P = None,
    column: options.Columns = None,
    ignore: options.Ignore = None,
    candidate_risk: Annotated[
        list[float] | None,
        Option(parser=options.number, metavar="X", help="Says how long a candidate with this risk takes to roll out."),
    ] = None,
    as_json: options.Json = False,
) -> Reply:
    """Check a problem, and how well logs fit it."""
    columns = options.assignments("--column", column)
    report = psrl.check(problem, log, p=p, columns=columns, candidate_risk=candidate_risk or None, ignore=ignore)
    data = asdict(report)
    hidden = ["log", "rollout", *([] if report.states else ABOUT_STATES)]
    reply = Reply(data, facts(data, *(key for key in data if key not in hidden)))
    if report.rollout:
        reply.lines += ["", *_rollout_lines(data)]
    if report.feasible is False:
        cure = "`solve` shows what conflicts." if report.least_risk is None else "Raise p to the least risk or more."
        reply.lines += ["", f"No policy has risk at most {report.p:g}. {cure}"]
        reply.status = ANSWER_IS_NO
    if (seen := report.log) is not None:
        rows: list[list[Any]] = [
            ["logged steps", seen.steps],
            ["coverage", f"{seen.coverage:.0%} of the pairs"],
            ["untried", listing(seen.untried) or "none"],
            ["least tried", listing(seen.least_tried, 4) or "none"],
        ]
        for name, signs in (("drift", seen.drift), ("not Markov", seen.not_markov)):
            found = listing((sign.state, sign.action) for sign in signs or ()) or "no sign"
            rows.append([name, "not tested: counts have no order" if signs is None else found])
        failed = dict.fromkeys(finding.check for finding in seen.failed)
        rows += [["unexplained stops", seen.unexplained_stops], ["failed checks", ", ".join(failed) or "none"]]
        reply.lines += ["", *table(rows), *_taken_on_trust([], seen.unchecked)]
        if failed:
            reply.lines += ["", "No bound from this log would hold. The warnings give each cause and its cure."]
            reply.status = ANSWER_IS_NO
    return reply
