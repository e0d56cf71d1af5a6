"""Noticing logged episodes that never end, which is all that a logger leaves if it stops in an accident."""

import numpy as np

from psrl_pyomo.errors import listing, logger
from psrl_pyomo.logs.reader import LogChunk
from psrl_pyomo.mdp.space import Ints, Space


class EndingCheck:
    """Goes by arrivals and departures, so the order of the rows does not matter."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._stops = np.zeros(space.n_states, dtype=np.int64)  # Arrivals less departures.
        self._episodes = [np.zeros(0, dtype=np.int64)]

    def add(self, chunk: LogChunk, pair: Ints, target: Ints) -> None:
        if chunk.count is not None and (chunk.count != 1).any():  # Counts need not come from episodes at all.
            return
        np.add.at(self._stops, target, 1)
        np.add.at(self._stops, self._space.pair_state[pair], -1)
        if chunk.episode is not None:
            self._episodes.append(np.unique(chunk.episode))

    def warn(self, files: int) -> None:
        space, stops = self._space, np.maximum(self._stops, 0)
        episodes = len(np.unique(np.concatenate(self._episodes)))
        # At a start state the departures hide the stops, but the number of episodes shows them.
        unfinished = max(stops[space.living].sum(), episodes - stops[~space.living].sum())
        if unfinished > files:  # Each file may close in the middle of an episode.
            places = space.names(space.living & (stops > 0))
            logger.warning(
                f"at least {unfinished:,} logged episodes stop before a goal or an unsafe state"
                f"{f', at {listing(places)}' if places else ''}. A time limit does no harm. But if their last "
                "steps were lost, as when a logger stops in an accident, a bound from this log is too low."
            )
