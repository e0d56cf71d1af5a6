"""Commands that turn one kind of file into another."""

from typing import Annotated, Any

from typer import Argument, Option

import psrl_pyomo as psrl
from psrl_pyomo.cli import options
from psrl_pyomo.cli.output import Reply, facts

Out = Annotated[str, Option(metavar="FILE", help="The file to write.")]
STATES = "States, with commas between, or an expression over labels, variables or columns. Repeatable."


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
    from psrl_pyomo.portable.spelling import split_outside_brackets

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
