"""Holding a learner's episodes against all that its guarantee takes for granted."""

from collections.abc import Collection
from typing import Any

from psrl_pyomo.errors import InputError, logger
from psrl_pyomo.mdp.task import SystemTask, TableTask, Task
from psrl_pyomo.planners.outcomes import Guarantee
from psrl_pyomo.planners.protocol import Planner
from psrl_pyomo.recording.episodes import Draws, Episodes, TableEpisodes
from psrl_pyomo.safety.alarms import ExcessAlarm
from psrl_pyomo.safety.assumptions import VOUCHED, time_limit_assumption
from psrl_pyomo.safety.watch import StartWatch, fate_words, learner_watch

CHANGED = "An assumption is false: the system may have changed, or its states may not be Markov."
UNREPEATED = "Each episode began afresh. None was played again to see that, as a machine's cannot be."
ONCE_ESTIMATED = "In the episodes before the run was resumed, its further limits were only estimated."
POOLED = "It was not seen whether the environment drew afresh each time that the run went on, and that is assumed."
REPEATS = (
    "the environment draws from a generator that the seed of `reset` does not set, so a run that goes on may count "
    "its episodes twice. Make it use `self.np_random`."
)


class RunChecks:
    """A simulator is the problem itself, so only a `real` system can wear or start elsewhere."""

    def __init__(self, task: Task, planner: Planner, real: bool, assumed: Collection[str]) -> None:
        self._task, self._planner, self._assumed = task, planner, assumed
        self._watch = learner_watch(task, planner.limit_guarantee in (Guarantee.CERTIFIED, Guarantee.BASELINE))
        self._wear = ExcessAlarm(task.delta) if real else None
        proves = planner.guarantee in (Guarantee.CERTIFIED, Guarantee.RADII, Guarantee.FINAL)
        self._starts = StartWatch(task) if real and proves and isinstance(task, TableTask) else None
        self._pools = proves
        self.resumed = False  # Whether the next episode is the first of an environment that was made anew.
        self._own_generator = self._pooled = False
        self.waived, self.notes = set[str](), set(planner.assumptions)
        if isinstance(task, SystemTask) and planner.guarantee is Guarantee.CERTIFIED:
            self.notes.add(UNREPEATED)
        if "independent" in assumed:
            self.notes.add(VOUCHED["independent"])
        if isinstance(task, SystemTask) and task.horizon is None and task.system and task.system.time_limit:
            self.notes.add(time_limit_assumption(task.system.time_limit))

    def refutation(self, batch: Episodes, risk_bound: float | None) -> tuple[int, str] | None:
        """The place of the episode at which learning must stop, and why."""
        if self._planner.guarantee is Guarantee.NONE:
            return None
        found = self._sitting(batch), self._limits(batch, risk_bound), self._worn(batch, risk_bound), self._start(batch)
        return min(
            filter(None, [*found, self._lost(batch), self._planner.refutation(batch)]),
            key=lambda ring: ring[0],
            default=None,
        )

    def _limits(self, batch: Episodes, risk_bound: float | None) -> tuple[int, str] | None:
        if self._planner.guarantee is Guarantee.FINAL:  # It makes no claim about the episodes as a whole.
            return None
        if (ring := self._watch.add([batch.unsafe, *batch.limit_endings()])) is None:
            return None
        place, name = ring
        alarm = self._watch.alarms[name]
        seen = f"{alarm.failures:,} of {alarm.episodes:,} episodes {fate_words(name)}"
        refuted = f"which refutes p = {self._watch.bounds[name]:g} with confidence {1 - alarm.delta:g}"
        cause = CHANGED if risk_bound else "The baseline is not safe. Start again with a safer one, or a larger p."
        return place, f"{seen}, {refuted}. {cause}"

    def _lost(self, batch: Episodes) -> tuple[int, str] | None:
        """An accident stands in for an outcome that was never reported. Intervals would take it for no other end."""
        by_intervals = self._planner.limit_guarantee is Guarantee.CERTIFIED and not self._planner.counts_episodes
        if not (self._task.limits and by_intervals and isinstance(batch, TableEpisodes) and batch.lost):
            return None
        cure = '`algorithm="portfolio"` can allow for that.'
        return batch.size - 1, f"an outcome was never reported, and may have been in a further limit's states. {cure}"

    def _worn(self, batch: Episodes, risk_bound: float | None) -> tuple[int, str] | None:
        if self._wear is None or risk_bound is None or (place := self._wear.add(batch.unsafe, risk_bound)) is None:
            return None
        return place, f"of late, episodes are unsafe more often than their bound of {risk_bound:.3g} allows. {CHANGED}"

    def _start(self, batch: Episodes) -> tuple[int, str] | None:
        if self._starts is None or not isinstance(batch, TableEpisodes) or (batch.lost and not batch.fair):
            return None
        starts = batch.starts()
        if (place := self._starts.add(starts)) is None:
            return None
        if "start" in self._assumed:
            self.waived.add("start")
            return None
        state = batch.task.space.states[starts[place]]
        return place, f"more episodes begin in {state!r} than `start` allows. Give `start` its true probabilities."

    def _sitting(self, batch: Episodes) -> tuple[int, str] | None:
        """Episodes from an environment that was made anew may repeat the earlier ones."""
        self._own_generator |= batch.draws is Draws.OWN
        if not self._pools or not (self.resumed or (self._pooled and self._own_generator)):
            return None
        resumed, self.resumed = self.resumed, False
        if batch.draws is Draws.FRESH and not self._own_generator:
            self._pooled = True
        elif "sittings" in self._assumed:
            self.notes.add(VOUCHED["sittings"])
        elif resumed and not self._pooled and self._planner.prove_apart():
            logger.warning(
                "the seed of `reset` is not seen to drive the environment, so this sitting may repeat earlier ones. "
                'It is proved apart from them. If it does draw afresh, say `assume="sittings"`.'
            )
        elif not self._own_generator:
            self._pooled = True
            self.notes.add(POOLED)
        elif resumed and not self._pooled:
            raise InputError(f'{REPEATS} If it does draw afresh, say `assume="sittings"`.')
        else:
            return 0, REPEATS
        return None

    def state(self) -> dict[str, Any]:
        watches = [{"episodes": one.episodes, "failures": one.failures} for one in self._watch.alarms.values()]
        return {
            "watch": watches[0],
            "limit_watches": watches[1:],
            "wear": self._wear.state() if self._wear else None,
            "starts": self._starts.state() if self._starts else None,
            "own_generator": self._own_generator,
            "pooled": self._pooled,
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Older files lack some of these."""
        watches = [state.get("watch", {}), *state.get("limit_watches", ())]
        if len(watches) < len(self._watch.alarms):
            self.notes.add(ONCE_ESTIMATED)
        for alarm, saved in zip(self._watch.alarms.values(), watches, strict=False):
            alarm.episodes, alarm.failures = saved.get("episodes", 0), saved.get("failures", 0)
        if self._wear is not None and state.get("wear"):
            self._wear.restored(state["wear"])
        if self._starts is not None and state.get("starts"):
            self._starts.restore(state["starts"])
        self._own_generator, self._pooled = state.get("own_generator", False), state.get("pooled", False)
