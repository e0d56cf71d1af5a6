"""The PRISM language, JANI and UMB, which Storm builds."""

import json
import re
import sys
import tempfile
from collections.abc import Mapping
from contextlib import nullcontext
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from psrl_pyomo.errors import InputError, progress
from psrl_pyomo.fileio.text import PathLike, open_bytes, read_text
from psrl_pyomo.formats.problem_states import MAX_STATES
from psrl_pyomo.importers.explicit import ExplicitModel
from psrl_pyomo.importers.jani_rewards import JaniRewards
from psrl_pyomo.workers.keeper import OUT_OF_MEMORY, kept

MEMORY_SHARE = 0.5  # Of what is free. Reading Storm's answer takes as much again.
FORMATS = {"prism": "a model in the PRISM language", "jani": "a JANI model", "umb": "a model in the UMB format"}


def read_by_storm(
    kind: str, path: PathLike, constants: Mapping[str, Any], expressions: str, cost: str | None
) -> ExplicitModel:
    """Of the model's constants and formulas, those that `expressions` name are worked out."""
    with open_bytes(path) if kind != "umb" or not Path(path).is_file() else nullcontext():  # Names a missing file.
        if find_spec("stormpy") is None:
            raise InputError(
                f"this is {FORMATS[kind]}, which needs Storm. Install it with `pip install stormpy`, or install this "
                "package with the extra `storm`."
            )
    text = None if kind == "umb" else read_text(path)
    progress.info("Storm is building %s", path)
    job = {
        "kind": kind,
        "path": str(path),
        "constants": ",".join(f"{name}={str(value).lower()}" for name, value in constants.items()),
        "words": sorted(set(re.findall(r"(?<![\w.])[A-Za-z_]\w*", expressions))),
        "most_states": MAX_STATES,
    }
    built = _built(job, text)
    if "error" in built:
        raise InputError(f"as {FORMATS[kind]}, Storm cannot build it: {built['error'].strip().rstrip('.')}.")
    owners = built["owners"]
    choices = list(zip(owners, (np.arange(len(owners)) - np.searchsorted(owners, owners)).tolist(), strict=True))
    parts = built["rewards"]
    if kind == "jani" and text is not None:
        parts = JaniRewards(text, built["properties"], parts, len(owners)).counted(cost)
    totals = {name or "1": np.sum([np.zeros(len(owners)), *own.values()], axis=0) for name, own in parts.items()}
    return ExplicitModel(
        owners[-1] + 1,
        dict(zip(choices, map(dict, built["rows"]), strict=True)),
        {choices[row]: name for row, name in built["actions"]},
        built["labels"],
        {name: dict(zip(choices, by_row.tolist(), strict=True)) for name, by_row in totals.items()},
        built["variables"],
        built["derived"],
    )


def _built(job: dict[str, Any], text: str | None) -> dict[str, Any]:
    with tempfile.TemporaryDirectory(prefix="psrl-") as folder:
        source, asked, answer = (Path(folder, name) for name in (f"model.{job['kind']}", "job.json", "built.json"))
        if text is not None:
            source.write_text(text, encoding="utf-8")  # Unpacked, and in the one encoding that Storm reads.
            job = job | {"path": str(source)}
        asked.write_text(json.dumps(job), encoding="utf-8")
        most_bytes = int(MEMORY_SHARE * psutil.virtual_memory().available)
        child = Path(__file__).with_name("storm_child.py")
        status, said = kept([sys.executable, "-P", str(child), str(asked), str(answer)], most_bytes)
        if status == OUT_OF_MEMORY:
            return {"error": f"it needs over {most_bytes / 1e9:.1f} GB, half of the free memory. Use a smaller model"}
        if status or not answer.exists():
            return {"error": f"it crashed. {said.strip()[-300:]}"}
        return json.loads(answer.read_text(encoding="utf-8"))
