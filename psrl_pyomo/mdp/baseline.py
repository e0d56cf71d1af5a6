"""The paper's safe baseline, and what is known of any baseline's risk."""

from dataclasses import replace

from psrl_pyomo.errors import InputError, listing
from psrl_pyomo.mdp.evaluation import Evaluator
from psrl_pyomo.mdp.phases import ROUNDING, within_limit
from psrl_pyomo.mdp.problem import Problem, TableProblem
from psrl_pyomo.mdp.space import uniform_table
from psrl_pyomo.mdp.table_policies import Policy
from psrl_pyomo.mdp.task import SafeActions, TableTask, Task


def with_safe_baseline(task: TableTask, recipe: SafeActions) -> TableTask:
    """Give a task the baseline that plays each proxy state's safe action with probability q."""
    space, h = task.space, recipe.one_step_risk
    if task.t_max is None:
        raise InputError("`safe_actions` needs `t_max`, a bound on the mean episode length. Add it.")
    if not 0 <= h <= task.p / task.t_max or h == 1:
        raise InputError(
            f"safe_action_risk is {h}, but must be from 0 to p / t_max = {task.p / task.t_max:.6g}. "
            "Name safer actions, or give a `baseline`."
        )
    least = min((1 - task.p / task.t_max) / (1 - h), 1.0)
    q = least if recipe.mixing is None else recipe.mixing
    if not least - ROUNDING <= q <= 1:
        raise InputError(f"mixing is {q}, which does not make the baseline safe. Give {least:.6g} to 1.")
    safe_pairs = {state: space.pair(state, action) for state, action in recipe.actions.items()}
    table = uniform_table(space)
    for state in _proxy_states(task, recipe):
        number = space.state(state)
        if not space.living[number]:
            raise InputError(f"proxy state {state!r} is not a living state. Take it out of `proxy`.")
        if (others := space.action_count[number] - 1) == 0:
            continue
        if state not in safe_pairs:
            raise InputError(
                f"proxy state {state!r} has no safe action. Add it to `safe_actions`, or give a `proxy` "
                "list of the states that can step into an unsafe one."
            )
        table[space.first_pair[number] : space.first_pair[number + 1]] = (1 - q) / others
        table[safe_pairs[state]] = q
    return replace(task, baseline=Policy(space, table, table), safe_actions=replace(recipe, mixing=q))


def baseline_risk(problem: Problem) -> tuple[float | None, str | None]:
    """Check the baseline, and give its risk p_s with the source: `given`, `model`, or the recipe's `bound`."""
    task, true_risk = problem.task, _checked_risk(problem)
    if task.baseline_risk is not None:
        return task.baseline_risk, "given"
    if true_risk is not None:
        return true_risk, "model"
    bound = _recipe_bound(task)
    return bound, None if bound is None else "bound"


def _checked_risk(problem: Problem) -> float | None:
    """Refuse a baseline that is shown to be unsafe, and return its true risk if the model is known."""
    task = problem.task
    if task.baseline is None and isinstance(task, TableTask):
        return None
    stated = task.baseline_risk
    if stated is not None and stated > task.p:
        raise InputError(f"{problem.source}: baseline_risk {stated} is above p = {task.p}. Give a safer baseline.")
    if problem.dynamics is None:
        by_recipe = _recipe_bound(task)
        vouched = problem.vouched_p if by_recipe is None else by_recipe
        if stated is None and vouched is not None and vouched > task.p + ROUNDING:
            cure = "Give its `baseline_risk`" if task.listed else "Lower p in the file if it is safe for that too"
            raise InputError(
                f"{problem.source}: the baseline is known to be safe only for p = {vouched:.6g}, not for "
                f"{task.p:g}. {cure}, or give a safer baseline."
            )
        return None
    return _true_risk(problem.tabular("a model"))


def _true_risk(problem: TableProblem) -> float:
    task, stated = problem.task, problem.task.baseline_risk
    assert task.baseline is not None
    if task.safe_actions is not None:
        _check_recipe(problem, task.safe_actions)
    exact = Evaluator(problem)(task.baseline)
    risk = exact.risk
    for limit in task.limits:
        if limit.name in exact.broken:
            raise InputError(
                f"{problem.source}: the baseline breaks the limit {limit.name!r}: the model gives it "
                f"{exact.limits[limit.name]:.6g}, above {limit.p:g}. Give a safer baseline, or raise that limit."
            )
    if not within_limit(risk, task.p):
        raise InputError(
            f"{problem.source}: the baseline is unsafe: the model gives it risk {risk:.6g}, above "
            f"p = {task.p:g}. Give a safer baseline, or raise p."
        )
    if stated is not None and risk > stated * (1 + 1e-6):
        raise InputError(
            f"{problem.source}: baseline_risk is {stated}, but the model gives the baseline risk "
            f"{risk:.9g}. Raise baseline_risk, or leave it out."
        )
    return risk


def _check_recipe(problem: TableProblem, recipe: SafeActions) -> None:
    space, hazard = problem.task.space, problem.known_dynamics.hazard
    proxy = _proxy_states(problem.task, recipe)
    exposed = space.names(space.living & (space.state_totals(hazard) > 0))
    if missing := sorted(set(exposed) - set(proxy)):
        raise InputError(
            f"{problem.source}: state {listing(missing)} can step into an unsafe state. Add it to `proxy`."
        )
    for state in proxy:
        action = recipe.actions.get(state, space.actions(state)[0])
        if (risk := hazard[space.pair(state, action)]) > recipe.one_step_risk + ROUNDING:
            raise InputError(
                f"{problem.source}: safe action {action!r} at state {state!r} has one-step risk {risk:.6g}, "
                f"above safe_action_risk = {recipe.one_step_risk:g}. Name a safer action, or raise that."
            )


def _recipe_bound(task: Task) -> float | None:
    """Bound the safe baseline's risk by t_max (1 − q (1 − h))."""
    recipe = task.safe_actions if isinstance(task, TableTask) else None
    if recipe is None or recipe.mixing is None or task.t_max is None:
        return None
    return min(max(task.t_max * (1 - recipe.mixing * (1 - recipe.one_step_risk)), 0.0), 1.0)


def _proxy_states(task: TableTask, recipe: SafeActions) -> list[str]:
    return task.space.names(task.space.living) if recipe.proxy is None else list(recipe.proxy)
