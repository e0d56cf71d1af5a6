"""Reading a suite into cells. A cell holds all that it needs, so that a worker reads no file of ours."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from psrl_pyomo.errors import InputError, suggestion
from psrl_pyomo.fileio.documents import Schema, read_document, validate
from psrl_pyomo.fileio.numbers import parse_number
from psrl_pyomo.fileio.text import PathLike, located, read_text
from psrl_pyomo.formats.functions import fingerprint, split_reference
from psrl_pyomo.formats.problem_documents import problem_document, stored_document
from psrl_pyomo.formats.problems import load_problem, shipped_problems
from psrl_pyomo.planners.registry import ALGORITHMS, algorithm_spec
from psrl_pyomo.planners.settings import Learning, read_settings
from psrl_pyomo.runs.spec import environment_fingerprint, functions_fingerprint
from psrl_pyomo.solvers.catalogue import FIRST_CLASS, list_solvers

SHIPPED = Path(__file__).parent.parent / "data" / "suites"
SETTINGS = (*Learning.model_fields, "p", "customize", "samples")
MAX_CELLS = 100_000

Cell = dict[str, Any]


class Block(Schema):
    """Lists to multiply. Under `[[also]]`, a key that is left out keeps the suite's own value."""

    problems: list[str] | None = Field(default=None, min_length=1)
    algorithms: list[str] | None = Field(default=None, min_length=1)
    models: list[Literal["known", "extended", "entropy"]] | None = None
    solvers: list[str] | Literal["installed"] | None = None
    seeds: list[int] | None = Field(default=None, min_length=1)
    episodes: int | None = Field(default=None, ge=1)
    settings: dict[str, Any] = Field(default_factory=dict)


class SuiteSchema(Block):
    format: Any = 1
    name: str | None = None
    description: str = ""
    report: Literal["standard", "paper"] = "standard"
    options: dict[str, dict[str, Any]] = Field(default_factory=dict)
    also: list[Block] = Field(default_factory=list)


@dataclass(frozen=True)
class Suite:
    name: str
    description: str
    report: str
    cells: dict[str, Cell]  # By a fingerprint of the content, so that a changed cell is a new one.


def shipped_suites() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob("*.toml"))


def load_suite(source: PathLike) -> Suite:
    path = Path(source)
    if not path.is_file() and str(source) in shipped_suites():
        path = SHIPPED / f"{source}.toml"
    elif not path.exists():
        raise InputError(f"{source}: no such file. Give a path, or a shipped suite: {', '.join(shipped_suites())}.")
    cells, problems = {}, dict[str, dict[str, Any]]()
    with located(source):
        keys = validate(SuiteSchema, read_document(path, toml=True))
        for extra in (Block(), *keys.also):
            given = extra.model_dump(exclude_none=True) | {"settings": keys.settings | extra.settings}
            block = keys.model_copy(update=given)
            if block.problems is None or not (block.algorithms or block.models):
                raise InputError("a suite needs the lists `problems` and `algorithms`. Add them.")
            for name in block.problems:
                if name not in problems:
                    problems[name] = _problem(name, path.parent, problems)
            for cell in _cells(block, problems, path.parent):
                cells[fingerprint(cell | {"document": cell["document"]["fingerprint"]})] = cell
                if len(cells) > MAX_CELLS:
                    raise InputError(f"it has over {MAX_CELLS:,} cells, which is the limit. Split it.")
    return Suite(keys.name or path.stem, keys.description, keys.report, cells)


def _problem(name: str, folder: Path, earlier: Mapping[str, dict[str, Any]]) -> dict[str, Any]:
    shipped = name in shipped_problems() and not (folder / name).is_file()
    problem = load_problem(name if shipped else folder / name)
    document = problem_document(problem)
    clash = any(other["label"] == document["name"] for other in earlier.values())
    return {
        "label": name if clash else document["name"],
        "content": stored_document(problem),
        "source": problem.source,
        "fingerprint": fingerprint(
            [document, environment_fingerprint(problem), *filter(None, [functions_fingerprint(problem)])]
        ),
    }


def _code(reference: str | None, folder: Path) -> dict[str, str] | None:
    if reference is None or reference in ALGORITHMS:
        return None
    path, name = split_reference(reference)
    return {"file": path.name, "name": name, "source": read_text(folder / path)}


def _cells(block: SuiteSchema, problems: Mapping[str, dict[str, Any]], folder: Path) -> Iterator[Cell]:
    for key in block.settings:
        if key not in SETTINGS:
            raise InputError(f"unknown setting {key!r}. Use {', '.join(SETTINGS)}.{suggestion(key, SETTINGS)}")
    for algorithm in block.algorithms or ():
        algorithm_spec(algorithm)
    if block.episodes is None:
        raise InputError("the key 'episodes' is missing. Add it.")
    swept = [value if isinstance(value, list) else [value] for value in block.settings.values()]
    if not all(swept):
        raise InputError("a setting is an empty list. Give it at least one value.")
    solvers = block.solvers or ["default"]
    if solvers == "installed":
        solvers = [solver.name for solver in list_solvers() if solver.available]
    jobs = [("algorithm", name) for name in block.algorithms or ()] + [("model", name) for name in block.models or ()]
    for name, (kind, job), solver, values in product(block.problems or (), jobs, solvers, product(*swept)):
        settings = dict(zip(block.settings, values, strict=True))
        lp, _, nlp = solver.strip().lower().partition("+")
        nlp = nlp or (lp if lp in FIRST_CLASS and FIRST_CLASS[lp].features.nonlinear else "")
        if job == "entropy" and not nlp and lp != "default":
            continue
        chosen = {key: value for key, value in (("lp", lp), ("nlp", nlp)) if value not in ("", "default")}
        learning = {key: value for key, value in settings.items() if key in Learning.model_fields}
        config = read_settings({"solvers": chosen | {"options": block.options}, "learning": learning})
        settings |= {key: getattr(config.learning, key) for key in learning}
        settings |= {key: parse_number(settings[key]) for key in ("p", "samples") if key in settings}
        for seed in (block.seeds or [0]) if kind == "algorithm" else [0]:
            yield {
                "problem": problems[name]["label"],
                kind: job,
                "solver": solver,
                "settings": settings,
                "seed": seed,
                "episodes": block.episodes,
                "config": config.model_dump(),
                "document": problems[name],
                "planner": _code(job, folder) if kind == "algorithm" else None,
                "customize": _code(settings.get("customize"), folder),
            }
