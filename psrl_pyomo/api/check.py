"""`check`: is the problem sound, and does a log look like what the guarantee assumes?"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from psrl_pyomo.errors import listing, logger
from psrl_pyomo.fileio.text import PathLike, located
from psrl_pyomo.formats.problems import ProblemLike, load_problem
from psrl_pyomo.logs.diagnostics import LogReport, inspect_log
from psrl_pyomo.mdp.baseline import baseline_risk
from psrl_pyomo.mdp.endings import refuse_negative_loop
from psrl_pyomo.mdp.evaluation import Evaluator, within_limit
from psrl_pyomo.mdp.frontier import Frontier


@dataclass(frozen=True)
class CheckReport:
    name: str
    states: int
    living: int
    unsafe: int
    goal: int
    pairs: int
    recoverable: bool
    p: float
    has_model: bool
    has_baseline: bool
    baseline_risk: float | None
    baseline_risk_source: str | None
    least_risk: float | None
    feasible: bool | None
    log: LogReport | None


def check(
    problem: ProblemLike,
    log: PathLike | Sequence[PathLike] | None = None,
    *,
    p: float | None = None,
    columns: Mapping[str, str] | None = None,
) -> CheckReport:
    """Describe a problem and its logs. It raises InputError for a fault, an unsafe baseline included."""
    problem = load_problem(problem).with_p(p)
    task, space, least = problem.task, problem.task.space, None
    risk, source = baseline_risk(problem)
    if problem.dynamics is not None:
        evaluate = Evaluator(problem)
        with located(problem.source):
            refuse_negative_loop(evaluate.chain, evaluate.costs)
            least = Frontier(evaluate.chain, evaluate.costs).safest.risk
        if task.baseline is not None and not (exact := evaluate(task.baseline)).ends:
            logger.warning(f"the baseline may never end: it can be caught in {listing(exact.endless_states)}.")
        elif task.baseline is not None and task.t_max is not None and exact.length > task.t_max:
            logger.warning(f"the baseline's mean length is {exact.length:.4g}, above t_max = {task.t_max:g}.")
    return CheckReport(
        name=task.name,
        states=space.n_states,
        living=int(space.living.sum()),
        unsafe=int(space.unsafe.sum()),
        goal=int(space.goal.sum()),
        pairs=space.n_pairs,
        recoverable=space.recoverable,
        p=task.p,
        has_model=problem.dynamics is not None,
        has_baseline=task.baseline is not None,
        baseline_risk=risk,
        baseline_risk_source=source,
        least_risk=least,
        feasible=None if least is None else within_limit(least, task.p),
        log=inspect_log(task, log, columns) if log else None,
    )
