"""`export`: any model, for any counts or any episode of a run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from psrl_pyomo.api.export_policy import export_policy
from psrl_pyomo.api.run import Run
from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.text import PathLike
from psrl_pyomo.formats.chains import write_drn
from psrl_pyomo.formats.inputs import PolicyLike, read_policy
from psrl_pyomo.formats.problems import ProblemLike, load_problem
from psrl_pyomo.formulations.export import export_model
from psrl_pyomo.logs.sources import LogLike, is_given
from psrl_pyomo.planners.registry import GATING
from psrl_pyomo.planners.settings import ConfigLike, CustomizeLike, name_idle, read_settings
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
    gate: str | None = None,
    radius_scale: float | str | None = None,
    route: str | None = None,
) -> list[Path]:
    """Write an optimisation model or a policy's Markov chain for another tool, or a policy as a Python file.

    Args:
        problem: A `Problem`, the path of a problem file, a shipped problem's name, or a dict with a file's keys.
        out: The file to write, ending in `.lp`, `.mps`, `.nl` or `.dat`; or with `policy`, in `.drn` (Storm) or
            `.py`. That file needs only the standard library, and your own functions, which are copied to beside it.
        model: "known" or "pure"; "extended", "entropy", "proposal" or "arms", which need `log` or `run`; "replay",
            which needs `log`; or "weights", which needs `run`.
        log: Observed steps: a CSV, Parquet or Excel file, a DataFrame, a list of those, or `Counts`.
        episodes: The number of episodes K that the confidence radii of "extended" and "entropy" cover. By default the
            number of logged steps.
        run: A run's folder, to use its counts and settings. It loads any code that the run was given, and excludes
            `log`, `episodes`, `p`, `config`, `bonus_scale`, `gate` and `radius_scale`.
        episode: With `run`, export the last plan up to this episode, counted from 1. By default the last episode.
        policy: For a `.drn` or `.py` file only: a policy in any form, or "baseline".
        p: The limit on risk, the probability of ever reaching an unsafe state in an episode. None keeps the problem's.
        columns: The log's own column names, keyed by the standard ones, such as `{"state": "from"}`.
        config: A TOML file or a dict with the tables `solvers` and `learning`. Other arguments override it.
        bonus_scale: A factor, 0 or more, on the reward for trying little-known actions. By default the config's, or 1.
        customize: A function, or "FILE.py:NAME", that is given each Pyomo model instance and changes it in place.
        overwrite: Whether an existing file may be replaced.
        gate: As in `plan`. It bears on the model only through the default of `radius_scale`.
        radius_scale: As in `plan`: a factor on the radii of "extended" and "entropy", or "auto".
        route: With "columns", "extended" and "entropy" are solved by columns, and the last restricted model is written.

    Returns:
        The paths written: `out`, and the files of names or functions beside it, if any.

    Raises:
        InputError: An input is invalid, the arguments do not go together, the format cannot hold the model, `run`
            cannot be replayed, or a file exists without `overwrite`.
    """
    problem = load_problem(problem).with_p(p)
    suffix = Path(out).suffix.lower()
    if policy is not None and suffix not in (".drn", ".py"):
        raise InputError(f"{out}: a policy is exported as a .drn file or a .py file. Give such a name.")
    if policy is None and suffix in (".drn", ".py"):
        raise InputError(f"{out}: a .drn file or a .py file holds a policy. Give both `policy=` and such a name.")
    learning: dict[str, Any] = {"bonus_scale": bonus_scale, "gate": gate, "radius_scale": radius_scale}
    has_settings = any(value is not None for value in (episodes, config, *learning.values()))
    if policy is not None:
        if is_given(log) or has_settings or any(value is not None for value in (run, episode, customize, route)):
            raise InputError(f"a {suffix} file holds only the problem under a policy. Leave out the flags for a model.")
        if suffix == ".py":
            return export_policy(problem, policy, Path(out), overwrite)
        return write_drn(problem.tabular("a chain"), read_policy(policy, problem), out, overwrite)
    if run is None and episode is not None:
        raise InputError("`episode=` counts the episodes of a run. Give `run=DIR` too, or `episodes=` for K.")
    if run is None:
        settings = read_settings(config, **learning)
        if model not in ("extended", "entropy"):
            name_idle([key for key in GATING if learning[key] is not None], f"on the {model} model")
        found = bind_model(
            problem, model, log if is_given(log) else None, episodes, columns, settings, customize, route
        )
    elif is_given(log) or has_settings or p is not None:
        raise InputError(
            "a run has its own counts and settings. Give `run=` without `log=`, `episodes=`, `p=` or settings."
        )
    else:
        found = model_of_run(Run(run), problem, model, episode, customize, route)
    with pyomo_silenced():
        return export_model(*found, out, overwrite)
