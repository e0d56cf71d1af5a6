"""All that determines a run, and the record of it in `settings.json`."""

import platform
from dataclasses import dataclass, field, replace
from importlib.metadata import version
from numbers import Integral
from pathlib import Path
from typing import Any

from psrl_pyomo.environments.deadline import HorizonSimulator
from psrl_pyomo.environments.gymnasium_spaces import local_source
from psrl_pyomo.environments.live import LiveEnvironment
from psrl_pyomo.environments.mixing import Mixing
from psrl_pyomo.environments.simulator import Environment, Simulator
from psrl_pyomo.environments.systems import SystemEnvironment
from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.text import read_text
from psrl_pyomo.fileio.versions import FORMAT
from psrl_pyomo.formats.counts import counts_document
from psrl_pyomo.formats.functions import IN_PYTHON, fingerprint, function_key, split_reference, system_functions
from psrl_pyomo.formats.problem_documents import problem_document
from psrl_pyomo.mdp.counts import Counts
from psrl_pyomo.mdp.task import Problem
from psrl_pyomo.planners.registry import (
    ALGORITHMS,
    Algorithm,
    algorithm_spec,
    disclosed_task,
    make_planner,
)
from psrl_pyomo.planners.settings import CustomizeLike, Settings
from psrl_pyomo.planners.user_code import read_edits
from psrl_pyomo.runs.binding import bound_problem, described_environment
from psrl_pyomo.runs.loop import LearningLoop
from psrl_pyomo.safety.certificate import Provenance

PACKAGES = ("psrl-pyomo", "pyomo", "highspy", "clarabel", "numpy", "scipy")


def versions() -> dict[str, str]:
    return {"python": platform.python_version(), **{package: version(package) for package in PACKAGES}}


def code_reference(code: Any) -> str | None:
    return code if code is None or isinstance(code, str) else IN_PYTHON


def code_fingerprint(code: Any) -> str | None:
    """It changes with the code's text, and not with the file's place."""
    if not isinstance(code, str) or code in ALGORITHMS:
        return code_reference(code)
    path, name = split_reference(code)
    return f"{name}:{fingerprint(read_text(path))}"


def environment_fingerprint(problem: Problem) -> str | None:
    source = local_source(problem)
    return source and fingerprint(source)


def functions_fingerprint(problem: Problem) -> str | None:
    if problem.functions is None:
        return None
    return fingerprint([function_key(problem, one) for one in (*system_functions(problem), problem.functions.unsafe)])


def problem_fingerprint(problem: Problem) -> str:
    return fingerprint([problem_document(problem), functions_fingerprint(problem)])


@dataclass(frozen=True)
class RunSpec:
    problem: Problem
    algorithm: Algorithm
    episodes: int
    seed: int
    settings: Settings = field(default_factory=Settings)
    counts: Counts | None = None
    model: Any = None
    customize: CustomizeLike = None
    simulate: bool = False
    keep_policies: bool = False
    keep_counts: bool = False
    provenance: Provenance = Provenance()  # Of `counts`.
    short_seeds: bool = True  # A stored run that does not say so gave its environment seeds of 62 bits.

    def __post_init__(self) -> None:
        algorithm_spec(self.algorithm)
        object.__setattr__(self, "problem", bound_problem(self.problem))
        for name, value, least in (("episodes", self.episodes, 1), ("seed", self.seed, 0)):
            if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) < 2**60:
                raise InputError(f"{name} is {value!r}. Give a whole number of {least} or more.")
            object.__setattr__(self, name, int(value))  # A NumPy integer would not go into JSON.

    @property
    def live(self) -> bool:
        return self.problem.environment is not None and not self.simulate

    @property
    def step_limit(self) -> int:
        task = self.problem.task
        return self.settings.learning.step_limit or int(max(10_000, 100 * (task.t_max or 0), 2 * (task.horizon or 0)))

    def learner(self) -> LearningLoop:
        task = disclosed_task(self.problem, self.algorithm)
        edits = read_edits(self.model, self.customize)
        planner = make_planner(self.algorithm, task, self.episodes, self.settings, edits)
        planner.look_ahead &= not self.keep_counts
        counts, provenance = (
            self.counts or Counts.empty(task.space),
            replace(self.provenance, environment=described_environment(self.problem)),
        )
        return LearningLoop(task, planner, self.settings.learning.replan, counts, provenance)

    def environment(self) -> Environment:
        if not self.live and self.problem.dynamics is None:
            raise InputError(
                f"{self.problem.source} has no `transitions` and no `environment`, so there is nothing to learn "
                "against. Add one, or use `plan` on a log, or the Learner class in your own loop."
            )
        seed = self.seed
        if self.counts is not None:  # They may come from this very seed, whose episodes must not count twice.
            seed += int(fingerprint(self.counts.rows()), 16) << 64
        if not self.problem.task.has_states:
            return SystemEnvironment(self.problem, seed, self.step_limit)
        if self.live:
            return Mixing(LiveEnvironment(self.problem, seed, self.step_limit, self.short_seeds), seed, in_bulk=False)
        simulator = Simulator if self.problem.task.horizon is None else HorizonSimulator
        return Mixing(simulator(self.problem, seed, self.step_limit), seed, in_bulk=True)

    def document(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "problem": self.problem.task.name,
            "algorithm": code_reference(self.algorithm),
            "episodes": self.episodes,
            "seed": self.seed,
            "p": self.problem.task.p,
            **self.settings.model_dump(),
            "model": code_reference(self.model),
            "customize": code_reference(self.customize),
            "simulate": self.simulate,
            "short_seeds": self.short_seeds,
            "keep_policies": self.keep_policies,
            "keep_counts": self.keep_counts,
            "fingerprints": {
                "problem": fingerprint(problem_document(self.problem)),
                "log": self.counts and fingerprint(counts_document(self.counts)),
                "environment": environment_fingerprint(self.problem) if self.live else None,
                "algorithm": code_fingerprint(self.algorithm),
                "customize": code_fingerprint(self.customize),
                "function": functions_fingerprint(self.problem),
            },
            **({} if self.problem.functions is None else {"source": str(Path(self.problem.source).resolve())}),
            "versions": versions(),
        }
