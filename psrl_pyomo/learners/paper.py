"""The paper's planners: pSRL on the extended LP, and ER-pSRL on the entropy NLP."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from psrl_pyomo.files.policies import policy_arrays, policy_from_arrays
from psrl_pyomo.learners.gates import Constraints, Gate, Proposal, chosen_scale, mixer_for
from psrl_pyomo.learners.proposal import STEP_CHARGE
from psrl_pyomo.learners.scaling import matching_bonus, matching_scale, scaled_radii, with_stand_ins
from psrl_pyomo.mdp.phases import further_names, phases_of
from psrl_pyomo.mdp.playable import Playable
from psrl_pyomo.mdp.space import Counts, Floats, uniform_table
from psrl_pyomo.mdp.table_policies import Policy
from psrl_pyomo.mdp.task import TableTask
from psrl_pyomo.models.portals import Edits, Formulation, Inputs, Values, changed_rows, require_constants
from psrl_pyomo.planning.advice import dearer_than_baseline, stalled_advice
from psrl_pyomo.planning.planner import UNSOLVED, Guarantee, Plan, Planner, Reason, optimistic_costs
from psrl_pyomo.planning.settings import Settings
from psrl_pyomo.proofs.radii import Moves, Radii, confidence_radii, infeasible_until, risk_charges, surely_infeasible
from psrl_pyomo.solvers.catalogue import pyomo_silenced
from psrl_pyomo.solvers.outcome import Outcome, Solution
from psrl_pyomo.solvers.outside import meets_added_constraints
from psrl_pyomo.solvers.session import SolveLog, Wanted

SOLVER_SLIP = 1e-5  # A changed model's answer that the radii refuse by no more than this is tried again.
AUTO_EPISODES = 10**5  # A fitted scale all but cancels K, and with a constant one a run can be extended.


class PaperPlanner(Planner):
    """With `own_radii`, the model gets what that makes of the paper's."""

    guarantee, limit_guarantee = Guarantee.RADII, Guarantee.ESTIMATE

    def __init__(
        self,
        task: TableTask,
        episodes: int,
        entropy: bool,
        settings: Settings,
        edits: Edits,
        gate: Gate,
        own_radii: Callable[[Radii], Radii] | None = None,
    ) -> None:
        learning = settings.learning
        self.task, self._gate, self._own_radii, self._edits = task, gate, own_radii, edits
        self._scale = chosen_scale(settings, type(gate))
        episodes = AUTO_EPISODES if self._scale == "auto" else episodes
        self._bonus_scale, self._entropy = learning.bonus_scale, entropy
        self.guarantee = gate.guarantee
        modelled = task if gate.keeps_radii else with_stand_ins(task)
        require_constants(modelled, entropy=entropy)
        self._model = settings.route.extended_model(Wanted(modelled, episodes, entropy, edits), settings.solvers)
        self.solves = SolveLog(self._model.session)
        self._fallback = task.baseline_table or Policy(task.space, *[uniform_table(task.space)] * 2)
        self._playing: Policy | None = None
        self._was_feasible = False
        self._shipped_rows = not edits or self._try_edits()
        if gate.guarantee is Guarantee.CERTIFIED:
            self.limit_guarantee = Guarantee.CERTIFIED
        if gate.keeps_radii:
            self.episode_limit = episodes
        if gate.keeps_radii and own_radii is None:
            self.auto_replan, self.look_ahead = "every", self._shipped_rows and learning.replan in ("every", "auto")

    def _try_edits(self) -> bool:
        """Show any fault now. True if they leave the shipped rows as they are."""
        formulation, values = self._model.outline(self._inputs(self.task.no_counts(), 1.0))
        self._model.session.following(formulation).try_edits(values)
        with pyomo_silenced():
            return not changed_rows(formulation, values)

    def _inputs(self, counts: Counts, scale: float | str) -> Inputs:
        radii, costs = confidence_radii(self._model.moves, counts), optimistic_costs(self.task, counts)
        if self._own_radii is not None:
            radii = self._own_radii(radii)
        if not isinstance(scale, str):
            radii = radii if scale == 1 else scaled_radii(radii, scale)
            return Inputs(radii, costs, counts.visits, scale, self._bonus_scale)
        mixer = mixer_for(self.task, counts)
        scale = matching_scale(mixer, radii, self._playing)
        radii = scaled_radii(radii, scale)
        bonus = matching_bonus(mixer, radii, self._model.moves.task, self._entropy)
        return Inputs(radii, costs, counts.visits, scale, self._bonus_scale * bonus)

    def model(self, counts: Counts) -> tuple[Formulation, Values]:
        return self._model.bound(self._inputs(counts, self._scale))

    def plan(self, counts: Counts) -> Plan:
        if (refusal := self._gate.early_refusal(counts)) is not None:
            return refusal
        inputs = self._inputs(counts, self._scale)
        if self._shipped_rows and not self._was_feasible and surely_infeasible(inputs.radii):
            hold = infeasible_until(inputs.radii, counts.visits) if self.look_ahead else None
            return Plan(None, Reason.INFEASIBLE, hold=hold)
        solution = self._model.solve(inputs, self.solves, partial(self._solver_fault, counts))
        self._was_feasible = solution.outcome is Outcome.OPTIMAL
        return self._through_gate(counts, inputs, solution)

    def judge(self, counts: Counts, solution: Solution) -> Plan:
        return self._gate.early_refusal(counts) or self._through_gate(
            counts, self._inputs(counts, self._scale), solution
        )

    def _through_gate(self, counts: Counts, inputs: Inputs, solution: Solution) -> Plan:
        if solution.occupation is None:
            return Plan(None, UNSOLVED[solution.outcome], solution=solution)
        policy, constraints = phases_of(self.task.space).policy(solution.occupation, self._fallback), None
        if self._edits or further_names(self.task):
            constraints = Constraints(partial(self._meets_edits, inputs), partial(self._cautious, inputs))
        plan = self._gate.admit(counts, Proposal(policy, solution.occupation, constraints))
        if isinstance(self._scale, str) and isinstance(plan.policy, Policy):
            self._playing = plan.policy
        return replace(plan, solution=solution, radius_scale=None if self._gate.keeps_radii else inputs.radius_scale)

    def _solver_fault(self, counts: Counts, solution: Solution) -> str | None:
        """The printed models' answers pass the gate, so one that does not is the solver's fault."""
        if solution.occupation is None or (excess := self._gate.excess(counts, solution.occupation)) <= 0:
            return None
        if excess > SOLVER_SLIP and (self._edits or self._own_radii):
            return None
        return f"the radii bound its policy's risk only by {self.task.p + excess:.6g}"

    def _meets_edits(self, inputs: Inputs, occupation: Floats) -> bool:
        if not self._edits:
            return True
        formulation, values = self._model.outline(inputs)
        return meets_added_constraints(self._model.session.following(formulation), values, occupation)

    def _cautious(self, inputs: Inputs) -> Floats | None:
        least_risk = replace(inputs, costs=risk_charges(inputs.radii) + STEP_CHARGE, bonus_scale=0.0)
        return self._model.solve(least_risk, self.solves, None).occupation

    def could_plan(self, counts: Counts, growth: float) -> bool:
        grown = counts.scaled(growth)
        if self._gate.early_refusal(grown) is not None:
            return False
        if self._gate.keeps_radii and self._own_radii is None:
            longer = Moves(self.task, int(self._model.moves.episodes * growth), counts.keys)
            return not surely_infeasible(confidence_radii(longer, grown))
        return not surely_infeasible(self._inputs(grown, self._scale).radii)

    def advice(self, counts: Counts, episodes: int, reason: Reason) -> tuple[str, int | None]:
        if reason is Reason.UNCERTIFIED:
            return stalled_advice(self, counts, episodes, reason, "no policy can be certified yet")
        cause = "the radii are too wide for any policy to meet p"
        cure = (
            'The certified learner, or `gate="certificate"`,' if self._gate.keeps_radii else "A smaller `radius_scale=`"
        )
        return stalled_advice(self, counts, episodes, reason, cause, f" {cure} needs far fewer.")

    def caveat(self, counts: Counts, policy: Playable) -> str | None:
        cure = "The bonus for exploring can do that, and `bonus_scale=0` leaves it out." if self._bonus_scale else ""
        return dearer_than_baseline(self.task, counts, policy, cure)

    def state(self) -> dict[str, Any]:
        state = super().state() | {"was_feasible": self._was_feasible, "basis": self._model.basis}
        return state if self._playing is None else state | {"playing": policy_arrays(self._playing)}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._was_feasible, self._model.basis = state["was_feasible"], state["basis"]
        playing = policy_from_arrays(self.task.space, state.get("playing"))
        self._playing = playing if isinstance(playing, Policy) else None
