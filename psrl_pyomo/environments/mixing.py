"""Playing a portfolio in an environment that plays tables."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from psrl_pyomo.environments.deadline import HorizonSimulator
from psrl_pyomo.environments.journal import Journal
from psrl_pyomo.environments.live import LiveEnvironment
from psrl_pyomo.environments.protocol import AbortedEpisode
from psrl_pyomo.environments.simulator import Simulator
from psrl_pyomo.mdp import Portfolio
from psrl_pyomo.numerics.arrays import Floats, Ints, Mask
from psrl_pyomo.recording.episodes import Needs, TableEpisodes

BULK_SHARE = 0.2  # An arm with this share of a batch is simulated for all of it, and its own episodes are picked out.


def arm_draws(seed: int, first: int, episodes: int) -> Floats:
    """A number for each episode that depends on the seed and that episode alone, and on none of its other draws."""
    bits = np.random.Philox(np.random.SeedSequence([seed, 1]))
    return np.random.Generator(bits.advance(first)).random((episodes, 4))[:, 0]


def drawn_parts(policy: Portfolio, seed: int, first: int, episodes: int, journal: Journal | None) -> Ints:
    """Draw the part that plays each episode. One that the journal owes goes to the arm that failed in it."""
    drawn = policy.draw(arm_draws(seed, first, episodes))
    for episode, owed in journal.owed.items() if journal else ():
        own = [at for at, part in enumerate(policy.parts) if owed.was_played_by(policy.names[part.arm])]
        if own and first <= episode < first + episodes:
            drawn[episode - first] = own[0]
    return drawn


TableEnvironment = Simulator | HorizonSimulator | LiveEnvironment


class Mixing:
    """`in_bulk` is for a simulator, whose episodes can be played for nothing and thrown away."""

    def __init__(self, inner: TableEnvironment, seed: int, *, in_bulk: bool) -> None:
        self._inner, self._seed, self._in_bulk = inner, seed, in_bulk
        self._journal: Journal | None = None

    def close(self) -> None:
        self._inner.close()

    def keep(self, journal: Journal) -> None:
        if isinstance(self._inner, LiveEnvironment):
            self._journal = journal
            self._inner.keep(journal)

    def attend(self, needs: Needs) -> None:
        """Every step is kept, as it goes into the counts."""

    def play(self, policy: Any, first: int, most: int) -> TableEpisodes:
        if not isinstance(policy, Portfolio):
            return self._inner.play(policy, first, most)
        drawn = drawn_parts(policy, self._seed, first, most if self._in_bulk else 1, self._journal)
        arm = np.array([part.arm for part in policy.parts])[drawn]
        if self._journal is not None:
            self._journal.arm = policy.names[arm[0]]
        batches: list[TableEpisodes] = []
        try:
            for at in np.unique(drawn):
                batches += self._own(policy.parts[at].policy, first, drawn == at)
        except AbortedEpisode as error:
            error.batch = replace(error.batch, arm=arm)
            raise
        columns = ((one.episode, one.pair, one.target, one.cost) for one in batches)
        episode, pair, target, cost = map(np.concatenate, zip(*columns, strict=True))
        whole = replace(batches[0], size=len(arm), episode=episode, pair=pair, target=target, cost=cost, arm=arm)
        return whole.only(np.argsort(episode, kind="stable"))

    def _own(self, policy: Any, first: int, own: Mask) -> Iterator[TableEpisodes]:
        at = 0
        while (rest := own[at:]).any():
            at += int(rest.argmax())
            batch = self._inner.play(policy, first + at, len(own) - at if own.mean() >= BULK_SHARE else 1)
            yield replace(batch, episode=batch.episode + at).only(own[batch.episode + at])
            at += batch.size
