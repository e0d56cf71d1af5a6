"""`export`: any model, for any counts or any episode of a run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from psrl_pyomo.errors import InputError
from psrl_pyomo.formats.drn import write_drn
from psrl_pyomo.formats.logs import LogLike, counts_from_document, read_counts
from psrl_pyomo.formats.problems import ProblemLike, load_problem
from psrl_pyomo.formats.text import PathLike
from psrl_pyomo.formulations.export import export_model
from psrl_pyomo.formulations.formulation import Formulation, Values
from psrl_pyomo.learning.algorithms import disclosed_task, make_planner
from psrl_pyomo.learning.plugins import read_edits
from psrl_pyomo.learning.settings import ConfigLike, read_settings
from psrl_pyomo.mdp.counts import Counts
from psrl_pyomo.mdp.task import Problem
from psrl_pyomo.runs.folder import Run, initial_counts, intact, kept_plans
from psrl_pyomo.runs.known import known_frontier, problem_formulation
from psrl_pyomo.runs.planning import offline_planner
from psrl_pyomo.runs.runner import play_batch
from psrl_pyomo.runs.solving import CustomizeLike, PolicyLike, load_policy
from psrl_pyomo.runs.spec import IN_PYTHON, RunSpec
from psrl_pyomo.solvers.catalogue import pyomo_silenced
from psrl_pyomo.solvers.config import Solvers

PLANNED_BY = {"extended": "psrl", "entropy": "er-psrl", "proposal": "certified"}


def export(
    problem: ProblemLike,
    out: PathLike,
    *,
    model: str = "known",
    log: LogLike | None = None,
    episodes: int | None = None,
    run: PathLike | None = None,
    episode: int | None = None,
    policy: PolicyLike | None = None,
    p: float | None = None,
    columns: Mapping[str, str] | None = None,
    config: ConfigLike = None,
    bonus_scale: float | None = None,
    customize: CustomizeLike = None,
    overwrite: bool = False,
) -> list[Path]:
    """Write the `known`, `extended`, `entropy` or `proposal` model, and return the files written.

    `out` ends in `.lp`, `.mps`, `.nl` or `.dat`; or in `.drn`, for the problem under `policy`.
    """
    problem = load_problem(problem).with_p(p)
    if (policy is not None) != str(out).lower().endswith(".drn"):
        raise InputError(f"{out}: a .drn file holds a problem under a policy. Give both --policy and a .drn name.")
    if policy is not None:
        if log or any(value is not None for value in (episodes, run, episode, config, bonus_scale, customize)):
            raise InputError("a .drn file holds only the problem under a policy. Leave out the flags for a model.")
        return write_drn(problem, load_policy(policy, problem), out, overwrite)
    if run is None and episode is not None:
        raise InputError("--episode counts the episodes of a run. Give --run DIR too, or --episodes for K.")
    if run is None:
        found = bind_model(problem, model, log or None, episodes, columns, config, bonus_scale, customize)
    elif log or any(value is not None for value in (episodes, p, config, bonus_scale)):
        raise InputError(
            "a run has its own counts and settings. Give --run without --log, --episodes, --p or settings."
        )
    else:
        found = _model_of_run(Run(run), problem, model, episode, customize)
    with pyomo_silenced():
        return export_model(*found, out, overwrite)


def data_portal(
    problem: ProblemLike, model: str = "known", *, log: LogLike | None = None, episodes: int | None = None
) -> Any:
    """The DataPortal for a model's `create_instance`. All but the `known` model take counts from `log`."""
    formulation, values = bind_model(load_problem(problem), model, log, episodes)
    return formulation.portal(values)


def _planned_by(model: str) -> str:
    if model not in PLANNED_BY:
        raise InputError(f"unknown model {model!r}. Use known, {', '.join(PLANNED_BY)}.")
    return PLANNED_BY[model]


def bind_model(
    problem: Problem,
    model: str,
    log: LogLike | None,
    episodes: int | None,
    columns: Mapping[str, str] | None = None,
    config: ConfigLike = None,
    bonus_scale: float | None = None,
    customize: CustomizeLike = None,
) -> tuple[Formulation, Values]:
    edits, task = read_edits(None, customize), problem.task
    if model == "known":
        if log is not None:
            raise InputError("the known model takes no log. Choose --model extended, entropy or proposal.")
        return problem_formulation(problem, known_frontier(problem)[1], edits), {"p": np.array([task.p])}
    algorithm = _planned_by(model)
    # Nothing is solved here, so the configured solvers need not be installed.
    settings = read_settings(config, bonus_scale=bonus_scale).model_copy(update={"solvers": Solvers()})
    if log is None:
        raise InputError(f"the {model} model needs counts. Give --log FILE, or --run DIR --episode N.")
    counts = read_counts(task, log, columns)
    return offline_planner(problem, counts, algorithm, episodes, settings, edits).model(counts)


def _model_of_run(
    run: Run, problem: Problem, model: str, episode: int | None, customize: CustomizeLike
) -> tuple[Formulation, Values]:
    stored, done = run.settings, run.summary["episodes"]
    algorithm = None if model == "known" else _planned_by(model)
    episode = done if episode is None else episode
    if not 1 <= episode <= done:
        raise InputError(f"{run.folder} has played episodes 1 to {done}. Give an --episode among them.")
    if not problem.task.space.matches(run.problem.task.space):
        raise InputError(f"{run.folder} is a run of another problem. Give {run.folder / 'problem.json'}.")
    if algorithm is None:  # The known model is the same in every episode, but has the run's own p.
        return bind_model(run.problem, model, None, None, customize=customize)
    with intact(run.folder):
        settings = read_settings({key: stored[key] for key in ("solvers", "learning")})
        customize = customize or stored["customize"]
        if IN_PYTHON in (customize, stored["model"]):
            raise InputError("its model was changed from Python. Give the same change as `customize`.")
        if stored["keep_counts"]:
            for line in kept_plans(run):
                if line["episode"] > episode:
                    break
                given = line
            counts, state = counts_from_document(run.problem.task.space, given), given["planner"]
        elif stored["algorithm"] == IN_PYTHON or (run.problem.environment is not None and not stored["simulate"]):
            raise InputError("it cannot be replayed, and did not keep its counts. Run it with --keep-counts.")
        else:
            spec = RunSpec(
                run.problem,
                stored["algorithm"],
                stored["episodes"],
                stored["seed"],
                settings,
                counts=initial_counts(run),
                customize=stored["customize"],
                simulate=True,
                keep_counts=True,
            )
            counts, state = _replay(spec, run, episode)
    settings = settings.model_copy(update={"solvers": Solvers()})
    task = disclosed_task(run.problem, algorithm)
    planner = make_planner(algorithm, task, stored["episodes"], settings, read_edits(None, customize))
    if algorithm == stored["algorithm"] == "certified":
        planner.restore(state)
    return planner.model(counts)


def _replay(spec: RunSpec, run: Run, episode: int) -> tuple[Counts, dict[str, Any]]:
    """What the planner had at its last plan up to an episode. The seed makes the run repeat itself."""
    learner, environment = spec.learner(), spec.environment()
    while learner.episodes < episode:
        if learner.due():
            given = learner.counts, learner.planner.state() if spec.algorithm == "certified" else {}
        play_batch(learner, environment, episode)
    row = next(row for row in run.history() if row.episode + row.episodes > episode)
    if not np.isclose(row.risk_bound or 0, learner.playing.risk_bound or 0, rtol=1e-9, atol=0):
        raise InputError("its replay differs from its history, as happens with other versions. Use --keep-counts.")
    return given
