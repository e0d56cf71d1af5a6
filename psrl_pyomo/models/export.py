"""Write a model as `.lp`, `.mps`, `.nl` or `.dat`, with labels that every solver reads."""

import re
import unicodedata
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

from psrl_pyomo.errors import InputError
from psrl_pyomo.models.common import Model
from psrl_pyomo.models.portals import Formulation, Values
from psrl_pyomo.storage import PathLike, refuse_existing, replacing, write_csv, write_text
from psrl_pyomo.strict import FORMAT

SUFFIXES = (".lp", ".mps", ".nl", ".dat")
MAX_LABEL_CHARACTERS = 40


class Labels:
    """A short ASCII label for each name. Names that would clash, such as `a b` and `a_b`, get a number."""

    def __init__(self, kind: str, names: list[str]) -> None:
        self.kind = kind
        self.of: dict[Any, str] = {}
        self._taken: set[str] = set()
        # Names that are already clean go first, so that they keep their spelling.
        for name in sorted(dict.fromkeys(names), key=lambda name: self._clean(name) != name):
            self(name)

    def _clean(self, name: object) -> str:
        plain = unicodedata.normalize("NFKD", str(name)).encode("ascii", "ignore").decode()
        return re.sub(r"\W+", "_", plain)[:MAX_LABEL_CHARACTERS].strip("_") or self.kind

    def __call__(self, name: object) -> str:
        if name not in self.of:
            label = self._clean(name)
            while label in self._taken:
                label += f"_{len(self.of)}"
            self._taken.add(label)
            self.of[name] = label
        return self.of[name]


class Labeler:
    """Labels a model's variables and constraints as `gamma(home,fast)`."""

    def __init__(self, formulation: Formulation) -> None:
        data = formulation.fixed
        pairs, moves, unsafe = (data.get(name, {None: []})[None] for name in ("PAIRS", "MOVES", "UNSAFE"))
        states = [*(pair[0] for pair in pairs), *unsafe, *(move[2] for move in moves)]
        self.states, self.actions = Labels("state", states), Labels("action", [pair[1] for pair in pairs])
        self._components = Labels("item", [])

    def index(self, index: Any) -> list[str]:
        """Label the parts of an index. Every index of the shipped models is a state, or begins state, action."""
        parts = index if isinstance(index, tuple) else () if index is None else (index,)
        tables = [self.actions if at == 1 else self.states for at in range(len(parts))]
        return [
            (table if part in table.of else self._components)(part) for table, part in zip(tables, parts, strict=True)
        ]

    def __call__(self, component: Any) -> str:
        name = self._components(component.parent_component().name)
        parts = self.index(component.index())
        return f"{name}({','.join(parts)})" if parts else name

    def table(self) -> list[list[Any]]:
        tables = (self.states, self.actions)
        return [[labels.kind, label, name, FORMAT] for labels in tables for name, label in labels.of.items()]


def export_model(formulation: Formulation, values: Values, path: PathLike, overwrite: bool) -> list[Path]:
    """Write the model and its name table, and return the paths written."""
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"{path}: unknown kind of model file. End the name with {', '.join(SUFFIXES)}.")
    if formulation.nonlinear and suffix in (".lp", ".mps"):
        raise InputError(f"{path}: a {suffix} file cannot hold the entropy term. Export to .nl or .dat.")
    if formulation.edits and suffix == ".dat":
        raise InputError(f"{path}: a .dat file holds data only, and would lose your changes. Export to .nl.")
    names = path.with_name(path.name + ".names.csv")
    extras = [path.with_suffix(".row"), path.with_suffix(".col")] if suffix == ".nl" else []
    refuse_existing(path, names, *extras, overwrite=overwrite)
    labeler = Labeler(formulation)
    if suffix == ".dat":
        write_text(path, _dat_text(formulation, values, labeler))
    else:
        write_instance(formulation.instance(values), path, labeler)
    write_csv(names, ["kind", "label", "name", "format"], labeler.table())
    return [path, names, *extras]


def write_instance(instance: Model, path: Path, labeler: Labeler) -> None:
    kind = path.suffix.lower()[1:]
    options: dict[str, Any] = {} if kind == "nl" else {"labeler": labeler}
    if kind == "mps":
        options["skip_objective_sense"] = _minimises(instance)  # GLPK rejects the OBJSENSE section.
    with replacing(path) as scratch:
        try:
            _, symbols = instance.write(str(scratch), format=kind, io_options=options)
        except (ValueError, RuntimeError) as error:
            raise InputError(f"{path}: the model does not fit this format ({error}). Export to .nl.") from None
    if kind == "nl":  # An .nl file has numbers only. Its labels go in two files beside it.
        by_symbol = instance.solutions.symbol_map[symbols].bySymbol
        for suffix, letters in ((".row", "co"), (".col", "v")):
            keys = sorted((key for key in by_symbol if key[0] in letters), key=lambda k: (k[0], int(k[1:])))
            write_text(path.with_suffix(suffix), "".join(labeler(by_symbol[key]) + "\n" for key in keys))


def _minimises(instance: Model) -> bool:
    return all(goal.sense == pyo.minimize for goal in instance.component_data_objects(pyo.Objective, active=True))


def _dat_text(formulation: Formulation, values: Values, labeler: Labeler) -> str:
    def quoted(index: Any) -> str:
        return " ".join(f"'{label}'" for label in labeler.index(index))

    lines = [f"# Data for {formulation.name}, format {FORMAT}. The .names.csv file has the full names."]
    for name, content in formulation.data(values).items():
        if isinstance(getattr(formulation.shipped, name), pyo.Set):
            lines += [f"set {name} :=", *(f"  {quoted(member)}" for member in content[None]), ";"]
        elif content:
            lines += [f"param {name} :=", *(f"  {quoted(i)} {value!r}" for i, value in content.items()), ";"]
    return "\n".join(lines) + "\n"
