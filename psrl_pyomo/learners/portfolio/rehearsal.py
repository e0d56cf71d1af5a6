"""Rehearse on a simulator: search with no limit on the risk, and then prove the best arm that was found."""

import math
from collections.abc import Sequence
from dataclasses import replace

from psrl_pyomo.errors import InputError
from psrl_pyomo.learners.portfolio.arms import Arm, Verdicts
from psrl_pyomo.learners.portfolio.planner import UNJUDGED, PortfolioPlanner
from psrl_pyomo.learners.portfolio.weights import MIN_ROUND
from psrl_pyomo.mdp.episodes import Needs
from psrl_pyomo.mdp.playable import Portfolio
from psrl_pyomo.mdp.space import Counts
from psrl_pyomo.mdp.task import SystemTask, Task
from psrl_pyomo.models.portals import Formulation, Values
from psrl_pyomo.planning.planner import Guarantee, Plan, Reason
from psrl_pyomo.planning.settings import Settings
from psrl_pyomo.proofs.assumptions import REHEARSED

ROUND = 50
TRIAL_WEIGHT = 0.35  # For the arms that may yet be the best. The explorer has the rest.
KEPT = 24  # Arms, to choose among for the proof.
MARGIN = 0.1  # The share of its gain over the baseline that it gives up for a safer policy.
PRIOR_FAILURES, PRIOR_RISK = 0.3, 0.2  # Before it plays, an arm is taken to fail about this share of p.
PROOF_SHARE, MOST_PROOF_SHARE = 0.35, 0.7  # Of the episodes.
PROOF_EPISODES = 20.0  # Over p: enough to prove an arm with a quarter of that risk.


class RehearsalPlanner(PortfolioPlanner):
    guarantee = limit_guarantee = Guarantee.FINAL
    assumptions = (REHEARSED,)

    def __init__(self, task: Task, settings: Settings, seed: int, episodes: int | None) -> None:
        if not isinstance(task, SystemTask):
            raise InputError(
                f"`rehearsal=True` is for a system with no list of states, and {task.name} has one. Leave it out, or "
                'learn with `gate="none"` and then `certify` the result by playing it.'
            )
        if episodes is None:
            raise InputError("a rehearsal keeps its last episodes for the proof. Give `episodes`.")
        super().__init__(task, settings, seed)
        self._episodes = episodes
        self._verdicts = Verdicts(task.p)
        for_proof = max(PROOF_SHARE * episodes, PROOF_EPISODES / max(task.p, 1e-300))
        self._search_ends = episodes - int(min(for_proof, MOST_PROOF_SHARE * episodes))

    def needs(self) -> Needs:
        joined = (arm.policy for arm in self._arms if arm.joined is not None and arm.name in self._playing.names)
        proving = next(joined, None)
        one_environment = proving is not None or self._proposer.runs_users_code
        return replace(super().needs(), one_environment=one_environment, to_prove=proving)

    def _has_room(self) -> bool:
        return self._book.judged

    def plan(self, counts: Counts) -> Plan:
        self._settle_round()
        done = self._pacing.episodes
        if not self._has_room():
            return Plan(self._only_baseline, Reason.UNCERTIFIED, lasts=MIN_ROUND)
        if done >= self._search_ends:
            return replace(self._play([(self._arm_to_prove(), 1.0)]), lasts=ROUND)
        self._consult_proposer(counts)
        played = self._searching()
        self._add_to_trace(played)
        return replace(self._play(played), lasts=min(ROUND, self._search_ends - done))

    def _searching(self) -> list[tuple[Arm, float]]:
        trials = [arm for arm in self._arms if self._verdicts.is_open(arm, self._arms)]
        if self._explorer is None or not self._pacing.worth:
            trials = trials or [self._verdicts.best(self._arms) or self._arms[0]]
            return [(arm, 1 / len(trials)) for arm in trials]
        share = TRIAL_WEIGHT if trials else 0.0
        return [*((arm, share / len(trials)) for arm in trials), (self._explorer, 1 - share)]

    def _drop_idle_arms(self) -> None:
        """Keep the cheapest that are not risky."""
        ranked = sorted(self._arms, key=lambda arm: (self._verdicts.is_risky(arm), arm.cost))
        idle = [arm for arm in ranked if not arm.own and arm.joined is None and arm.name not in self._playing.names]
        dropped = {arm.name for arm in idle[KEPT:]}
        self._arms[:] = [arm for arm in self._arms if arm.name not in dropped]

    def _arm_to_prove(self) -> Arm:
        """Pick the best that the episodes left can be hoped to prove, or else the safest."""
        left, limit = self._episodes - self._pacing.episodes, min(self.task.p, self._arm_limit)

        def is_hopeful(arm: Arm) -> bool:
            counted = 0 if arm.joined is None else arm.this_sitting()[0]
            return replace(arm, episodes=counted).hoped_bounds(left, self._book.deltas(arm))[0] <= limit

        played = [arm for arm in self._arms if arm.episodes]
        hopeful = [arm for arm in played if is_hopeful(arm) and not self._verdicts.is_risky(arm)]
        arm = self._preferred(hopeful) if hopeful else min(played, key=self._likely_risk)
        if arm.joined is None:
            self._book.start_afresh(arm)
            self._book.join(arm)
        self._add_to_trace([(arm, 1.0)])
        return arm

    def _preferred(self, arms: Sequence[Arm]) -> Arm:
        """Pick the safest of those that gain nearly as much as the cheapest, as a machine is not its simulator."""
        least = min(arm.cost for arm in arms)
        most = least + MARGIN * max(self._arms[0].cost - least, 0)
        return min((arm for arm in arms if arm.cost <= most), key=self._likely_risk)

    def _likely_risk(self, arm: Arm) -> float:
        return (arm.failures + PRIOR_FAILURES) / (arm.episodes + PRIOR_FAILURES / max(PRIOR_RISK * self.task.p, 1e-300))

    def _play(self, played: Sequence[tuple[Arm, float]]) -> Plan:
        arms, weights = zip(*played, strict=True)
        self._playing = Portfolio(tuple(arm.name for arm in arms), tuple(arm.policy for arm in arms), weights)
        return Plan(self._playing)

    def result(self, playing: Plan) -> Plan:
        return self._final()

    def _final_arms(self) -> list[Arm]:
        proved = [arm for arm in self._at_present() if arm.proof.bound <= min(self.task.p, self._arm_limit)]
        return [self._preferred(proved)] if proved else []

    def weights_model(self) -> tuple[Formulation, Values]:
        raise InputError("a rehearsal keeps no limit while it plays, so it solves for no weights.")

    def advice(self, counts: Counts, episodes: int, reason: Reason) -> tuple[str, int | None]:
        if not self._book.judged:
            return UNJUDGED, None
        if self._doubted():
            return super().advice(counts, episodes, reason)
        needed = math.ceil(PROOF_EPISODES / max(self.task.p, 1e-300) / PROOF_SHARE)
        if any(map(self._verdicts.is_safe, self._arms)) or episodes < needed:
            return f"no policy was proved in the episodes that were left. Give it {max(needed, 2 * episodes):,}.", None
        return "every policy that it found fails too often. Give it more episodes, or a better baseline.", None
