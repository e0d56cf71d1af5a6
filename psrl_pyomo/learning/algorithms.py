"""The algorithms by name, and what each is told of a problem."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from psrl_pyomo.errors import InputError, suggestion
from psrl_pyomo.formats.text import located
from psrl_pyomo.formulations.formulation import Edits
from psrl_pyomo.learning.certified import CertifiedPlanner
from psrl_pyomo.learning.optimistic import OptimisticPlanner
from psrl_pyomo.learning.planner import Planner
from psrl_pyomo.learning.plugins import UserPlanner, load_reference
from psrl_pyomo.learning.settings import Settings
from psrl_pyomo.mdp.baseline import baseline_risk
from psrl_pyomo.mdp.task import Problem, Task

PAPERS = ("psrl", "er-psrl")
ALGORITHMS = ("certified", *PAPERS, "baseline")

Algorithm = str | Callable[..., Any]


def check_algorithm(algorithm: Algorithm) -> None:
    if not callable(algorithm) and algorithm not in ALGORITHMS and ":" not in str(algorithm):
        raise InputError(
            f"unknown algorithm {algorithm!r}. Use {', '.join(ALGORITHMS)}, or FILE.py:NAME for your own."
            + suggestion(str(algorithm), ALGORITHMS)
        )


def disclosed_task(problem: Problem, algorithm: Algorithm) -> Task:
    """All that a planner is given. The paper's method takes the baseline's risk p_s as known."""
    risk, _ = baseline_risk(problem)
    return problem.task if algorithm in ("certified", "baseline") else replace(problem.task, baseline_risk=risk)


def make_planner(algorithm: Algorithm, task: Task, episodes: int | None, settings: Settings, edits: Edits) -> Planner:
    check_algorithm(algorithm)
    if algorithm == "certified":
        return CertifiedPlanner(task, settings, edits)
    if algorithm == "baseline":
        return Planner()
    if algorithm in PAPERS:
        if episodes is None:
            raise InputError(f"the radii of {algorithm} depend on the number of episodes. Give `episodes`.")
        with located(task.name):
            return OptimisticPlanner(task, episodes, algorithm == "er-psrl", settings, edits)
    factory = load_reference(algorithm) if isinstance(algorithm, str) else algorithm
    return UserPlanner(factory, task, episodes, settings, edits)
