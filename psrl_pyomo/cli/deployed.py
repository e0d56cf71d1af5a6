"""Commands for after the certificate."""

from dataclasses import asdict
from typing import Annotated, Any

from typer import Argument, Option

import psrl_pyomo as psrl
from psrl_pyomo.cli import options
from psrl_pyomo.cli.output import ANSWER_IS_NO, Reply, facts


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
