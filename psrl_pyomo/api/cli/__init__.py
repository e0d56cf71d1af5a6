"""The `psrl` command: parse, call, print."""

import gc
import os
import sys
from typing import Annotated

import typer

from psrl_pyomo.api.cli import from_logs, known_models, learning
from psrl_pyomo.api.cli import known_models as files
from psrl_pyomo.api.cli import policies as certifying
from psrl_pyomo.api.cli import policies as deployed
from psrl_pyomo.api.cli.output import ANSWERED, guarded, report_interruption
from psrl_pyomo.api.cli.watchdog import Watchdog

app = typer.Typer(
    help="Provably safe reinforcement learning: reach a goal cheaply, with risk at most p in every episode.",
    epilog="Exit status: 0 done; 2 bad input; 3 the answer is no; 4 a solver is missing or failed.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    *(known_models.solve, known_models.evaluate, known_models.sweep, learning.learn),
    *(from_logs.plan, certifying.certify, certifying.play, from_logs.verify, from_logs.check),
    *(deployed.report, deployed.monitor),
    *(files.import_, files.export, files.draw, learning.bench, learning.solvers),
):
    app.command(command.__name__.rstrip("_"))(guarded(command))


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"psrl-pyomo {version('psrl-pyomo')}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    pass


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The dense solves are small, and threads slow them.
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    Watchdog(report_interruption, ANSWERED).start()
    try:
        app(prog_name="psrl")
    finally:
        gc.freeze()  # Otherwise Python walks every object again as it exits.
