"""The PRISM language, JANI and UMB, which Storm builds."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from contextlib import nullcontext
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from psrl_pyomo.errors import InputError, progress
from psrl_pyomo.fileio.text import PathLike, open_bytes, read_text
from psrl_pyomo.importers.explicit import ExplicitModel

FORMATS = {"prism": "a model in the PRISM language", "jani": "a JANI model", "umb": "a model in the UMB format"}


def read_by_storm(kind: str, path: PathLike, constants: Mapping[str, Any]) -> ExplicitModel:
    with open_bytes(path) if kind != "umb" or not Path(path).is_file() else nullcontext():  # Names a missing file.
        if find_spec("stormpy") is None:
            raise InputError(
                f"this is {FORMATS[kind]}, which needs Storm. Install it with `pip install stormpy`, or install this "
                "package with the extra `storm`."
            )
    given = ",".join(f"{name}={str(value).lower()}" for name, value in constants.items())
    with tempfile.TemporaryDirectory(prefix="psrl-") as folder:
        source, out = Path(path) if kind == "umb" else Path(folder, f"model.{kind}"), Path(folder, "built.json")
        if kind != "umb":
            source.write_text(read_text(path), encoding="utf-8")  # Unpacked, and in the one encoding that Storm reads.
        progress.info("Storm is building %s", path)
        child = [sys.executable, "-P", Path(__file__).with_name("storm_child.py"), source, out, kind, given]
        said = subprocess.run(list(map(str, child)), capture_output=True, text=True, errors="replace")
        last_words = (said.stdout + said.stderr).strip()[-300:]
        built: dict[str, Any] = (
            json.loads(out.read_text(encoding="utf-8")) if out.exists() else {"error": f"it crashed. {last_words}"}
        )
    if "error" in built:
        raise InputError(f"as {FORMATS[kind]}, Storm cannot build it: {built['error'].strip().rstrip('.')}.")
    owners = built["owners"]
    choices = list(zip(owners, (np.arange(len(owners)) - np.searchsorted(owners, owners)).tolist(), strict=True))
    return ExplicitModel(
        owners[-1] + 1,
        dict(zip(choices, map(dict, built["rows"]), strict=True)),
        {choices[row]: name for row, name in built["actions"]},
        built["labels"],
        {name or "1": dict(zip(choices, totals, strict=True)) for name, totals in built["rewards"].items()},
        built["variables"],
    )
