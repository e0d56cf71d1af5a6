"""The algorithms by name. All that differs between them is in this table, or is an attribute of their planners."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from psrl_pyomo.errors import InputError, logger, suggestion
from psrl_pyomo.fileio.text import located
from psrl_pyomo.formulations.formulation import Edits
from psrl_pyomo.mdp.baseline import baseline_risk
from psrl_pyomo.mdp.counts import Counts
from psrl_pyomo.mdp.task import Problem, Task
from psrl_pyomo.planners.baseline import BaselinePlanner
from psrl_pyomo.planners.certified.planner import CertifiedPlanner
from psrl_pyomo.planners.outcomes import Guarantee
from psrl_pyomo.planners.paper.planner import PaperPlanner
from psrl_pyomo.planners.portfolio.planner import PortfolioPlanner
from psrl_pyomo.planners.protocol import Planner
from psrl_pyomo.planners.settings import Settings
from psrl_pyomo.planners.user import UserPlanner
from psrl_pyomo.planners.user_code import load_reference

Algorithm = str | Callable[..., Any]
MakePlanner = Callable[[Task, int | None, Settings, Edits], Planner]


@dataclass(frozen=True)
class AlgorithmSpec:
    for_learning: MakePlanner
    for_deployment: MakePlanner | None  # For `plan`, which does not explore.
    model: str | None = None  # What `export --model` calls the model that it solves.
    makes_certificates: bool = False
    can_replay: bool = False  # Whether `plan` may answer by replay in its place.
    needs_baseline_risk: bool = False
    needs_states: bool = True
    has_direct_route: bool = False
    ignores_horizon: bool = True
    fixed_episodes: str | None = None  # Why a run cannot be given more episodes, if it cannot.


def _paper_spec(name: str, model: str, *, entropy: bool) -> AlgorithmSpec:
    def make(task: Task, episodes: int | None, settings: Settings, edits: Edits) -> Planner:
        if episodes is None:
            raise InputError(f"the radii of {name} depend on the number of episodes. Give `episodes`.")
        with located(task.name):
            return PaperPlanner(task, episodes, entropy, settings, edits)

    fixed = "its radii depend on K: its safety proof does not cover another"
    return AlgorithmSpec(make, make, model, needs_baseline_risk=True, fixed_episodes=fixed)


def _user_spec(algorithm: Algorithm) -> AlgorithmSpec:
    def make(task: Task, episodes: int | None, settings: Settings, edits: Edits) -> Planner:
        factory = load_reference(algorithm) if isinstance(algorithm, str) else algorithm
        return UserPlanner(factory, task, episodes, settings, edits)

    fixed = "your planner was given that K"
    return AlgorithmSpec(make, make, makes_certificates=True, needs_baseline_risk=True, fixed_episodes=fixed)


DEFAULT_ALGORITHM = "certified"
IGNORES_HORIZON = "the policy is planned as if there were no horizon. Its bound holds, but it may be cautious or slow."
ALGORITHMS = {
    "certified": AlgorithmSpec(
        lambda task, _, settings, edits: CertifiedPlanner(task, settings, edits),
        lambda task, _, settings, edits: CertifiedPlanner(task, settings, edits, explore=False),
        model="proposal",
        can_replay=True,
        has_direct_route=True,
        makes_certificates=True,
    ),
    "portfolio": AlgorithmSpec(
        lambda task, _, settings, edits: PortfolioPlanner(task, settings, edits),
        None,
        model="arms",
        needs_states=False,
        ignores_horizon=False,
    ),
    "psrl": _paper_spec("psrl", "extended", entropy=False),
    "er-psrl": _paper_spec("er-psrl", "entropy", entropy=True),
    "baseline": AlgorithmSpec(lambda task, *_: BaselinePlanner(task), None, needs_states=False, ignores_horizon=False),
}


def default_algorithm(task: Task) -> str:
    return DEFAULT_ALGORITHM if task.has_states else "portfolio"


def algorithm_spec(algorithm: Algorithm) -> AlgorithmSpec:
    if isinstance(algorithm, str) and algorithm in ALGORITHMS:
        return ALGORITHMS[algorithm]
    if callable(algorithm) or ":" in str(algorithm):
        return _user_spec(algorithm)
    raise InputError(
        f"unknown algorithm {algorithm!r}. Use {', '.join(ALGORITHMS)}, or FILE.py:NAME for your own."
        + suggestion(str(algorithm), ALGORITHMS)
    )


def algorithm_solving(model: str) -> str:
    names = {spec.model: name for name, spec in ALGORITHMS.items() if spec.model}
    if model not in names:
        raise InputError(f"unknown model {model!r}. Use known, pure, replay, weights, {', '.join(sorted(names))}.")
    return names[model]


def routed_settings(algorithm: Algorithm, task: Task, settings: Settings, changed: bool) -> Settings:
    if algorithm_spec(algorithm).has_direct_route:
        return settings.routed(task, changed)
    if settings.learning.route == "direct":
        raise InputError("of the learners, only `certified` has a direct route. Use --route compiled or portal.")
    return settings


def disclosed_task(problem: Problem, algorithm: Algorithm) -> Task:
    """All that a planner is given. The paper's method takes the baseline's risk p_s as known."""
    risk, _ = baseline_risk(problem)
    return replace(problem.task, baseline_risk=risk) if algorithm_spec(algorithm).needs_baseline_risk else problem.task


def make_planner(algorithm: Algorithm, task: Task, episodes: int | None, settings: Settings, edits: Edits) -> Planner:
    if algorithm_spec(algorithm).needs_states:
        task.require_states(f"the algorithm {algorithm}")
        if task.candidates:
            logger.warning("only the portfolio learner tries the problem's `candidates`.")
    planner = algorithm_spec(algorithm).for_learning(task, episodes, settings, edits)
    if task.limits and planner.limit_guarantee in (Guarantee.ESTIMATE, Guarantee.NONE):
        held = (
            "holds them only under its estimate" if planner.limit_guarantee is Guarantee.ESTIMATE else "may ignore them"
        )
        logger.warning(f"this learner does NOT guarantee the `limits`: it {held}. --algorithm portfolio does.")
    if task.horizon is not None and algorithm_spec(algorithm).ignores_horizon:
        logger.warning(f"{IGNORES_HORIZON} --algorithm portfolio plans for it.")
    return planner


def offline_planner(
    problem: Problem, counts: Counts, algorithm: Algorithm, episodes: int | None, settings: Settings, edits: Edits
) -> Planner:
    spec = algorithm_spec(algorithm)
    if spec.for_deployment is None:
        raise InputError(
            f"{algorithm} makes no plan from a log. Use `certify PROBLEM baseline` for the baseline, or `learn`."
        )
    if episodes is None and spec.fixed_episodes:
        episodes = max(int(counts.visits.sum()), 1)
        logger.warning(f"no number of episodes K is given, so the radii take the number of logged steps, {episodes}.")
    task = disclosed_task(problem, algorithm) if spec.needs_baseline_risk else problem.task
    return spec.for_deployment(task, episodes, settings, edits)
