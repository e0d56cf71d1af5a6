"""Commands that learn and compare."""

from dataclasses import asdict
from typing import Annotated

from typer import Argument, Option

import psrl_pyomo as psrl
from psrl_pyomo.api.cli import options
from psrl_pyomo.api.cli.output import SOLVER_TROUBLE, Reply, facts, held_lines, progress_bar, table, tally
from psrl_pyomo.display import percentage

SHOWN = (
    "algorithm", "guarantee", "episodes", "first_planned_episode", "mean_cost", "optimal_cost", "regret",
    "violation", "unsafe_episodes", "max_risk", "risk_bound", "final_risk_bound", "p",
)  # fmt: skip


def learn(
    problem: options.Problem,
    algorithm: Annotated[
        str | None,
        Option(help="certified (default if tabular), portfolio, psrl, er-psrl, baseline, a rival or FILE.py:NAME."),
    ] = None,
    episodes: Annotated[int | None, Option(metavar="K", help="Default 10000.")] = None,
    seed: Annotated[int | None, Option(help="Default 0.")] = None,
    out: Annotated[str | None, Option(metavar="DIR", help="The run's folder. Without it nothing is kept.")] = None,
    replan: Annotated[str | None, Option(help="every, auto, or the factor by which some count must grow.")] = None,
    baseline: Annotated[str | None, Option(metavar="POLICY", help="A safe policy to start from.")] = None,
    candidate: Annotated[
        list[str] | None, Option(metavar="POLICY", help="A policy or a run's folder for the portfolio learner to try.")
    ] = None,
    log: options.Logs = None,
    column: options.Columns = None,
    assume: options.Assume = None,
    p: options.P = None,
    config: options.Config = None,
    lp_solver: options.LpSolver = None,
    nlp_solver: options.NlpSolver = None,
    route: options.Route = None,
    bonus_scale: options.BonusScale = None,
    gate: options.Gate = None,
    radius_scale: options.RadiusScale = None,
    parameter: options.Parameters = None,
    timeout: Annotated[
        float | None, Option(metavar="SECONDS", help="A longer episode fails, and stops the run.")
    ] = None,
    step_limit: Annotated[int | None, Option(help="Cuts an episode after this many steps.")] = None,
    arm_limit: Annotated[
        float | None, Option(parser=options.number, metavar="X", help="Caps each final arm's own bound.")
    ] = None,
    rehearsal: Annotated[
        bool, Option("--rehearsal", help="For a simulator: search with NO limit, then prove the final policy.")
    ] = False,
    workers: Annotated[int | None, Option(help="Processes for a rehearsal. Default: one for each core.")] = None,
    customize: options.Customize = None,
    simulate: Annotated[bool, Option("--simulate", help="Play the model, not the problem's environment.")] = False,
    keep_policies: Annotated[bool, Option("--keep-policies", help="Write policies.jsonl.")] = False,
    keep_counts: Annotated[bool, Option("--keep-counts", help="Write counts.jsonl, a line for each plan.")] = False,
    figures: Annotated[bool, Option(help="Draw the run's figures.")] = True,
    resume: Annotated[bool, Option("--resume", help="Go on with the run in --out.")] = False,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> Reply:
    """Learn safely, episode by episode."""
    with progress_bar("episodes") as progress:
        run = psrl.learn(
            problem, algorithm, episodes=episodes, seed=seed, out=out, p=p, baseline=baseline, log=log,
            columns=options.assignments("--column", column), config=config, lp_solver=lp_solver,
            nlp_solver=nlp_solver, route=route, replan=replan, bonus_scale=bonus_scale, step_limit=step_limit,
            customize=customize, simulate=simulate, keep_policies=keep_policies, keep_counts=keep_counts,
            figures=figures, resume=resume, overwrite=overwrite, progress=progress, assume=assume,
            arm_limit=arm_limit, gate=gate, radius_scale=radius_scale, candidates=candidate,
            rehearsal=rehearsal, workers=workers, timeout=timeout,
            parameters=options.assignments("--parameter", parameter, typed=True),
        )  # fmt: skip
    summary = run.summary
    harmed = summary["unsafe_episodes"]
    rehearsed = summary.get("rehearsal")
    allowed = "under no limit" if rehearsed else f"where p allows {percentage(summary['p'])} on average"
    share = f"{harmed:,} ({percentage(harmed / summary['episodes'])}, {allowed})"
    shown = summary | {"unsafe_episodes": share, "endings": tally(summary.get("endings"))}
    if shown.get("final_risk_bound") == shown["risk_bound"]:
        shown["final_risk_bound"] = None
    lines = facts(shown, *SHOWN, "endings") + (["", summary["advice"]] if summary["advice"] else [])
    lines += held_lines(summary)
    if rehearsed:
        promised = "Nothing is" if summary["risk_bound"] is None else "Only the final policy, on this simulator, is"
        lines += ["", f"This was a rehearsal: its episodes kept NO limit. {promised} guaranteed."]
    if gains := summary.get("gains"):
        rows = [[name, "in policy.json" if isinstance(gain, list | dict) else gain] for name, gain in gains.items()]
        lines += ["", "The final policy is the controller with these gains:", *table(rows, "  ")]
    if change := summary["cost_change"]:
        first, last = (f"{one['mean_cost']:.4g} in the {end} {one['episodes']:,}" for end, one in change.items())
        lines += ["", f"On average an episode cost {first}, and {last}."]
    if summary["solver_failures"]:
        lines += ["", f"{summary['solver_failures']:,} of {summary['solves']:,} solves failed, and gave no policy."]
    lines += ["", f"The run is in {out}" if out else "--out DIR keeps the history, the policy and the figures."]
    return Reply(summary, lines)


def bench(
    suite: Annotated[str, Argument(metavar="SUITE", help="A TOML file, or quick, paper, learning, rivals or solvers.")],
    out: Annotated[str, Option(metavar="DIR", help="The folder for the results.")],
    workers: Annotated[int | None, Option(help="Local processes. Default: one for each core.")] = None,
    scheduler: options.Scheduler = None,
    resume: Annotated[bool, Option("--resume", help="Keep finished cells, as happens without it too.")] = False,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> Reply:
    """Run a suite of problems, algorithms, solvers and seeds."""
    with progress_bar("cells") as progress:
        result = psrl.bench(suite, out, workers=workers, scheduler=scheduler, overwrite=overwrite, progress=progress)
    data = asdict(result)
    lines = facts(data, "cells", "ran", "reused", "failed", "report") + [f"Failed: {text}" for text in result.failures]
    return Reply(data, lines, SOLVER_TROUBLE if result.failed else 0)


def solvers(as_json: options.Json = False) -> Reply:
    """List the solvers, and how to get the missing ones."""
    found = psrl.list_solvers()
    rows = [
        [one.name, one.solves, one.version or "installed" if one.available else f"missing. {one.install}"]
        for one in found
    ]
    return Reply({"solvers": [*map(asdict, found)]}, table([["solver", "solves", "version"], *rows]))
