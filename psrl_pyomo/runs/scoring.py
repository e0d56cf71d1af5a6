"""Scoring a learner's policies against the true model, which the learner never sees."""

import json
import math
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from psrl_pyomo.errors import logger
from psrl_pyomo.mdp import Playable, Problem, TableProblem
from psrl_pyomo.mdp.baseline import baseline_risk
from psrl_pyomo.mdp.evaluation import Evaluator
from psrl_pyomo.mdp.requirements import within_limit
from psrl_pyomo.planners.known.stepwise import MAX_STEP_PAIRS, own_model
from psrl_pyomo.planners.outcomes import Reason
from psrl_pyomo.planners.protocol import Plan
from psrl_pyomo.recording.episodes import Episodes
from psrl_pyomo.runs.history import HistoryRow, Source, excess_risk, parse_history
from psrl_pyomo.runs.streams import Stream


@dataclass
class Totals:
    """Sums and extremes over the rows of a history."""

    cost: float = 0.0
    regret: float = 0.0
    violation: float = 0.0
    max_risk: float = 0.0
    max_risk_bound: float | None = None
    unsafe_episodes: int = 0
    cut_episodes: int = 0
    unsafe_policies: int = 0
    first_planned_episode: int | None = None
    baseline_reasons: dict[str, int] = field(default_factory=dict)

    def add(self, row: HistoryRow, p: float) -> None:
        self.cost += row.observed_cost
        self.regret = row.cumulative_regret or 0.0
        self.violation += row.episodes * excess_risk(row, p)
        self.max_risk = max(self.max_risk, row.risk or 0.0)
        self.unsafe_episodes += row.unsafe_episodes
        self.cut_episodes += row.cut_episodes
        self.unsafe_policies += not within_limit(row.risk or 0.0, p)
        if row.source == Source.BASELINE:
            self.baseline_reasons[row.reason] = self.baseline_reasons.get(row.reason, 0) + row.episodes
        elif self.first_planned_episode is None:
            self.first_planned_episode = row.episode
        if row.risk_bound is not None:
            self.max_risk_bound = max(self.max_risk_bound or 0.0, row.risk_bound)


def _optimal_cost(problem: TableProblem) -> float | None:
    task = problem.task
    if task.space.n_pairs * (task.horizon or 0) > MAX_STEP_PAIRS:
        logger.warning("the horizon is too long to find the optimum, so the run has no regret.")
        return None
    model = own_model(problem)
    if (optimum := model.optimum(task.p)) is not None:
        return optimum.cost
    if model.mixer is None:  # The baseline may be one that never ends.
        return model.frontier.bracket(task.p)[0].cost
    logger.warning("no policy meets all of the limits and budgets, so the run has no regret. `solve` shows why.")
    return None


class Scorer:
    """Turns played episodes into history rows. `row` is the one that is still growing."""

    def __init__(self, problem: Problem) -> None:
        self._task, self._evaluate, self.optimal_cost = problem.task, None, None
        if problem.dynamics is not None:
            known = problem.tabular("a model")
            self._evaluate, self.optimal_cost = Evaluator(known), _optimal_cost(known)
        # The true values of the further limits and budgets: under the policy in play, and the largest so far.
        self.further, self.largest = dict[str, float](), dict[str, float]()
        self.baseline_risk = baseline_risk(problem)
        self._settled = Totals()
        self.row: HistoryRow | None = None
        self._policy: Playable | None = None

    def record(self, playing: Plan, first: int, batch: Episodes, history: Stream, policies: Stream | None) -> None:
        row = self.row
        if row is None or playing.policy is not self._policy or playing.reason != row.reason:
            if row is not None:
                self._settled.add(row, self._task.p)
                history.pending.append(row.line())
                if policies is not None:
                    policies.pending.append(self.policy_line())
            row = self.row = self._open(playing, first)
        row.episodes += batch.size
        row.observed_cost += batch.total_cost()
        row.unsafe_episodes += int(np.count_nonzero(batch.unsafe))
        row.cut_episodes += batch.size - int(np.count_nonzero(batch.finished))
        if row.objective_regret is not None:
            row.cumulative_regret = self._settled.regret + row.episodes * row.objective_regret

    def _open(self, playing: Plan, first: int) -> HistoryRow:
        policy, p = playing.policy, self._task.p
        assert policy is not None
        self._policy = policy
        fallback = Source.BASELINE if playing.certificate is None else Source.KEPT
        source = Source.PLANNED if playing.reason is Reason.PLANNED else fallback
        row = HistoryRow(
            first + 1, 0, source, playing.reason, None, None, None, None, None, playing.risk_bound, 0.0, 0, 0
        )
        if self._evaluate is not None:
            exact = self._evaluate(policy)
            row.cost = exact.cost
            row.objective_regret = None if self.optimal_cost is None else exact.cost - self.optimal_cost
            self.further = exact.limits | exact.budgets
            self.largest = {name: max(value, self.largest.get(name, value)) for name, value in self.further.items()}
            row.risk, row.constraint_regret = exact.risk, exact.risk - p
            if not within_limit(exact.risk, p) and not self._settled.unsafe_policies:
                logger.warning(
                    f"UNSAFE: the policy of episode {first + 1} has true risk {exact.risk:.6g}, above p = {p:g}."
                )
            if not exact.ends and math.isfinite(self._settled.regret):
                logger.warning(f"the policy of episode {first + 1} may never end, so the run's regret is infinite.")
        return row

    def policy_line(self) -> str:
        if self.row is None or self._policy is None:
            return ""
        return json.dumps(self._policy.document() | {"episodes": self.row.episodes}, ensure_ascii=False) + "\n"

    def totals(self) -> Totals:
        totals = Totals(**asdict(self._settled))
        if self.row is not None:
            totals.add(self.row, self._task.p)
        return totals

    def state(self) -> dict[str, Any]:
        """Floats that may be infinite go as text."""
        return {
            "totals": asdict(self._settled) | {"regret": repr(self._settled.regret)},
            "row": self.row.line() if self.row else None,
            "observed_cost": self.row.observed_cost if self.row else None,
            "further": {name: repr(value) for name, value in self.further.items()},
            "largest": {name: repr(value) for name, value in self.largest.items()},
        }

    def restore(
        self, state: dict[str, Any], policy: Playable | None, history: Callable[[], Iterable[HistoryRow]]
    ) -> None:
        self._settled = Totals(**state["totals"] | {"regret": float(state["totals"]["regret"])})
        if "violation" not in state["totals"] and self._settled.unsafe_policies:  # An older run.
            *settled, _ = history()
            self._settled.violation = sum(row.episodes * excess_risk(row, self._task.p) for row in settled)
        self.further = {name: float(value) for name, value in state.get("further", {}).items()}
        self.largest = {name: float(value) for name, value in state.get("largest", {}).items()}
        if state["row"] is not None:
            self.row, self._policy = next(parse_history([state["row"]])), policy
            self.row.observed_cost = state["observed_cost"]
