"""`learn`: one run, and its figures."""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from psrl_pyomo.errors import InputError
from psrl_pyomo.errors import log as warnings
from psrl_pyomo.formats.logs import LogLike, read_counts
from psrl_pyomo.formats.problems import ProblemLike, load_problem
from psrl_pyomo.formats.text import PathLike
from psrl_pyomo.learning.algorithms import ALGORITHMS, Algorithm
from psrl_pyomo.learning.settings import ConfigLike, read_settings
from psrl_pyomo.runs import folder as files
from psrl_pyomo.runs.folder import Run
from psrl_pyomo.runs.runner import Progress, execute
from psrl_pyomo.runs.solving import CustomizeLike, PolicyLike, with_baseline
from psrl_pyomo.runs.spec import RunSpec
from psrl_pyomo.studies.curves import sample_curves

DEFAULT_EPISODES = 10_000


def learn(
    problem: ProblemLike,
    algorithm: Algorithm | None = None,
    *,
    episodes: int | None = None,
    seed: int | None = None,
    out: PathLike | None = None,
    p: float | None = None,
    baseline: PolicyLike | None = None,
    log: LogLike | None = None,
    columns: Mapping[str, str] | None = None,
    config: ConfigLike = None,
    lp_solver: str | None = None,
    nlp_solver: str | None = None,
    route: str | None = None,
    replan: str | float | None = None,
    bonus_scale: float | None = None,
    step_limit: int | None = None,
    model: Any = None,
    customize: CustomizeLike = None,
    simulate: bool = False,
    keep_policies: bool = False,
    keep_counts: bool = False,
    figures: bool = True,
    resume: bool = False,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Run:
    """Learn against the problem's environment or model: by default `certified`, 10,000 episodes, seed 0.

    With no `out`, the run lives in a temporary folder for as long as the result does. With `resume`, the
    algorithm, episodes, seed and settings that are not given are the stored run's.
    """
    if resume and (overwrite or out is None):
        raise InputError("to resume, give the run's folder as --out, and leave out --overwrite.")
    scratch = tempfile.TemporaryDirectory(prefix="psrl-") if out is None else None
    folder = Path(out or (scratch.name if scratch else "."))
    stored = Run(folder).settings if resume and (folder / files.SETTINGS).exists() else {}
    problem = with_baseline(load_problem(problem).with_p(p), baseline)
    with files.intact(folder / files.SETTINGS):
        if stored and config is None:
            config = {key: stored[key] for key in ("solvers", "learning")}
        if stored and algorithm is None and stored["algorithm"] not in ALGORITHMS:
            raise InputError(f"the run had its own planner, {stored['algorithm']}. Give it as --algorithm.")
    learning = {"route": route, "replan": replan, "bonus_scale": bonus_scale, "step_limit": step_limit}
    counts = files.initial_counts(Run(folder)) if stored and not log else log
    spec = RunSpec(
        problem=problem,
        algorithm=algorithm or stored.get("algorithm", "certified"),
        episodes=stored.get("episodes", DEFAULT_EPISODES) if episodes is None else episodes,
        seed=stored.get("seed", 0) if seed is None else seed,
        settings=read_settings(config, lp_solver=lp_solver, nlp_solver=nlp_solver, **learning),
        counts=read_counts(problem.task, counts, columns) if counts else None,
        model=model,
        customize=customize,
        simulate=simulate or stored.get("simulate", False),
        keep_policies=keep_policies or stored.get("keep_policies", False),
        keep_counts=keep_counts or stored.get("keep_counts", False),
    )
    finish = draw_run if figures and out is not None else None
    execute(spec, folder, resume=resume, overwrite=overwrite, progress=progress, finish=finish)
    run = Run(folder, scratch)
    if (model is not None or customize is not None) and run.summary["regret"] is not None:
        warnings.warning("regret is measured against the optimum of the problem without your changes to the model.")
    if cut := run.summary["cut_episodes"]:
        warnings.warning(f"{cut:,} episode(s) were cut short by a step limit. Their steps still count as data.")
    return run


def draw_run(run: Run) -> None:
    from psrl_pyomo.studies.plots import (
        Series,
        draw_limit,
        draw_series,
        figure,
        png_and_pdf,
    )  # Slow to import.

    summary = run.summary
    curves = sample_curves(run.history(), summary["episodes"])
    name, scored = f"{summary['algorithm']} on {summary['problem']}", summary["max_risk"] is not None
    drawn = {"observed_cost": "observed_cost"}
    if scored:
        drawn = {"regret": "objective_regret", "cumulative_regret": "cumulative_regret"}
    logarithmic = summary["guarantee"] == "certified"
    for stem, column in drawn.items():
        with figure(
            png_and_pdf(run.folder, stem), f"{name}: {'per-episode ' * (stem == 'regret')}{stem.replace('_', ' ')}"
        ) as axes:
            draw_series(axes, [Series("_child", [curves])], column, logarithmic=logarithmic and stem == "regret")
    with figure(png_and_pdf(run.folder, "risk"), f"{name}: risk against p") as axes:
        bound = "certified bound" if summary["guarantee"] == "certified" else "bound from the radii"
        draw_series(axes, [Series("true risk", [curves])], "max_risk")
        draw_series(axes, [Series(bound, [curves], 2)], "risk_bound", logarithmic=logarithmic)
        draw_limit(axes, summary["p"], f"limit p = {summary['p']:g}")
        if not scored and summary["max_risk_bound"] is None:
            axes.text(0.5, 0.45, "No policy played has a proved bound.", ha="center", transform=axes.transAxes)
        axes.set_ylim(0, 1.1 * max(summary["p"], summary["max_risk"] or 0, 1e-9))
