"""The rules and edge cases of each topic, from the docstrings of the code that handles them."""

import tomllib
from collections.abc import Iterator
from dataclasses import fields

from psrl_pyomo.fileio import documents, names, sheets, text
from psrl_pyomo.formats import problem_schema, problem_states
from psrl_pyomo.formats.problems import load_problem, shipped_problems
from psrl_pyomo.formulations.extended_portals import MAX_SPLIT_VARIABLES
from psrl_pyomo.importers import labels
from psrl_pyomo.mdp.counts import MAX_VISITS
from psrl_pyomo.mdp.horizon import MAX_UNROLLED_PAIRS
from psrl_pyomo.planners.known.stepwise import MAX_STEP_PAIRS
from psrl_pyomo.planners.settings import Learning
from psrl_pyomo.runs.history import HistoryRow
from psrl_pyomo.solvers.catalogue import FIRST_CLASS, WELL_KNOWN
from psrl_pyomo.solvers.config import Solvers
from psrl_pyomo.suites.definitions import MAX_CELLS, SuiteSchema
from reference.markdown import ROOT, keys, notes, quoted, table

MIB = 2**20


def section(heading: str, *files: str) -> Iterator[str]:
    yield f"## {heading}"
    yield from map(notes, files)


def schema(heading: str, model: type[documents.Schema], lead: str | None = None) -> Iterator[str]:
    yield f"## {heading}"
    if lead:
        yield lead
    yield keys(model.model_fields, model)


def problems() -> Iterator[str]:
    yield "# Problems"
    yield notes("formats/problems.py")
    yield from schema(
        "A table", problem_schema.ProblemSchema, "It lists its states, as in [the guide](../tutorial.md)."
    )
    lead = "It has no list of states. A step costs minus its reward, and any safe termination is the goal."
    yield from schema("A system", problem_schema.SystemSchema, lead)
    yield from schema("The environment", problem_schema.EnvironmentSchema)
    yield from schema("The search", problem_schema.SearchSchema)
    yield "## Shipped problems"
    systems = [name for name in shipped_problems() if load_problem(name).task.listed is None]
    tables = [name for name in shipped_problems() if name not in systems]
    yield f"The tables are {quoted(tables)}. The systems need Gymnasium, and are {quoted(systems)}."
    yield "`streaming` and `inventory` come in any size, as in `streaming:20`."
    yield notes("formats/families.py")


def logs() -> Iterator[str]:
    yield "# Logs"
    yield "[Plan from a log](../logs.md) is the guide, and [Files](files.md#tables) has the formats."
    yield from section("Columns", "logs/reader.py")
    yield from section("Other shapes", "logs/steps.py")
    yield from section("The checks", "logs/counting.py")
    yield from section("Unused columns and bins", "logs/checks/columns.py")
    yield from section("How episodes end", "logs/checks/endings.py")
    yield from section("Order and overlap", "logs/ordering.py", "logs/history.py")
    yield from section("Clocks", "fileio/clocks.py")
    yield from section("The start", "importers/drafting.py")
    yield from section("In the monitor", "api/monitor.py")


def importing() -> Iterator[str]:
    yield "# Importing"
    yield notes("importers/registry.py")
    yield from section("A table of transitions", "importers/transition_tables.py")
    yield from section("Arrays", "importers/array_layouts.py")
    yield from section("Gymnasium", "importers/gymnasium_tables.py")
    yield from section("Grids", "importers/grids.py")
    yield from section("PRISM and Storm", "importers/explicit.py", "formats/chains.py")


def systems() -> Iterator[str]:
    yield "# Policies and environments"
    yield "The guides are [Certify a policy](../certifying.md) and [Learn a controller](../controllers.md)."
    yield from section("Forms of policy", "mdp/system_policies.py")
    yield from section("ONNX files", "portable/onnx_models.py")
    yield from section("Handing a policy on", "formats/inputs.py")
    yield from section("Your code and its files", "formats/functions.py")
    yield from section("Exported policies", "formats/standalone.py")
    yield from section("Forms of environment", "environments/systems.py", "environments/live.py")
    yield from section("Wrappers", "environments/wrappers.py")
    yield from section("What counts as a trial", "recording/systems.py")
    yield from section("Seeds and workers", "trials/repeating.py", "trials/players.py")
    yield from section("Trainers", "planners/portfolio/training.py")
    yield from section("Your own loop", "api/learner.py")


def files() -> Iterator[str]:
    yield "# Files"
    yield notes("fileio/versions.py")
    yield from section("Policies", "formats/policies.py")
    yield from section("Certificates", "formats/certificates/writer.py")
    yield from section("Run folders", "runs/folder.py")
    yield from section("The summary", "runs/summary.py")
    yield "## The history"
    yield keys((field.name for field in fields(HistoryRow)), HistoryRow)
    yield from section("The table of states", "mdp/state_table.py")
    yield from section("Tables", "fileio/tables.py")
    yield from section("Numbers and names", "fileio/numbers.py", "fileio/names.py")
    yield "## Limits"
    limits = {
        "A file, once unzipped": f"{text.MAX_FILE_BYTES // MIB} MiB",
        "A table, once unzipped": "A fifth of the machine's memory. A log takes about 130 bytes of it a row",
        "A line of a table": f"{text.MAX_LINE_BLOCKS} MiB",
        "Lines above a CSV's header": "99",
        "A workbook, once unzipped": f"{sheets.MAX_SHEET_BYTES // MIB:,} MiB",
        "Storm's memory, as it builds a model": "Half of what is free",
        "States": f"{problem_states.MAX_STATES:,}, or {problem_states.MAX_STATES // 8:,} cells of a grid",
        "Pairs times steps, under a horizon": f"{MAX_STEP_PAIRS:,}, or {MAX_UNROLLED_PAIRS:,} in a Pyomo model",
        "Split variables of a full extended model": f"{MAX_SPLIT_VARIABLES:,}",
        "Visits to a pair": f"{MAX_VISITS:.0e}",
        "A name": f"{names.MAX_NAME_CHARACTERS:,} characters, and no control characters",
        "Nesting": f"{documents.MAX_NESTING} levels in a document, and {labels.MAX_NESTING} in a label expression",
        "Cells of a suite": f"{MAX_CELLS:,}",
    }
    yield table(["What", "Limit"], [list(row) for row in limits.items()])


def solvers() -> Iterator[str]:
    yield "# Solvers"
    yield notes("solvers/catalogue.py")
    rows = [
        [f"`{name}`", spec.solves, spec.features.integers, spec.install or "It comes with the package."]
        for name, spec in (FIRST_CLASS | WELL_KNOWN).items()
        if spec.package or spec.install
    ]
    yield table(["Name", "Solves", "MILP", "Getting it"], rows)
    yield from schema(
        "The config file", Solvers, "`--config` names a TOML file, which flags override. `[solvers]` has:"
    )
    yield "[What goes with what](abilities.md) shows which algorithms use each key of `[learning]`:"
    yield keys(Learning.model_fields, Learning)
    yield from section("Routes", "planners/routes/registry.py")
    yield from section("Changed models", "formulations/changes.py")
    yield from section("Exports and outside solutions", "formulations/export.py", "solvers/outside.py")
    yield from section("Outcomes and failures", "solvers/outcome.py")


def methods() -> Iterator[str]:
    yield "# Methods"
    yield "How policies are found. No bound rests on this, as each policy is then [proved](../proofs.md) or evaluated."
    yield from section("The certified learner", "planners/certified/planner.py")
    yield from section("Shrinking the radii", "planners/paper/scaling.py")
    yield from section("By columns", "planners/paper/column_generation.py")
    yield from section("Proposing for replay", "planners/replay/__init__.py")
    yield from section("A portfolio's arms", "planners/portfolio/proposers.py")
    yield from section("Rehearsals", "planners/portfolio/rehearsal.py")
    yield from section("Pure policies", "planners/known/pure.py")
    yield from section("Large chains", "numerics/linear_systems.py", "optimisers/policy_iteration.py")


def suites() -> Iterator[str]:
    yield "# Suites"
    yield "A suite is a TOML file for `psrl bench`. Each *cell* is one problem, algorithm, solver, setting and seed."
    yield from schema("Keys", SuiteSchema)
    yield "## Shipped suites"
    shipped = sorted((ROOT / "psrl_pyomo" / "data" / "suites").glob("*.toml"))
    descriptions = {file.stem: tomllib.loads(file.read_text(encoding="utf-8"))["description"] for file in shipped}
    yield table(["Suite", "What it runs"], [[f"`{name}`", " ".join(one.split())] for name, one in descriptions.items()])
    yield from section("Results", "api/bench.py")
    yield from section("On a cluster", "workers/pool.py")
    yield from section("Your own planner", "planners/user.py")
    yield from section("The rivals", "planners/registry.py")
    for rival in ("optcmdp", "optpess-lp", "primal-dual", "posterior-sampling"):
        yield f"### {rival}"
        yield notes(f"data/rivals/{rival.replace('-', '_')}.py")
