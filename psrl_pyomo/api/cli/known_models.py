"""Commands that solve a known model, and that import, export and draw."""

from dataclasses import asdict
from typing import Any

import psrl_pyomo as psrl
from psrl_pyomo.api.cli import flags
from psrl_pyomo.api.cli.flags import CHANGING, OUTPUT, OVERWRITE, PROBLEM, REQUIRED, Flag, command, pairs, switch
from psrl_pyomo.api.cli.output import ANSWER_IS_NO, Reply, facts, policy_reply, table
from psrl_pyomo.errors import listing
from psrl_pyomo.planning.declared_settings import PAPER, PLANNING, SOLVERS

BAR_WIDTH = 40
SHOWN = (
    "status", "cost", "risk", "two_table_risk", "least_risk", "p", "randomised_cost", "purity_cost", "lower_bound",
    "gap", "solver",
)  # fmt: skip

OUT = Flag("out", "FILE", "The file to write.", default=REQUIRED)
STATES_OUT = Flag("states", "FILE", "Write each state's visits, cost and risk, as .csv.")
STATES = "States, with commas between, or an expression over labels, variables or columns. Repeatable."


@command(
    [PROBLEM],
    {
        "The policy": [
            flags.P,
            switch("merged", "Give the paper's single table, with its true risk."),
            switch("deterministic", "Play one action at each state: a MILP."),
            Flag("time_limit", "SECONDS", "Stop by then, and give the gap.", float),
        ],
        SOLVERS: [flags.CONFIG, flags.SOLUTION, Flag("nlp_solver", "NAME", "", hidden=True)],
        CHANGING: [flags.CUSTOMIZE],
        OUTPUT: [flags.POLICY_OUT, STATES_OUT, OVERWRITE],
    },
)
def solve(
    problem: str, policy: str | None, states: str | None, nlp_solver: str | None, overwrite: bool, **given: Any
) -> Reply:
    """Find the cheapest policy with risk at most p."""
    from psrl_pyomo.files.policies import require_policy_format
    from psrl_pyomo.planning.settings import read_settings
    from psrl_pyomo.storage import refuse_existing

    require_policy_format(policy)
    refuse_existing(policy, states, overwrite=overwrite, inputs=[problem, *filter(None, [given["solution"]])])
    if nlp_solver is not None:
        read_settings(given["config"], nlp_solver=nlp_solver)  # It is not used, but a slip in its name is refused.
    result = psrl.solve(problem, states=states, overwrite=overwrite, **given)
    data = {key: value for key, value in vars(result).items() if key != "policy"}
    if result.conflicts is not None:
        data["conflicts"] = {name: asdict(conflict) for name, conflict in result.conflicts.items()}
    reply = Reply(data, facts(data, *SHOWN))
    if result.policy is None:
        return Reply(data, [*reply.lines, "", *_why_infeasible(result, bool(given["customize"]))], ANSWER_IS_NO)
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


@command(
    [PROBLEM, Flag("policy", "POLICY", "A policy, a certificate, a run, or `baseline`.")],
    {OUTPUT: [STATES_OUT, OVERWRITE]},
)
def evaluate(problem: str, policy: str, states: str | None, overwrite: bool) -> Reply:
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


@command(
    [PROBLEM],
    {
        "The limits": [
            Flag("points", "N", "The number of limits to solve for.", int, default=21),
            Flag("p", "A,B,C", "Your own limits, such as 1%,5%,0.1."),
        ],
        SOLVERS: [flags.CONFIG],
        CHANGING: [flags.CUSTOMIZE],
        OUTPUT: [Flag("out", "DIR", "Write sweep.csv, .png and .pdf here."), OVERWRITE],
    },
)
def sweep(p: str | None, out: str | None, **given: Any) -> Reply:
    """Draw the least cost against p."""
    limits = None if p is None else [flags.number(text.strip()) for text in p.split(",")]
    found = psrl.sweep(p=limits, out=out, **given)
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


def _rules(items: list[str]) -> list[dict[str, Any]]:
    from psrl_pyomo.mdp.portable.readings import split_outside_brackets

    return [flags.assignments("--unsafe-transition", split_outside_brackets(rule, ",")) for rule in items]


def _constants(items: list[str]) -> dict[str, Any]:
    return flags.assignments("--const", [one for item in items for one in item.split(",")])


@command(
    [Flag("source", None, "Logs, a model's or a problem's file, gymnasium:ID or grid:MAP.", list[str])],
    {
        "The problem": [
            Flag("goal", "EXPR", STATES, list[str]),
            Flag("unsafe", "EXPR", STATES, list[str]),
            Flag("start", "STATE", "Where episodes start: a state, a=0.9,b=0.1, or a file."),
            Flag("cost", "NAME", "The reward structure to take as the cost."),
            Flag("p", "P", "The risk limit. Default 0.1.", float),
            Flag("t_max", "STEPS", "A bound on the mean episode length.", float),
            Flag("horizon", "STEPS", "A deadline, or `env` for the environment's."),
            Flag("assume", "NAME", "`unseen` for an unsafe state that never occurs, or `case`.", list[str]),
            switch("make_baseline", "Derive a baseline from the model."),
            switch("hide_model", "Leave the probabilities out."),
        ],
        "From logs": [
            flags.COLUMNS,
            flags.IGNORE,
            pairs("bins", "--bin", "NAME=EDGES", "Bins a column, as in temp=50,90."),
        ],
        "From Gymnasium or a map": [
            pairs("env_args", "--env-arg", "K=V", "An environment's argument.", typed=True),
            Flag(
                "unsafe_transitions",
                "K=V,…",
                "Marks the steps with this state, action, next_state or reward.",
                list[str],
                spelling="--unsafe-transition",
                read=_rules,
            ),
            Flag("action_names", "A,B,…", "Names for an environment's actions."),
            Flag("slip", "X", "A grid's chance of moving sideways. Default 0.2.", float),
        ],
        "From PRISM or Storm": [
            Flag("constants", "K=V", "A model's constant. Repeatable.", list[str], spelling="--const", read=_constants),
            switch("numbered", "Name a model's states by number."),
        ],
        OUTPUT: [OUT, OVERWRITE],
    },
)
def import_(out: str, **given: Any) -> Reply:
    """Make a problem from logs, tables, Gymnasium, a map, PRISM or Storm."""
    problem = psrl.import_problem(out=out, **given)
    space = problem.task.space
    data: dict[str, Any] = {"states": space.n_states, "pairs": space.n_pairs, "goal": int(space.goal.sum())}
    data |= {"unsafe": int(space.unsafe.sum()), "has_model": problem.dynamics is not None}
    data |= {"has_baseline": problem.task.baseline is not None}
    data |= {"time_limit": (problem.environment or {}).get("time_limit"), "horizon": problem.task.horizon}
    return Reply({"out": out, **data}, [*facts(data, *data), "", f"Wrote {out}"])


@command(
    [PROBLEM],
    {
        "What to write": [
            Flag("out", "FILE", "Ends in .lp, .mps, .nl, .dat, or with --policy .drn or .py.", default=REQUIRED),
            Flag(
                "model",
                "NAME",
                "known, pure, extended, entropy, proposal, replay, arms or weights. "
                "With --route columns, the restricted model at its optimum.",
                default="known",
            ),
            Flag("policy", "POLICY", "For .drn or .py: any policy, or `baseline`."),
            flags.P,
            flags.CONFIG,
        ],
        "The model's data": [
            flags.LOG,
            flags.COLUMNS,
            Flag("run", "DIR", "Take the counts from this run."),
            Flag("episode", "N", "The run's episode. Default: its last.", int),
        ],
        PAPER: [flags.RADII_EPISODES],
        PLANNING: [],
        SOLVERS: [],
        CHANGING: [flags.CUSTOMIZE],
        OUTPUT: [OVERWRITE],
    },
)
def export(**given: Any) -> Reply:
    """Write a model for another solver, a policy's chain for Storm, or a policy as a Python file."""
    written = psrl.export(**given)
    return Reply({"files": written}, [f"Wrote {path}" for path in written])


@command(
    [PROBLEM, Flag("policy", "POLICY", "A policy file, or `baseline`.")],
    {
        "What to draw": [
            switch("after", "Draw the table for after an unsafe state."),
            Flag("step", "N", "Under a horizon, the step to draw, from 0.", int),
            Flag("x", "PART", "The part of the names that runs across."),
            Flag("y", "PART", "The part that runs upwards."),
            pairs("where", "--where", "PART=VALUE", "Fix another part. Repeatable."),
        ],
        OUTPUT: [OUT, OVERWRITE],
    },
)
def draw(out: str, **given: Any) -> Reply:
    """Draw a policy on its grid, or over two parts of names such as level=3&month=2."""
    psrl.draw_policy(out=out, **given)
    return Reply({"out": out}, [f"Wrote {out}"])
