"""A run's folder: its files, its lock, and opening it in whatever state it was left."""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from psrl_pyomo.display import Listing, Tabular
from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.storage import writing
from psrl_pyomo.fileio.stored import read_stored, reporting_damage, require_checksum
from psrl_pyomo.fileio.suffixes import require_folder
from psrl_pyomo.fileio.text import PathLike
from psrl_pyomo.formats.certificates.reader import load_certificate
from psrl_pyomo.formats.counts import counts_from_document
from psrl_pyomo.formats.inputs import read_policy
from psrl_pyomo.formats.policies import policy_from_arrays
from psrl_pyomo.formats.problems import problem_from_document
from psrl_pyomo.formats.provenance import provenance_from_document
from psrl_pyomo.mdp import Counts, Playable, Problem
from psrl_pyomo.runs.history import History, HistoryRow, read_history
from psrl_pyomo.runs.streams import settled_lines
from psrl_pyomo.safety.certificate import Certificate, Provenance

SETTINGS, PROBLEM, CHECKPOINT, SUMMARY = "settings.json", "problem.json", "checkpoint.json", "summary.json"
HISTORY, POLICIES, PLANS = "history.csv", "policies.jsonl", "counts.jsonl"
POLICY, COUNTS, CERTIFICATE, LOG = "policy.json", "counts.csv", "certificate.json", "initial_counts.json"
ARMS, ARM_COLUMNS = "arms.csv", ("episode", "arm", "weight", "risk_bound", "estimated_cost")
TRIALS = "trials.json"  # In a folder of `certify`, which has no settings.
FAILURES, LOCK, JOURNAL = "failures", ".lock", ".journal"
FIGURES = ("regret", "cumulative_regret", "risk", "violation", "observed_cost", "arm_weights", "arm_bounds", "policy")


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold a folder against other writers. The system lets go of the lock if the process dies."""
    from filelock import FileLock, Timeout

    require_folder(folder)
    lock = FileLock(folder / LOCK, timeout=0)
    try:
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            try:
                lock.acquire()
            except Timeout:
                raise InputError(
                    f"{folder}: another run is writing here. Wait for it, or choose another `out=`."
                ) from None
        for leftover in folder.glob(".*.part*"):
            leftover.unlink()
        yield
    finally:
        lock.release()


def holds_files(folder: Path) -> bool:
    return folder.is_dir() and any(not file.name.startswith(".") for file in folder.iterdir())


def refuse_used(folder: Path, resumed_from: str) -> None:
    """Resuming is offered only if the folder has the file `resumed_from`."""
    if holds_files(folder):
        flags = "`resume=True` or `overwrite=True`" if (folder / resumed_from).exists() else "`overwrite=True`"
        raise InputError(f"{folder}: already holds files. Choose another `out=`, or pass {flags}.")


def clear_run(folder: Path) -> None:
    """Remove a run's own files, and nothing else that the user keeps there."""
    names = ARMS, CHECKPOINT, SUMMARY, HISTORY, POLICIES, PLANS, POLICY, COUNTS, CERTIFICATE, LOG, PROBLEM, SETTINGS
    for name in (*names, TRIALS, JOURNAL, *(f"{figure}.{kind}" for figure in FIGURES for kind in ("png", "pdf"))):
        (folder / name).unlink(missing_ok=True)
    shutil.rmtree(folder / FAILURES, ignore_errors=True)


class RunFolder(Tabular):
    """A run as of its last checkpoint."""

    _shows_rows = False

    def __init__(self, folder: PathLike, keep_alive: object = None) -> None:
        self.folder, self._keep_alive = Path(folder), keep_alive
        if not (self.folder / SETTINGS).is_file():
            raise InputError(f"{folder}: not a run folder, as it has no {SETTINGS}. Check the path.")
        self.live_problem: Problem | None = None  # With any functions that only the calling program has.
        self.settings = read_stored(self.folder / SETTINGS)
        started = (self.folder / CHECKPOINT).exists()
        self._checkpoint = read_stored(self.folder / CHECKPOINT) if started else None
        with reporting_damage(self.folder / CHECKPOINT):
            require_checksum(self._checkpoint or {})
            self.summary: dict[str, Any] = (
                self._checkpoint["summary"] if self._checkpoint else {"episodes": 0, "finished": False}
            )

    @cached_property
    def problem(self) -> Problem:
        """The problem that was learnt, with the run's own p and baseline."""
        problem = problem_from_document(read_stored(self.folder / PROBLEM), str(self.folder / PROBLEM), None)
        return replace(problem, source=self.settings.get("source") or problem.source)

    @property
    def counts(self) -> Counts:
        """The steps seen up to the last checkpoint, those of any starting log included."""
        none = self.problem.task.no_counts()
        counts = counts_from_document(none.space, self._checkpoint["learner"]) if self._checkpoint else none
        return replace(counts, recorded=True)

    def _problem_for_policies(self) -> Problem:
        return self.live_problem or self.problem

    @property
    def policy(self) -> Playable | None:
        """The last policy played, or the portfolio to deploy. None if there is none yet."""
        tables = self._checkpoint["learner"]["policy"] if self._checkpoint else None
        if tables is None and (self.folder / POLICY).exists():
            return read_policy(read_stored(self.folder / POLICY), self._problem_for_policies())
        return policy_from_arrays(self.problem.task.no_counts().space, tables)

    @property
    def certificate(self) -> Certificate | None:
        """The last policy's certificate, if it has one."""
        return load_certificate(self.folder / CERTIFICATE) if (self.folder / CERTIFICATE).exists() else None

    def history(self) -> History:
        """Go through the run's history, reading it from disk as it is needed.

        Returns:
            An iterator with a `HistoryRow` for each stretch of episodes played under one policy, up to the last
            checkpoint. A row has the columns of `history.csv` as attributes. Its `to_frame()` gives a table.
        """
        return History(self._rows())

    def _rows(self) -> Iterator[HistoryRow]:
        """A generator, so that it keeps this run alive, and with it a folder that is only temporary."""
        if (saved := self._checkpoint) is not None:
            yield from read_history(self.folder / HISTORY, saved["lengths"][HISTORY], saved["scorer"]["row"])

    def _facts(self) -> dict[str, Any]:
        keys = ("problem", "algorithm", "episodes", "guarantee", "risk_bound", "p", "mean_cost", "regret", "stopped")
        return {key: self.summary.get(key) for key in keys}

    def _table(self) -> Listing:
        return self.history()._table()


def initial_counts(run: RunFolder) -> Counts | None:
    path = run.folder / LOG
    with reporting_damage(path):
        return counts_from_document(run.problem.task.no_counts().space, read_stored(path)) if path.exists() else None


def initial_provenance(run: RunFolder) -> Provenance:
    path = run.folder / LOG
    return provenance_from_document(read_stored(path)) if path.exists() else Provenance()


def kept_plans(run: RunFolder) -> Iterator[dict[str, Any]]:
    """The lines of `counts.jsonl`: what the planner was given, each time that it planned."""
    length = read_stored(run.folder / CHECKPOINT)["lengths"][PLANS]
    return map(json.loads, settled_lines(run.folder / PLANS, length))


def planner_state(run: RunFolder) -> dict[str, Any]:
    return read_stored(run.folder / CHECKPOINT)["learner"]["planner"]
