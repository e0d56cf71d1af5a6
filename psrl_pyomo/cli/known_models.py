"""Commands on a problem whose model is known."""

from dataclasses import asdict
from typing import Annotated, Any

from typer import Argument, Option

import psrl_pyomo as psrl
from psrl_pyomo.cli import options
from psrl_pyomo.cli.output import ANSWER_IS_NO, Reply, facts, policy_reply, table
from psrl_pyomo.errors import listing

BAR_WIDTH = 40
SHOWN = (
    "status", "cost", "risk", "two_table_risk", "least_risk", "p", "randomised_cost", "purity_cost", "lower_bound",
    "gap", "solver",
)  # fmt: skip


def solve(
    problem: options.Problem,
    p: options.P = None,
    policy: options.PolicyOut = None,
    merged: Annotated[bool, Option("--merged", help="Give the paper's single table, with its true risk.")] = False,
    deterministic: Annotated[bool, Option("--deterministic", help="Play one action at each state: a MILP.")] = False,
    time_limit: Annotated[float | None, Option(metavar="SECONDS", help="Stop by then, and give the gap.")] = None,
    config: options.Config = None,
    lp_solver: options.LpSolver = None,
    nlp_solver: Annotated[str | None, Option(hidden=True)] = None,
    route: options.Route = None,
    customize: options.Customize = None,
    solution: options.Solution = None,
    states: options.States = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> Reply:
    """Find the cheapest policy with risk at most p."""
    from psrl_pyomo.fileio.storage import refuse_existing
    from psrl_pyomo.formats.policies import require_policy_format
    from psrl_pyomo.planners.settings import read_settings

    require_policy_format(policy)
    refuse_existing(policy, states, overwrite=overwrite, inputs=[problem, *filter(None, [solution])])
    if nlp_solver is not None:
        read_settings(config, nlp_solver=nlp_solver)  # It is not used, but a slip in its name is refused.
    result = psrl.solve(
        problem, p=p, merged=merged, config=config, lp_solver=lp_solver, route=route, customize=customize,
        deterministic=deterministic, time_limit=time_limit, solution=solution, states=states, overwrite=overwrite,
    )  # fmt: skip
    data = {key: value for key, value in vars(result).items() if key != "policy"}
    if result.conflicts is not None:
        data["conflicts"] = {name: asdict(conflict) for name, conflict in result.conflicts.items()}
    reply = Reply(data, facts(data, *SHOWN))
    if result.policy is None:
        return Reply(data, [*reply.lines, "", *_why_infeasible(result, bool(customize))], ANSWER_IS_NO)
    values, prices = {"risk": result.risk, **(result.limits or {}), **(result.budgets or {})}, result.prices or {}
    if prices or len(values) > 1:
        rows = [[name, value, prices.get(name, "")] for name, value in values.items()]
        reply.lines += ["", *table([["limit", "value", "cost saved for each unit more" if prices else ""], *rows])]
    policy_reply(reply, result.policy, policy, overwrite)
    reply.lines.append(f"Wrote {states}" if states else "--states FILE shows where its cost and risk arise.")
    return reply


def _why_infeasible(result: Any, customized: bool) -> list[str]:
    conflicts = result.conflicts
    if conflicts is None:
        randomised = "" if result.randomised_cost is None else " One that randomises does."
        return [f"No pure policy meets all that is asked.{randomised}"]
    if not conflicts:
        return [f"No policy has risk at most {result.p:g} and meets your constraints. Loosen them."]
    if list(conflicts) == ["risk"] and result.least_risk is not None:
        return [f"No policy has risk at most {result.p:g}. Raise p to the least risk or more."]
    rows = [
        [name, one.limit, "not enough" if one.excess is None else one.excess, "" if one.shared is None else one.shared]
        for name, one in conflicts.items()
    ]
    heading = ["name", "limit", "must rise by, alone", "" if customized else "or together"]
    return ["These cannot all be met:", *table([heading, *rows], "  ")]


def evaluate(
    problem: options.Problem,
    policy: Annotated[str, Argument(metavar="POLICY", help="A policy, a certificate, a run, or `baseline`.")],
    states: options.States = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> Reply:
    """Compute a policy's exact cost and risk."""
    from psrl_pyomo.fileio.storage import refuse_existing

    refuse_existing(states, overwrite=overwrite, inputs=[problem])
    loaded = psrl.load_problem(problem)
    exact = psrl.evaluate(loaded, policy, states=states, overwrite=overwrite)
    data = asdict(exact) | {
        "ends": exact.ends,
        "p": loaded.task.p,
        "safe": {"risk", *exact.limits}.isdisjoint(exact.broken),
    }
    lines = facts(data, "cost", "risk", "p", "safe", "length")
    if further := exact.limits | exact.budgets:
        given = {one.name: one.p for one in loaded.task.limits} | {one.name: one.limit for one in loaded.task.budgets}
        rows = [[name, value, given[name], name not in exact.broken] for name, value in further.items()]
        lines += ["", *table([["name", "value", "limit", "met"], *rows])]
    if not exact.ends:
        lines += ["", f"The policy may never end: it can be caught in state {listing(exact.endless_states)}."]
    if states:
        lines += ["", f"Wrote {states}"]
    return Reply(data, lines)


def sweep(
    problem: options.Problem,
    points: Annotated[int, Option(help="The number of limits to solve for.")] = 21,
    p: Annotated[str | None, Option("--p", metavar="A,B,C", help="Your own limits, such as 1%,5%,0.1.")] = None,
    out: Annotated[str | None, Option(metavar="DIR", help="Write sweep.csv, .png and .pdf here.")] = None,
    config: options.Config = None,
    lp_solver: options.LpSolver = None,
    customize: options.Customize = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> Reply:
    """Draw the least cost against p."""
    limits = None if p is None else [options.number(text.strip()) for text in p.split(",")]
    found = psrl.sweep(
        problem, points=points, p=limits, out=out, config=config, lp_solver=lp_solver, overwrite=overwrite,
        customize=customize,
    )  # fmt: skip
    lowest, span = found[-1].cost, (found[0].cost - found[-1].cost) or 1.0
    further = [*found[0].limits, *found[0].budgets]
    rows = [
        [
            at.p,
            at.cost,
            *at.limits.values(),
            *at.budgets.values(),
            "#" * (1 + round(BAR_WIDTH * (at.cost - lowest) / span)),
        ]
        for at in found
    ]
    lines = [
        *table([["p", "cost", *further, "cost above the least"], *rows]),
        "",
        f"Wrote {out}" if out else "--out DIR saves a table and a figure.",
    ]
    data: dict[str, Any] = {"least_risk": found[0].p, "binds_below": found[-1].p, "infeasible": []}
    if limits is not None:
        data = dict.fromkeys(data) | {"infeasible": sorted(set(limits) - {at.p for at in found})}
    return Reply(data | {"points": [*map(asdict, found)]}, lines)
