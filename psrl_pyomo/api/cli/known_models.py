"""Commands on a problem whose model is known."""

from dataclasses import asdict
from typing import Annotated, Any

from typer import Argument, Option

import psrl_pyomo as psrl
from psrl_pyomo.api.cli import options
from psrl_pyomo.api.cli.output import ANSWER_IS_NO, Reply, facts, policy_reply, table
from psrl_pyomo.errors import listing

BAR_WIDTH = 40
SHOWN = (
    "status", "cost", "risk", "two_table_risk", "least_risk", "p", "randomised_cost", "purity_cost", "lower_bound",
    "gap", "solver",
)  # fmt: skip

Out = Annotated[str, Option(metavar="FILE", help="The file to write.")]
STATES = "States, with commas between, or an expression over labels, variables or columns. Repeatable."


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
    from psrl_pyomo.files.policies import require_policy_format
    from psrl_pyomo.planning.settings import read_settings
    from psrl_pyomo.storage import refuse_existing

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
    from psrl_pyomo.storage import refuse_existing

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


def import_(
    source: Annotated[list[str], Argument(help="Logs, a model's or a problem's file, gymnasium:ID or grid:MAP.")],
    out: Out,
    goal: Annotated[list[str] | None, Option(metavar="EXPR", help=STATES)] = None,
    unsafe: Annotated[list[str] | None, Option(metavar="EXPR", help=STATES)] = None,
    start: Annotated[str | None, Option(help="Where episodes start: a state, a=0.9,b=0.1, or a file.")] = None,
    cost: Annotated[str | None, Option(metavar="NAME", help="The reward structure to take as the cost.")] = None,
    p: Annotated[
        float | None, Option("--p", parser=options.number, metavar="P", help="The risk limit. Default 0.1.")
    ] = None,
    t_max: Annotated[float | None, Option(help="A bound on the mean episode length.")] = None,
    horizon: Annotated[str | None, Option(metavar="STEPS", help="A deadline, or `env` for the environment's.")] = None,
    env_arg: Annotated[list[str] | None, Option(metavar="K=V", help="An environment's argument.")] = None,
    unsafe_transition: Annotated[
        list[str] | None, Option(metavar="K=V,…", help="Marks the steps with this state, action, next_state or reward.")
    ] = None,
    action_names: Annotated[str | None, Option(metavar="A,B,…", help="Names for an environment's actions.")] = None,
    slip: Annotated[float | None, Option(help="A grid's chance of moving sideways. Default 0.2.")] = None,
    column: options.Columns = None,
    ignore: options.Ignore = None,
    assume: Annotated[
        list[str] | None, Option(metavar="NAME", help="`unseen` for an unsafe state that never occurs, or `case`.")
    ] = None,
    bins: Annotated[
        list[str] | None, Option("--bin", metavar="NAME=EDGES", help="Bins a column, as in temp=50,90.")
    ] = None,
    const: Annotated[list[str] | None, Option(metavar="K=V", help="A model's constant. Repeatable.")] = None,
    numbered: Annotated[bool, Option("--numbered", help="Name a model's states by number.")] = False,
    make_baseline: Annotated[bool, Option("--make-baseline", help="Derive a baseline from the model.")] = False,
    hide_model: Annotated[bool, Option("--hide-model", help="Leave the probabilities out.")] = False,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> Reply:
    """Make a problem from logs, tables, Gymnasium, a map, PRISM or Storm."""
    from psrl_pyomo.mdp.portable.readings import split_outside_brackets

    rules = [
        options.assignments("--unsafe-transition", split_outside_brackets(rule, ","))
        for rule in unsafe_transition or ()
    ]
    problem = psrl.import_problem(
        source, out=out, goal=goal, unsafe=unsafe, start=start,
        cost=cost, p=p, t_max=t_max, env_args=options.assignments("--env-arg", env_arg, typed=True),
        unsafe_transitions=rules, action_names=action_names, slip=slip,
        columns=options.assignments("--column", column),
        make_baseline=make_baseline, hide_model=hide_model, overwrite=overwrite, horizon=horizon,
        bins=options.assignments("--bin", bins), numbered=numbered, ignore=ignore, assume=assume,
        constants=options.assignments("--const", [one for item in const or () for one in item.split(",")]),
    )  # fmt: skip
    space = problem.task.space
    data: dict[str, Any] = {"states": space.n_states, "pairs": space.n_pairs, "goal": int(space.goal.sum())}
    data |= {"unsafe": int(space.unsafe.sum()), "has_model": problem.dynamics is not None}
    data |= {"has_baseline": problem.task.baseline is not None}
    data |= {"time_limit": (problem.environment or {}).get("time_limit"), "horizon": problem.task.horizon}
    return Reply({"out": out, **data}, [*facts(data, *data), "", f"Wrote {out}"])


def export(
    problem: options.Problem,
    out: Annotated[str, Option(metavar="FILE", help="Ends in .lp, .mps, .nl, .dat, or with --policy .drn or .py.")],
    model: Annotated[str, Option(help="known, pure, extended, entropy, proposal, replay, arms or weights.")] = "known",
    log: options.Logs = None,
    episodes: options.RadiiEpisodes = None,
    run: Annotated[str | None, Option(metavar="DIR", help="Take the counts from this run.")] = None,
    episode: Annotated[int | None, Option(metavar="N", help="The run's episode. Default: its last.")] = None,
    policy: Annotated[str | None, Option(metavar="POLICY", help="For .drn or .py: any policy, or `baseline`.")] = None,
    p: options.P = None,
    column: options.Columns = None,
    config: options.Config = None,
    bonus_scale: options.BonusScale = None,
    gate: options.Gate = None,
    radius_scale: options.RadiusScale = None,
    route: Annotated[str | None, Option(help="columns writes the restricted model, at its optimum.")] = None,
    customize: options.Customize = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> Reply:
    """Write a model for another solver, a policy's chain for Storm, or a policy as a Python file."""
    written = psrl.export(
        problem, out, model=model, log=log, episodes=episodes, run=run, episode=episode, policy=policy, p=p,
        columns=options.assignments("--column", column), config=config, bonus_scale=bonus_scale,
        customize=customize, overwrite=overwrite, gate=gate, radius_scale=radius_scale, route=route,
    )  # fmt: skip
    return Reply({"files": written}, [f"Wrote {path}" for path in written])


def draw(
    problem: options.Problem,
    policy: Annotated[str, Argument(metavar="POLICY", help="A policy file, or `baseline`.")],
    out: Out,
    after: Annotated[bool, Option("--after", help="Draw the table for after an unsafe state.")] = False,
    x: Annotated[str | None, Option("--x", metavar="PART", help="The part of the names that runs across.")] = None,
    y: Annotated[str | None, Option("--y", metavar="PART", help="The part that runs upwards.")] = None,
    where: Annotated[list[str] | None, Option(metavar="PART=VALUE", help="Fix another part. Repeatable.")] = None,
    step: Annotated[int | None, Option(help="Under a horizon, the step to draw, from 0.")] = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> Reply:
    """Draw a policy on its grid, or over two parts of names such as level=3&month=2."""
    fixed = options.assignments("--where", where)
    psrl.draw_policy(problem, policy, out, after=after, overwrite=overwrite, x=x, y=y, where=fixed, step=step)
    return Reply({"out": out}, [f"Wrote {out}"])
