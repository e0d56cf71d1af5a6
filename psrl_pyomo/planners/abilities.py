"""Holding what is asked against what an algorithm and a route declare. What has no effect is refused or named."""

from typing import Literal

from psrl_pyomo.errors import InputError, logger
from psrl_pyomo.mdp import Problem, SystemTask
from psrl_pyomo.planners.registry import Algorithm, AlgorithmSpec, algorithm_spec
from psrl_pyomo.planners.settings import Changes, Settings, name_idle

Command = Literal["learn", "Learner", "bench", "plan"]
IGNORES_HORIZON = "the policy is planned as if there were no horizon. Its bound holds, but it may be cautious or slow."


def checked_settings(
    command: Command, algorithm: Algorithm, problem: Problem, settings: Settings, changes: Changes
) -> Settings:
    """With the route that will be taken."""
    spec, task = algorithm_spec(algorithm), problem.task
    name = algorithm if isinstance(algorithm, str) else "your planner"
    if not spec.takes_systems:
        problem.tabular(f"the algorithm {name}")
    if settings.learning.rehearsal and (command != "learn" or "rehearsal" not in spec.settings):
        raise InputError(
            f"`rehearsal=True` is for the portfolio learner in `learn`, and not for {name} in `{command}`."
        )
    if command == "Learner" and spec.tries_candidates and isinstance(task, SystemTask) and task.search.trainer:
        raise InputError(
            "a `search.trainer` steps the environment itself, so it needs `learn`. Use that, or take it out."
        )
    if changes and spec.model and not spec.takes_changes:
        raise InputError(f"the {name} learner cannot hold its plans to a changed model. Leave the change out.")
    if obstacle := settings.route.obstacle(spec.model, task, bool(changes)):
        cause = f'`route="{settings.route.name}"` {obstacle}'
        if command in ("learn", "Learner") and not settings.route.solves(spec.model):
            raise InputError(f"{cause}, and so not those of {name}. Leave it out.")
        logger.warning(f"{cause}, so it has no effect here.")
    idle = [one for one in settings.unusual() if one not in _effective(command, spec, settings)]
    if not spec.takes_changes:
        idle += [key for key, given in vars(changes).items() if given is not None]
    name_idle(idle, f"on {name} in `{command}`")
    if command != "plan" and task.candidates and not spec.tries_candidates:
        logger.warning("only the portfolio learner tries the problem's `candidates`.")
    if task.horizon is not None and spec.ignores_horizon:
        logger.warning(
            IGNORES_HORIZON if command == "plan" else f'{IGNORES_HORIZON} `algorithm="portfolio"` plans for it.'
        )
    return settings.routed(spec.model, task, bool(changes))


def _effective(command: Command, spec: AlgorithmSpec, settings: Settings) -> set[str]:
    effective = set(spec.settings)
    if command == "plan":  # One plan, which by replay or by intervals does not explore.
        return effective - ({"replan", "bonus_scale"} if spec.can_replay else {"replan"})
    if settings.route.own_solver:
        effective.discard("lp_solver")
    return effective if command == "Learner" else {*effective, "step_limit"}
