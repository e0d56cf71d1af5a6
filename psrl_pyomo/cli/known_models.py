"""Commands on a problem whose model is known."""

from dataclasses import asdict
from typing import Annotated

from typer import Argument, Option

import psrl_pyomo as psrl
from psrl_pyomo.cli import options
from psrl_pyomo.cli.output import ANSWER_IS_NO, Reply, facts, policy_reply, table
from psrl_pyomo.errors import listing

BAR_WIDTH = 40


def solve(
    problem: options.Problem,
    p: options.P = None,
    policy: options.PolicyOut = None,
    merged: Annotated[bool, Option("--merged", help="Give the paper's single table, with its true risk.")] = False,
    config: options.Config = None,
    lp_solver: options.LpSolver = None,
    nlp_solver: Annotated[str | None, Option(hidden=True)] = None,
    route: options.Route = None,
    customize: options.Customize = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> Reply:
    """Find the cheapest policy with risk at most p."""
    from psrl_pyomo.fileio.storage import refuse_existing

    refuse_existing(policy, overwrite=overwrite, inputs=[problem])
    result = psrl.solve(
        problem, p=p, merged=merged, config=config, lp_solver=lp_solver, route=route, customize=customize
    )
    data = {key: value for key, value in vars(result).items() if key != "policy"}
    reply = Reply(data, facts(data, "status", "cost", "risk", "two_table_risk", "least_risk", "p", "solver"))
    if result.policy is None:
        cure = ". Raise p to the least risk or more."
        if result.least_risk is None:
            cure = " and meets your constraints. Loosen them."
        return Reply(data, [*reply.lines, "", f"No policy has risk at most {result.p:g}{cure}"], ANSWER_IS_NO)
    policy_reply(reply, result.policy, policy, overwrite)
    return reply


def evaluate(
    problem: options.Problem,
    policy: Annotated[str, Argument(metavar="POLICY", help="A policy file, or `baseline`.")],
    as_json: options.Json = False,
) -> Reply:
    """Compute a policy's exact cost and risk."""
    from psrl_pyomo.mdp.evaluation import within_limit

    loaded = psrl.load_problem(problem)
    exact = psrl.evaluate(loaded, policy)
    data = asdict(exact) | {
        "ends": exact.ends,
        "p": loaded.task.p,
        "safe": within_limit(exact.risk, loaded.task.p),
    }
    lines = facts(data, "cost", "risk", "p", "safe", "length")
    if not exact.ends:
        lines += ["", f"The policy may never end: it can be caught in state {listing(exact.endless_states)}."]
    return Reply(data, lines)


def sweep(
    problem: options.Problem,
    points: Annotated[int, Option(help="The number of limits to solve for.")] = 21,
    out: Annotated[str | None, Option(metavar="DIR", help="Write sweep.csv, .png and .pdf here.")] = None,
    config: options.Config = None,
    lp_solver: options.LpSolver = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> Reply:
    """Draw the least cost against p."""
    found = psrl.sweep(problem, points=points, out=out, config=config, lp_solver=lp_solver, overwrite=overwrite)
    lowest, span = found[-1].cost, (found[0].cost - found[-1].cost) or 1.0
    rows = [[at.p, at.cost, "#" * (1 + round(BAR_WIDTH * (at.cost - lowest) / span))] for at in found]
    lines = [
        *table([["p", "cost", ""], *rows]),
        "",
        f"Wrote {out}" if out else "--out DIR saves a table and a figure.",
    ]
    return Reply({"least_risk": found[0].p, "binds_below": found[-1].p, "points": [*map(asdict, found)]}, lines)
