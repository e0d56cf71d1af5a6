"""What each algorithm, route and kind of evidence declares that it can do."""

from collections.abc import Iterator

import psrl_pyomo as psrl
from psrl_pyomo.learners.registry import ALGORITHMS
from psrl_pyomo.planning.routes import ROUTES
from psrl_pyomo.proofs.registry import EVIDENCE
from reference.markdown import quoted, table


def abilities() -> Iterator[str]:
    yield "# What goes with what"
    yield "What cannot be done is refused. A setting that you change to no effect is named in a warning."
    yield (
        "With no list of states, only `learn`, `certify`, `play`, `check`, and the commands on a certificate apply. "
        "[Guarantees](../guarantees.md) explains the names. The paper's two are shown as printed. Another "
        "[gate](../paper.md#3-put-it-behind-a-gate) brings its own guarantee."
    )
    yield "## Algorithms"
    rows = {
        "Its guarantee": lambda spec: f"`{spec.planner.guarantee}`",
        "For further `limits`": lambda spec: f"`{spec.planner.limit_guarantee}`",
        "With no list of states": lambda spec: spec.takes_systems,
        "In `plan`": lambda spec: spec.for_deployment is not None,
        "Plans for a `horizon`": lambda spec: spec.model is not None and not spec.ignores_horizon,
        "Tries `candidates`": lambda spec: spec.tries_candidates,
        "With a changed model": lambda spec: spec.takes_changes,
        "A run can be extended": lambda spec: spec.fixed_episodes is None,
        "Settings": lambda spec: quoted(spec.settings),
    }
    headings = ["", *(f"`{name}`" for name in ALGORITHMS)]
    yield table(headings, [[label, *map(cell, ALGORITHMS.values())] for label, cell in rows.items()])
    yield "## Routes"
    yield table(
        ["Route", "What it does", "Models", "With a changed model", "With limits or budgets"],
        [
            [
                f"`{name}`",
                one.__doc__ or "",
                quoted(one.models) if one.models else "all",
                one.takes_changes,
                f"{quoted(one.takes_limits_under_a_horizon)}, under a horizon"
                if one.takes_limits_under_a_horizon
                else one.takes_limits,
            ]
            for name, one in ROUTES.items()
        ],
    )
    yield "## Evidence in `certify`"
    yield "These are for a log. With none, [`trials`](../certifying.md) take any policy, and prove its `limits` too."
    task = psrl.load_problem("courier").task
    policies = (
        task.baseline,
        psrl.StepPolicy((task.baseline,) * task.horizon),
        psrl.Portfolio(("a",), (task.baseline,), (1.0,)),
    )
    yield table(
        ["Evidence", "`Policy`", "`StepPolicy`", "`Portfolio`", "`logged`", "Tried by `best`", "Proves `limits`"],
        [
            [
                f"`{name}`",
                *(not (kind.obstacle(False) or kind.misfit(task, policy)) for policy in policies),
                not kind.obstacle(True),
                not kind.on_request,
                kind.proves_limits,
            ]
            for name, kind in EVIDENCE.items()
            if not (kind.obstacle(False) and kind.obstacle(True))
        ],
    )
