"""`export`: any model, for any counts or any episode of a run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Unpack

from pyomo.environ import DataPortal

from psrl_pyomo.api.learn import Run
from psrl_pyomo.api.verify import verify
from psrl_pyomo.errors import InputError
from psrl_pyomo.files.export import write_drn, write_standalone
from psrl_pyomo.files.functions import is_python_only, located_file
from psrl_pyomo.files.policies import Given, PolicyLike, is_named, read_policy, unwrap
from psrl_pyomo.files.problems import ProblemLike, load_problem
from psrl_pyomo.files.sources import beside
from psrl_pyomo.logs.tables import LogLike, is_given
from psrl_pyomo.mdp.problem import Problem
from psrl_pyomo.models.export import export_model
from psrl_pyomo.planning.declared_settings import SettingArguments, takes_settings
from psrl_pyomo.planning.settings import ConfigLike, CustomizeLike, name_idle, read_settings
from psrl_pyomo.playing.run_models import bind_model, model_of_run
from psrl_pyomo.playing.spaces import with_interface
from psrl_pyomo.playing.trials import load_policy_and_files
from psrl_pyomo.proofs.certificate import LOGGED_BEHAVIOUR
from psrl_pyomo.solvers.catalogue import pyomo_silenced
from psrl_pyomo.storage import PathLike


@takes_settings("export")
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
    customize: CustomizeLike = None,
    overwrite: bool = False,
    **given: Unpack[SettingArguments],
) -> list[Path]:
    """Write an optimisation model or a policy's Markov chain for another tool, or a policy as a Python file.

    With `route="columns"`, "extended" and "entropy" are solved by columns, and the last restricted model is written.
    `gate` bears on the model only through the default of `radius_scale`.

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
        customize: A function, or "FILE.py:NAME", that is given each Pyomo model instance and changes it in place.
        overwrite: Whether an existing file may be replaced.
        **given: The settings.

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
    route = given.pop("route", None)
    has_settings = bool(given) or episodes is not None or config is not None
    if policy is not None:
        if is_given(log) or has_settings or any(value is not None for value in (run, episode, customize, route)):
            raise InputError(f"a {suffix} file holds only the problem under a policy. Leave out the flags for a model.")
        if suffix == ".py":
            return _export_policy(problem, policy, Path(out), overwrite)
        return write_drn(problem.tabular("a chain"), read_policy(policy, problem), out, overwrite)
    if run is None and episode is not None:
        raise InputError("`episode=` counts the episodes of a run. Give `run=DIR` too, or `episodes=` for K.")
    if run is None:
        settings = read_settings(config, **given)
        if model not in ("extended", "entropy"):
            name_idle([key for key in ("gate", "radius_scale") if key in given], f"on the {model} model")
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


def data_portal(
    problem: ProblemLike, model: str = "known", *, log: LogLike | None = None, episodes: int | None = None
) -> DataPortal:
    """Gather the data that turn one of the AbstractModels into an instance.

    Args:
        problem: A `Problem`, the path of a problem file, a shipped problem's name, or a dict with a file's keys.
        model: "known" for `known_lp()`, "extended" for `extended_lp()`, "entropy" for `entropy_nlp()`, "proposal"
            for `known_lp(estimated=True)`, "pure" for `known_lp(deterministic=True)`, or "replay".
        log: A CSV log, a list of them, or `Counts`. "known" and "pure" take none, and the other models need one.
        episodes: The number of episodes K that the confidence radii of "extended" and "entropy" cover. By default the
            number of logged steps.

    Returns:
        A Pyomo `DataPortal`, to pass to the model's `create_instance`.

    Raises:
        InputError: The problem or log is invalid, the model is unknown, the problem lacks what the model needs, or
            `log` is missing or not wanted.
    """
    formulation, values = bind_model(load_problem(problem), model, log, episodes)
    return formulation.portal(values)


def _export_policy(problem: Problem, given: PolicyLike, out: Path, overwrite: bool) -> list[Path]:
    problem = with_interface(problem)
    found = Given(given) if is_named(given, "baseline") else unwrap(given)
    certificate = found.certificate
    if certificate is not None and certificate.claim == LOGGED_BEHAVIOUR:
        raise InputError(
            "the certificate is about the behaviour that wrote the log, and not about its table of frequencies. "
            'To bound that table, certify "logged" with `evidence="intervals"`.'
        )
    if certificate is not None and (fault := verify(certificate, problem).reason):
        raise InputError(f"the certificate does not hold here: {fault}. To export it anyway, give the policy file.")
    policy, own = load_policy_and_files(problem, found)
    if kept := [one.reference for one in policy.functions if is_python_only(one.reference)]:
        raise InputError(f"the policy plays {kept[0]}, which was given from Python. Put it in a file, as FILE.py:NAME.")
    functions = {one.reference: located_file(problem, one.reference).resolve() for one in policy.functions}
    read = [name for name in (certificate.provenance.reads if certificate else ()) if not name.endswith(".py")]
    others = {beside(problem, name).resolve() for name in (*problem.depends, *read)} if functions else set()
    return write_standalone(problem, policy, functions, own | others, out, overwrite)
