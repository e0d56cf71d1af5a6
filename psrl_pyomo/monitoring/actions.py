"""Whether the actions are the policy's: none that it never plays, and none more often than it says."""

from collections import defaultdict
from functools import partial

import numpy as np

from psrl_pyomo.mdp import Playable, Space, tabular_parts
from psrl_pyomo.monitoring.played import Played
from psrl_pyomo.numerics.arrays import Floats, Ints, Mask
from psrl_pyomo.safety.alarms import ExcessAlarm


class ActionWatch:
    """Each pair that is left to chance has an equal share of δ.

    Only the steps up to an episode's first accident are tested, as its risk depends on no others.
    A log does not show a portfolio's draw, so an action's chance is that given the episode's earlier actions.
    """

    def __init__(self, space: Space, policy: Playable, delta: float) -> None:
        arms, weights = zip(*tabular_parts(policy), strict=True)
        self._space, self._weights = space, np.array(weights)
        self._tables = [np.array([one.before for one in arm.tables]) for arm in arms]  # By arm, step and pair.
        self._memoryless = len(arms) == len(self._tables[0]) == 1 and not space.recoverable
        possible = np.any([tables.any(axis=0) for tables in self._tables], axis=0)
        self._drawn = possible & (space.living & (space.state_totals(possible) > 1))[space.pair_state]
        self._alarms: dict[int, ExcessAlarm] = defaultdict(partial(ExcessAlarm, delta / max(self._drawn.sum(), 1)))

    def add(self, played: Played, step: Ints, covered: Mask) -> list[tuple[int, str]]:
        """Alarms, each with its episode's place. `covered` marks the steps that the policy speaks of."""
        space, pair, episode = self._space, played.pair, played.episode
        state = space.pair_state[pair]
        covered = covered & space.living[state] & (played.before(space.unsafe[played.target]) == 0)
        covered &= (played.whole if self._memoryless else played.surely_whole)[episode]
        chances = np.where(covered[:, None], self._by_arm(step, pair), 1.0)
        log_likelihood = played.before(np.log(np.where(chances > 0, chances, 1)))
        log_likelihood[played.before(chances <= 0) > 0] = -np.inf
        fitting = np.isfinite(log_likelihood)  # By step and arm: whether it could have played the earlier actions.
        live = fitting.any(axis=1)
        belief = self._weights * np.exp(log_likelihood - np.where(live, log_likelihood.max(axis=1), 0)[:, None])
        belief /= np.where(live, belief.sum(axis=1), 1)[:, None]
        alarms = []
        never = live & ~(fitting & (chances > 0)).any(axis=1)
        if never.any():
            row = int(never.argmax())
            where, action = space.pairs[pair[row]]
            alarms.append((int(episode[row]), f"{action!r} was played at {where!r}, where the policy would never"))
        rows = np.flatnonzero(covered & live & (space.state_totals(self._drawn) > 0)[state])
        for visits in _by_state(rows, state):
            alarms += self._too_often(played, step, belief, visits)
        return alarms

    def _by_arm(self, step: Ints, pair: Ints | int) -> Floats:
        """The chance of the pair at each of these steps, with a column for each arm."""
        return np.stack([tables[step.clip(max=len(tables) - 1), pair] for tables in self._tables], axis=1)

    def _too_often(self, played: Played, step: Ints, belief: Floats, visits: Ints) -> list[tuple[int, str]]:
        """Give the alarms of one state's actions the rows at which it was visited."""
        space, chosen = self._space, played.pair[visits]
        state = space.pair_state[chosen[0]]
        first, last = space.first_pair[state], space.first_pair[state + 1]
        alarms = []
        for pair in (first + np.flatnonzero(self._drawn[first:last])).tolist():
            chance = (belief[visits] * self._by_arm(step[visits], pair)).sum(axis=1).clip(1e-300, 1)
            alarm = self._alarms[pair]
            ring = alarm.add(chosen == pair, chance)
            if ring is not None:
                where, action = space.pairs[pair]
                seen = f"{alarm.hits:,} of {alarm.trials:,} visits, against {alarm.expected:,.0f} expected"
                cause = f"{action!r} was played at {where!r} more often than the policy says: in {seen}"
                alarms.append((int(played.episode[visits[ring]]), cause))
        return alarms


def _by_state(rows: Ints, state: Ints) -> list[Ints]:
    """The rows of each state that has some, still in their order."""
    if not len(rows):
        return []
    rows = rows[np.argsort(state[rows], kind="stable")]
    return np.split(rows, np.flatnonzero(np.diff(state[rows])) + 1)
