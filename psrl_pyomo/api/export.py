"""`export`: any model, for any counts or any episode of a run."""

from collections.abc import Mapping
from pathlib import Path

from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.text import PathLike
from psrl_pyomo.formats.chains import write_drn
from psrl_pyomo.formats.inputs import load_policy
from psrl_pyomo.formats.policies import PolicyLike
from psrl_pyomo.formats.problems import ProblemLike, load_problem
from psrl_pyomo.formulations.export import export_model
from psrl_pyomo.logs.counting import LogLike
from psrl_pyomo.planners.settings import ConfigLike
from psrl_pyomo.planners.user_code import CustomizeLike
from psrl_pyomo.runs.folder import Run
from psrl_pyomo.runs.models import bind_model, model_of_run
from psrl_pyomo.solvers.catalogue import pyomo_silenced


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
        found = model_of_run(Run(run), problem, model, episode, customize)
    with pyomo_silenced():
        return export_model(*found, out, overwrite)
