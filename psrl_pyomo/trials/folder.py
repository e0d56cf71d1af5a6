"""The folder in which a series of trials is kept, so that it can go on."""

import json
from pathlib import Path
from typing import Any

from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.json_text import with_checksum
from psrl_pyomo.fileio.storage import finite, write_json, write_text
from psrl_pyomo.fileio.stored import read_stored, reporting_damage, require_checksum
from psrl_pyomo.fileio.versions import FORMAT
from psrl_pyomo.formats.certificates.writer import certificate_document
from psrl_pyomo.formats.functions import fingerprint
from psrl_pyomo.formats.problem_documents import problem_document
from psrl_pyomo.runs.folder import CERTIFICATE, POLICY, SETTINGS, SUMMARY, TRIALS, refuse_used
from psrl_pyomo.safety.certificate import Certificate
from psrl_pyomo.trials.rig import Rules
from psrl_pyomo.trials.series import Series
from psrl_pyomo.trials.subject import Subject


def stored_series(folder: Path) -> dict[str, Any] | None:
    if not (folder / TRIALS).exists():
        return None
    stored = read_stored(folder / TRIALS)
    with reporting_damage(folder / TRIALS):
        require_checksum({"checksum": None} | stored)
    return stored


class TrialsFolder:
    """`settings` are those that a series takes from its folder when it goes on."""

    def __init__(self, path: Path, subject: Subject, rules: Rules, settings: dict[str, Any]) -> None:
        self._path, self._subject, self._settings = path, subject, settings
        self._identity = {
            "policy": subject.mark,
            "problem": fingerprint(problem_document(subject.problem)),
            "code": fingerprint(sorted(subject.files.values())),
            "seed": settings["seed"],
            "step limit": rules.step_limit,
            "choice of `simulate=`": rules.simulate,
        }

    def open(self, series: Series, *, resume: bool, overwrite: bool) -> None:
        path = self._path
        if (path / SETTINGS).exists():
            raise InputError(f"{path}: holds a run of `learn`. Choose another `out=`.")
        if resume and (stored := stored_series(path)) is not None:
            if changed := [key for key, value in self._identity.items() if stored["identity"][key] != value]:
                raise InputError(f"{path}: its episodes were played with another {changed[0]}. Choose another `out=`.")
            if stored["contradiction"]:
                raise InputError(f"{path}: these trials have stopped for good: {stored['contradiction']}")
            if "sample" not in stored["series"]:
                raise InputError(
                    f"{path}: an earlier version played these trials, on seeds that were not independent enough. "
                    "Start them again, in another `out=`."
                )
            if self._subject.stays_here:
                raise InputError(
                    "no file pins code that is given from Python, so its trials cannot go on. Name it as FILE.py:NAME."
                )
            series.restore(stored["series"])
        elif not overwrite:
            refuse_used(path, TRIALS)

    def save(self, series: Series, contradiction: str | None = None) -> None:
        for name in (CERTIFICATE, SUMMARY, POLICY):  # They are of an earlier series, or an earlier sitting.
            (self._path / name).unlink(missing_ok=True)
        stored = {"format": FORMAT, "identity": self._identity, **self._settings, "contradiction": contradiction}
        write_text(self._path / TRIALS, json.dumps(with_checksum(stored | {"series": series.state()})))

    def finish(self, summary: dict[str, Any], certificate: Certificate | None) -> None:
        write_json(self._path / POLICY, self._subject.policy.document())
        write_json(self._path / SUMMARY, finite({"format": FORMAT, **summary}))
        if certificate is not None:
            write_json(self._path / CERTIFICATE, certificate_document(certificate))
