"""Import the PRISM language, JANI and UMB, by having Storm build the model in a child process."""

import json
import re
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from psrl_pyomo.errors import InputError, listing, logger, progress
from psrl_pyomo.files.problems import MAX_STATES
from psrl_pyomo.importers.explicit import ExplicitModel
from psrl_pyomo.importers.memory_limit import OUT_OF_MEMORY, run_limited
from psrl_pyomo.storage import PathLike, open_bytes, read_text

MEMORY_SHARE = 0.5  # Of what is free. Reading Storm's answer takes as much again.
FORMATS = {"prism": "a model in the PRISM language", "jani": "a JANI model", "umb": "a model in the UMB format"}

Parts = dict[str, list[float]]  # For each row of the model, under "steps" and "exit".
SETTERS = {"assignments": "steps", "transient-values": "exit"}
_REWARD = re.compile(r'R\{"(?P<name>.*?)"\}')
_MAXIMUM = re.compile(r'[TR](\[\w+\])?(\{".*?"\})?(\[\w+\])?max')
_ONLY = re.compile(r"\[((?:steps|exit|time)(?:, \w+)*)\]")


def read_by_storm(
    kind: str, path: PathLike, constants: Mapping[str, Any], expressions: str, cost: str | None
) -> ExplicitModel:
    """Build a model. Of its constants and formulas, those that `expressions` name are worked out."""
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
        parts = _JaniRewards(text, built["properties"], parts, len(owners)).counted(cost)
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
    """Run `storm_child.py` on a job, and give its answer or an `error`."""
    with tempfile.TemporaryDirectory(prefix="psrl-") as folder:
        source, asked, answer = (Path(folder, name) for name in (f"model.{job['kind']}", "job.json", "built.json"))
        if text is not None:
            source.write_text(text, encoding="utf-8")  # Unpacked, and in the one encoding that Storm reads.
            job = job | {"path": str(source)}
        asked.write_text(json.dumps(job), encoding="utf-8")
        most_bytes = int(MEMORY_SHARE * psutil.virtual_memory().available)
        child = Path(__file__).with_name("storm_child.py")
        status, said = run_limited([sys.executable, "-P", str(child), str(asked), str(answer)], most_bytes)
        if status == OUT_OF_MEMORY:
            return {"error": f"it needs over {most_bytes / 1e9:.1f} GB, half of the free memory. Use a smaller model"}
        if status or not answer.exists():
            return {"error": f"it crashed. {said.strip()[-300:]}"}
        return json.loads(answer.read_text(encoding="utf-8"))


class _JaniRewards:
    """Chooses which of a JANI variable's rewards count: those for a step, or those for leaving a state.

    Storm gives both, and where nothing sets the variable it has its initial value. A property says which to add up.
    `properties` are as Storm prints them.
    """

    def __init__(self, text: str, properties: Mapping[str, str], structures: dict[str, Parts], rows: int) -> None:
        self._text = text
        self._structures = structures
        self._by_property: dict[str, Parts] = {}
        self._uses: dict[str, list[str]] = {}
        self._maxima = {title for title, formula in properties.items() if _MAXIMUM.match(formula)}
        for title, formula in properties.items():
            if formula.startswith("T"):
                self._by_property[title] = {"steps": [1.0] * rows}
            elif (reward := _REWARD.search(formula)) and reward["name"] in structures:
                only = _ONLY.search(formula[reward.end() :])
                own = structures[reward["name"]]
                self._by_property[title] = {part: own[part] for part in own if not only or part in only[1]}
                self._uses.setdefault(reward["name"], []).append(title)

    def counted(self, cost: str | None) -> dict[str, Parts]:
        """Give the structures, with only the parts that count in the cost's. The cost may name a property."""
        if cost in self._by_property and (cost in self._maxima or cost not in self._structures):
            sign = -1 if cost in self._maxima else 1
            if sign < 0:
                logger.warning(f"the property {cost!r} is a maximum, so the cost is minus its value.")
            return {cost: {part: [sign * one for one in own] for part, own in self._by_property[cost].items()}}
        name = next(iter(self._structures)) if cost is None and len(self._structures) == 1 else cost
        if name is None or name not in self._structures:
            return self._structures
        if not (titles := self._uses.get(name)):
            set_at = {part for part, variable in _settings(json.loads(self._text)) if variable == name} or {"steps"}
            return {name: {part: values for part, values in self._structures[name].items() if part in set_at}}
        if cost is None and self._maxima.issuperset(titles):
            otherwise = "" if name in titles else f", or {name!r} to minimise it"
            raise InputError(f"its properties maximise {name!r}. Give `cost=` {titles[0]!r} to do so{otherwise}.")
        if any(self._by_property[title] != self._by_property[titles[0]] for title in titles):
            raise InputError(
                f"its properties add up {name!r} in different ways. Give `cost=` one of {listing(titles)}."
            )
        return {name: self._by_property[titles[0]]}


def _settings(node: Any) -> Iterator[tuple[str, Any]]:
    """Yield each place that sets a variable: its kind, and the variable."""
    if isinstance(node, list):
        for item in node:
            yield from _settings(item)
    elif isinstance(node, dict):
        for key, value in node.items():
            if key in SETTERS:
                yield from ((SETTERS[key], item["ref"]) for item in value if isinstance(item["ref"], str))
            elif key in ("automata", "locations", "edges", "destinations"):
                yield from _settings(value)
