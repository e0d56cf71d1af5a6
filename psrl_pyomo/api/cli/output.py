"""Print results, warnings, progress and errors.

With `--json`, standard output is one object. Progress and warnings go to standard error, and the warnings are also
under `warnings`. A failure gives `{"status": "error", "error": …}`. An infinite or unknown number is null. No file is
replaced without `--overwrite`. Long work says what it is doing every few seconds, and Ctrl-C stops it within two.

The exit status is:

- 0 when it is done;
- 2 for bad input, such as a log that fails a check;
- 3 if the answer is no: infeasible, uncertified, a certificate that does not hold, a log that fails `check`, episodes
  that refute p, or an alarm;
- 4 if a solver is missing or failed, or a suite's cell failed;
- 130 if it was interrupted.
"""

import json
import re
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass, field
from typing import Any

import typer

from psrl_pyomo.errors import InputError, PsrlError, SolverError, UncertifiedError, Warnings, listing, progress

BAD_INPUT, ANSWER_IS_NO, SOLVER_TROUBLE, INTERRUPTED = 2, 3, 4, 130
ANSWERED = threading.Event()
MAX_HELD = 20  # A user's change can add a row for every move.
MAX_SHOWN_STATES = 12

FLAGS: dict[str, str] = {}  # By argument, for every command. Any other `name=` is left as it is.
AXES = ("x", "y")  # With a value, these are more likely a model's variables.


@dataclass
class Reply:
    """A command's result: `data` for `--json`, `lines` for people, and the exit status."""

    data: dict[str, Any]
    lines: list[str] = field(default_factory=list)
    status: int = 0


def answer(work: Callable[[], Reply], as_json: bool) -> None:
    """Do a command's work, print its reply or one message in place of a traceback, and exit."""
    warnings = Warnings(lambda message: print(f"warning: {with_flags(message)}", file=sys.stderr))
    try:
        with warnings, redirect_stdout(sys.stderr):  # Standard output is for the reply alone.
            reply = work()
    except (PsrlError, OSError, MemoryError, KeyboardInterrupt) as error:
        reply = _failure(error)
    except ImportError as error:
        if not isinstance(error.__cause__ or error.__context__, KeyboardInterrupt):
            raise
        reply = _failure(KeyboardInterrupt())  # A compiled module that is interrupted as it loads says so.
    finally:
        ANSWERED.set()
    if as_json:
        from psrl_pyomo.storage import finite

        print(json.dumps(with_flags(finite(reply.data | {"warnings": warnings.messages})), default=str))
    elif reply.lines:
        print(with_flags("\n".join(reply.lines)))
    raise typer.Exit(reply.status)


def _failure(error: BaseException) -> Reply:
    ANSWERED.set()
    message, status = str(error), BAD_INPUT
    if isinstance(error, KeyboardInterrupt):
        message = "interrupted. `learn` and `bench` go on from their last checkpoint with --resume."
        status = INTERRUPTED
    elif isinstance(error, MemoryError):
        message = "out of memory. Use a smaller problem, or give `support`."
    elif isinstance(error, UncertifiedError):
        status = ANSWER_IS_NO
    elif isinstance(error, SolverError) and not isinstance(error, InputError):
        status = SOLVER_TROUBLE
    print(f"error: {with_flags(message)}", file=sys.stderr)
    return Reply({"status": "error", "error": message}, [], status)


def report_interruption() -> int:
    reply = _failure(KeyboardInterrupt())
    if "--json" in sys.argv:
        print(json.dumps(reply.data), file=sys.__stdout__, flush=True)
    return reply.status


def _shown(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.7g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def facts(data: dict[str, Any], *keys: str) -> list[str]:
    """Align `name  value` lines for the keys that have a value."""
    return table([[key.replace("_", " "), data[key]] for key in keys if data.get(key) is not None])


def table(rows: Sequence[Sequence[Any]], indent: str = "") -> list[str]:
    cells = [[_shown(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [indent + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def held_lines(data: dict[str, Any]) -> list[str]:
    """Tabulate the further limits, budgets and added constraints of a plan or a run."""
    held = [item for key in ("limits", "budgets", "constraints") for item in data.get(key, {}).items()]
    keys = ("at_least", "limit", "bound", "estimate", "true_value", "max_true_value", "guarantee")
    used = [key for key in keys if any(entry.get(key) is not None for _, entry in held)]
    rows = [[name, *("" if entry.get(key) is None else entry[key] for key in used)] for name, entry in held]
    lines = ["", *table([["name", *(key.replace("_", " ") for key in used)], *rows[:MAX_HELD]])] if held else []
    if len(rows) > MAX_HELD:
        lines.append(f"... and {len(rows) - MAX_HELD:,} more, which `--json` lists.")
    if any(entry["guarantee"] == "estimate" for _, entry in held):
        lines.append("`estimate` means that it is held only in the estimated model, and may be broken in the true one.")
    return lines


def policy_reply(reply: Reply, policy: Any, out: str | None, overwrite: bool) -> None:
    """Add to a reply which states randomise, and write the policy if asked to."""
    from psrl_pyomo import save_policy

    everywhere = policy.randomised_states()
    mixed = reply.data.setdefault("randomised_states", everywhere)
    space = policy.space
    if hasattr(policy, "steps"):
        reply.lines += ["", "The policy depends on the step." + ("" if out else " --policy FILE saves it.")]
    elif out is None and space.acting.sum() <= MAX_SHOWN_STATES:
        plays = {state: policy.probabilities(state) for state in space.names(space.living)}
        if space.recoverable:
            plays |= {
                f"{state} (after)": policy.probabilities(state, after=True) for state in space.names(space.acting)
            }
        rows = [[state, ", ".join(f"{a}: {share:.4g}" for a, share in row.items())] for state, row in plays.items()]
        reply.lines += ["", *table([["state", "action: probability"], *rows])]
    reply.lines += ["", f"The policy randomises at state {listing(mixed)}." if mixed else "No state randomises."]
    if len(everywhere) > len(mixed):
        reply.lines.append("Rows that it never reaches are the baseline's, and may randomise too.")
    if out is not None:
        save_policy(policy, out, overwrite=overwrite)
        reply.lines.append(f"Wrote {out}")


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """Show a bar on standard error, which appears with the first report and so never before an error."""
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

    columns = (TextColumn(label), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(elapsed_when_finished=True))
    bar = Progress(*columns, console=Console(file=sys.stderr), auto_refresh=False, redirect_stdout=False)
    job = bar.add_task(label, total=None)

    def report(done: int, total: int) -> None:
        bar.update(job, completed=done, total=total)
        progress.disabled = True
        bar.start()
        bar.refresh()

    try:
        yield report
    finally:
        if bar.live.is_started:
            bar.stop()
        progress.disabled = False


def tally(counts: Mapping[str, int] | None) -> str | None:
    return ", ".join(f"{name} {count:,}" for name, count in (counts or {}).items()) or None


def with_flags(value: Any) -> Any:
    """Turn each argument that a text names into its flag, also within JSON values."""
    if isinstance(value, dict):
        return {key: with_flags(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(with_flags, value))
    return re.sub(r"`(\w+)=([^`]*)`", _flag, value) if isinstance(value, str) else value


def _flag(found: re.Match[str]) -> str:
    name, value = found[1], found[2]
    if name not in FLAGS or (name in AXES and value):
        return found[0]
    value = "" if value == "True" else value.strip("{}").replace('": ', "=").replace('"', "")
    return f"{FLAGS[name]} {value}".rstrip()
