"""Commands for a policy that you already have."""

import shlex
import sys
from dataclasses import asdict
from typing import Annotated, Any

from typer import Argument, Option

import psrl_pyomo as psrl
from psrl_pyomo.api.cli import options
from psrl_pyomo.api.cli.from_logs import planned_reply
from psrl_pyomo.api.cli.output import (
    ANSWER_IS_NO,
    Reply,
    certificate_lines,
    facts,
    held_lines,
    progress_bar,
    table,
    tally,
)

SHOWN = ("status", "evidence", "risk_bound", "p", "episodes", "unsafe_episodes", "failed_episodes", "mean_cost")
SHOWN_FAILURES, SHOWN_READINGS = 5, 12

AnyPolicy = Annotated[
    str,
    Argument(metavar="POLICY", help="A policy, a certificate, a run, FILE.py:NAME, FILE.onnx, `baseline` or `logged`."),
]
Timeout = Annotated[float | None, Option(metavar="SECONDS", help="A longer episode has failed. Default 60.")]
StepLimit = Annotated[int | None, Option(metavar="N", help="An episode with more steps has failed.")]
Simulate = Annotated[bool, Option("--simulate", help="Play the problem's transitions, and not its environment.")]


def certify(
    problem: options.Problem,
    policy: AnyPolicy,
    log: options.Logs = None,
    p: options.P = None,
    certificate: options.CertificateOut = None,
    column: options.Columns = None,
    ignore: options.Ignore = None,
    assume: options.Assume = None,
    evidence: options.Evidence = "best",
    episodes: Annotated[int | None, Option(metavar="N", help="The most to play. Default 10,000 or more.")] = None,
    seed: Annotated[int | None, Option(help="The seed of those episodes. Default 0.")] = None,
    workers: Annotated[int | None, Option(help="Play in this many local processes.")] = None,
    scheduler: options.Scheduler = None,
    timeout: Timeout = None,
    step_limit: StepLimit = None,
    simulate: Simulate = False,
    out: Annotated[str | None, Option(metavar="DIR", help="Keep the trials here, so that they can go on.")] = None,
    resume: Annotated[bool, Option("--resume", help="Go on with the trials in --out.")] = False,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> Reply:
    """Bound a policy's risk: from a log, or with none by playing it on a simulator."""
    from psrl_pyomo.storage import refuse_existing, require_format

    require_format(certificate, "a certificate")
    refuse_existing(certificate, overwrite=overwrite, inputs=[problem, policy, policy.rpartition(":")[0], *(log or ())])
    with progress_bar("episodes") as bar:

        def progress(done: int, total: int) -> None:
            if not done and total != episodes:
                print(f"A proof takes at least {total:,} episodes, and more if any fails.", file=sys.stderr)
            bar(done, total)

        result = psrl.certify(
            problem, policy, log or None, p=p, columns=options.assignments("--column", column), assume=assume,
            evidence=evidence, episodes=episodes, seed=seed, workers=workers, scheduler=scheduler, timeout=timeout,
            step_limit=step_limit, simulate=simulate, out=out, resume=resume, overwrite=overwrite and out is not None,
            progress=progress, ignore=ignore,
        )  # fmt: skip
    if log:
        return planned_reply(result, certificate, overwrite)
    limits = [f"--{name}={one}" for name, one in (("step-limit", step_limit), ("timeout", timeout)) if one]
    reply = _played(result, shlex.join(["psrl", "play", problem, policy, *["--simulate"] * simulate, *limits]))
    reply.lines += certificate_lines(result.certificate, certificate, overwrite)
    if out is not None:
        reply.lines += ["", f"The trials are in {out}"]
    return reply


def _played(result: Any, command: str) -> Reply:
    data = result.summary_document()
    shown = dict(data)
    if result.cost_interval is not None:
        shown["mean_cost"] = "{:.5g} (95% interval: {:.5g} to {:.5g})".format(result.mean_cost, *result.cost_interval)
    lines = facts(shown | {"endings": tally(result.endings)}, *SHOWN, "endings") + held_lines(data)
    if result.reason is not None:
        lines += ["", f"Cause: {result.reason}."]
    is_hopeful = result.status == "uncertified" and result.failed_episodes < result.p * result.episodes
    if is_hopeful and (result.least_episodes or 0) > result.episodes:
        lines.append(f"A proof takes at least {result.least_episodes:,} episodes in all.")
    if result.failures:
        rows = [[one.episode, str(one.seed), one.cause] for one in result.failures[:SHOWN_FAILURES]]
        lines += ["", "The first that failed:", *table([["episode", "seed", "cause"], *rows], "  ")]
        lines += ["", f"To see one again: {command} --seed {result.failures[0].seed}"]
    return Reply(data, lines, 0 if result.certificate else ANSWER_IS_NO)


def play(
    problem: options.Problem,
    policy: AnyPolicy,
    seed: Annotated[int, Option(help="The episode's seed, as `certify` lists it.")] = 0,
    timeout: Timeout = None,
    step_limit: StepLimit = None,
    simulate: Simulate = False,
    as_json: options.Json = False,
) -> Reply:
    """Play one episode on a simulator, and show its steps."""
    result = psrl.play(problem, policy, seed, timeout=timeout, step_limit=step_limit, simulate=simulate)
    data = asdict(result)
    rows = [[number, _brief(seen), _brief(action)] for number, (seen, action) in enumerate(result.steps, 1)]
    steps = table([["step", "observation", "action"], *rows])
    return Reply(data, [*steps, "", *facts(data, "unsafe", "cause", "cost")])


def _brief(value: Any) -> str:
    from psrl_pyomo.mdp.portable.readings import flat

    return " ".join(f"{one:.4g}" if isinstance(one, float) else str(one) for one in flat(value)[:SHOWN_READINGS])


def report(
    source: Annotated[str, Argument(metavar="CERTIFICATE|RUN", help="A certificate, or a run's folder.")],
    out: Annotated[str, Option(help="The HTML page to write.")],
    problem: Annotated[str | None, Option(help="Also check that it is about this problem.")] = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> Reply:
    """Write the safety case of a certificate or a run, as one HTML page."""
    if (verdict := psrl.report(source, out, problem=problem, overwrite=overwrite)) is None:
        data: dict[str, Any] = {"out": out, "holds": None, "risk_bound": None, "reason": None}
        return Reply(data, ["The run has no certificate, and the page says so.", f"Wrote {out}"])
    data = {"out": out, **asdict(verdict)}
    if not verdict.holds:
        return Reply(data, [f"The certificate does NOT hold: {verdict.reason}.", f"Wrote {out}"], ANSWER_IS_NO)
    return Reply(data, [*facts(data, "holds", "risk_bound"), "", f"Wrote {out}"])


def monitor(
    certificate: Annotated[str, Argument(metavar="CERTIFICATE", help="Its file, or a run's folder.")],
    log: options.NeededLogs,
    column: options.Columns = None,
    ignore: options.Ignore = None,
    assume: options.Assume = None,
    as_json: options.Json = False,
) -> Reply:
    """Hold new episodes against a certificate, and raise an alarm if they refute it."""
    result = psrl.monitor(
        certificate, log, columns=options.assignments("--column", column), assume=assume, ignore=ignore
    )
    data = asdict(result)
    lines = facts(data, "alarm", "episodes", "unsafe_episodes", "lost_episodes", "risk_bound", "actions_checked")
    if result.failed_checks:
        lines += [
            "",
            f"The log fails {', '.join(result.failed_checks)}, so the certificate's assumptions are in doubt.",
        ]
    if result.alarm:
        return Reply(data, [*lines, "", f"ALARM at episode {result.alarm_episode:,}: {result.reason}."], ANSWER_IS_NO)
    return Reply(data, [*lines, "", "These episodes do not refute the certificate. That is no proof that it holds."])
