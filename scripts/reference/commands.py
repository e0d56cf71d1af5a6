"""Each command's flags, from the command itself."""

from collections.abc import Iterator
from typing import Any

import typer.main

from psrl_pyomo.api.cli import JOBS, app, by_heading
from reference.markdown import notes, one_line, table


def result(name: str) -> str:
    return f"those of [`{name}`](api.md#{name.lower()})"


JSON_KEYS = {
    "solve": result("SolveResult"),
    "evaluate": f"{result('Evaluation')}, and `ends`, `p` and `safe`",
    "sweep": "`points`; `least_risk` and `binds_below`, or with `--p` the limits that are `infeasible`",
    "learn": "those of [the summary](files.md#the-summary)",
    "plan": f"{result('PlanResult')}, and `randomised_states`",
    "certify": f"{result('PlanResult')}, or with no log its main ones and {result('TrialResult')}",
    "play": result("PlayResult"),
    "verify": f"{result('Verdict')}, and `claim`, `p`, `delta`, `whole_delta`, `assumptions` and `steps`",
    "check": "`least_risk`, `feasible`, `baseline_risk` and `rollout`; under `log`, `coverage`, `untried`, `failed`, "
    "`unchecked`, `unexplained_stops`, `drift`, `not_markov` and `broken_links`",
    "report": f"`out`, and {result('Verdict')}",
    "monitor": result("MonitorResult"),
    "import": "`states`, `pairs`, `has_model`, `has_baseline`, `time_limit` and `horizon`",
    "export": "`files`",
    "draw": "`out`",
    "bench": "`cells`, `ran`, `reused`, `failed` and `report`",
    "solvers": "`solvers`",
}


def spelling(parameter: Any) -> str:
    if parameter.param_type_name == "argument":
        return parameter.metavar or parameter.name.upper()
    flags = " / ".join([*parameter.opts, *parameter.secondary_opts])
    return flags if parameter.is_flag else f"{flags} {parameter.metavar or 'VALUE'}"


def commands() -> Iterator[str]:
    yield "# Commands"
    yield "Each command is also a [Python function](api.md), whose page says more of each argument."
    yield notes("api/cli/output.py")
    group: Any = typer.main.get_command(app)
    links = {job: [f"[`{one.__name__}`](#{one.__name__})" for one in commands] for job, commands in JOBS.items()}
    yield table(["Job", "Commands"], [[job, ", ".join(names)] for job, names in links.items()])
    for name, command in group.commands.items():
        yield f"## {name}"
        yield command.help
        for heading, shown in by_heading([one for one in command.params if one.name != "as_json"]).items():
            rows = [[f"`{spelling(one).replace('|', ' or ')}`", one_line(one.help or "")] for one in shown]
            yield table([heading, "Meaning"], rows)
        yield f"**JSON keys:** {JSON_KEYS[name]}."
